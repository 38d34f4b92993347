"""The sums of a range of chains, whatever their weights, signs, period and gaps.

A plain chain keeps the state of its samples. Weighted samples and angles keep the
packed sums of `linearised`. A plain chain with gaps keeps both, because only the second
has bins that span a gap. Those sums are five times as large, so they are made only once
a gap turns up, from the states of the unbroken ranges on either side.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.log_binning import layout as st
from xautocorr.log_binning import linearised, merging, stretches_of_zeros
from xautocorr.log_binning.samples import as_float, states_of

Objects: TypeAlias = NDArray[np.object_]
# Signs are weights that may be negative, and phases are weights that are complex.
Weighting: TypeAlias = Literal["none", "weights", "signs", "phases"]


class Averaging(NamedTuple):
    """How the samples of a variable make its average."""

    weighting: Weighting = "none"
    period: float | None = None

    def __str__(self) -> str:
        weights = "no weights" if self.weighting == "none" else self.weighting
        return weights + f" and the period {self.period}" * (self.period is not None)

    @property
    def is_plain(self) -> bool:
        """Whether the average is that of the samples as they are."""
        return self.weighting == "none" and self.period is None

    @property
    def is_linearised(self) -> bool:
        """Whether `levels` holds packed sums.

        Under phases no five series span the linearised one. `levels` then holds the
        states of the phases, and the error comes from the bins that estimates keep.
        """
        return not self.is_plain and self.weighting != "phases"

    def width(self, length: int) -> int:
        """The numbers in `levels` for one part of a chain of this length."""
        return linearised.width(length) if self.is_linearised else st.width(length)

    def states(self, levels: Floats) -> Floats:
        """View all the states in `levels` as (..., part, state, field)."""
        return (
            linearised.unpack(levels).five
            if self.is_linearised
            else levels[..., None, :]
        )

    def header(self, levels: Floats) -> Floats:
        """View one state (..., field) of each chain, for its positions and counts."""
        return self.states(levels)[..., 0, 0, :]


PLAIN: Averaging = Averaging()


class ChainSums(NamedTuple):
    """The sums of the same range of positions in some chains."""

    levels: Floats
    """(..., part, field) States, or packed sums."""
    bridged: Objects
    """(..., 1) The packed sums (part, field) of a state that has gaps, or else None.
    Format version 1 did not keep them, so its gaps cannot be bridged."""

    @classmethod
    def without_gaps(cls, levels: Floats) -> "ChainSums":
        return cls(levels, np.full((*levels.shape[:-2], 1), None, object))

    def select(self, chains: Any) -> "ChainSums":
        return ChainSums(self.levels[chains], self.bridged[chains])

    def part(self, k: int) -> "ChainSums":
        """The sums of the real part of complex chains, or of the imaginary part."""
        sums = ChainSums.without_gaps(self.levels[..., k : k + 1, :])
        if (bridged := self.is_bridged()).any():
            sums.keep(bridged, self.select(bridged).as_linearised()[:, k : k + 1])
        return sums

    def keep(self, chains: Booleans, packed: Floats) -> None:
        """Put in the packed sums (chain, part, field) of these chains."""
        for chain, sums in zip(np.argwhere(chains), packed, strict=True):
            self.bridged[(*chain, 0)] = sums

    def is_bridged(self) -> Booleans:
        """(...) Whether a chain has packed sums beside its state."""
        held = (entry is not None for entry in self.bridged.flat)
        return np.fromiter(held, bool).reshape(self.bridged.shape[:-1])

    def lacks_bridge(self) -> Booleans:
        """(...) Whether a chain has gaps that no bins span."""
        return np.asarray(has_gaps(self.levels) & ~self.is_bridged())

    @np.errstate(all="ignore")
    def as_linearised(self) -> Floats:
        """The packed sums of plain chains under equal weights, which bridge gaps."""
        packed = linearised.of_unbroken(self.levels)
        for chain in map(tuple, np.argwhere(self.is_bridged())):
            own = self.bridged[chain][0]
            own = linearised.as_complex(own) if packed.shape[-2] == 2 else own
            length = 1 << st.n_levels(self.levels.shape[-1]) - 1
            packed[chain] = linearised.widen(own, length)
        # The range, the cuts and the tallies are up to date in `levels` alone.
        five = linearised.unpack(packed).five
        for field in (st.START, st.STOP, st.DISCARDED, st.RESIDUAL):
            five[..., field] = self.levels[..., field, None]
        st.tallies(five)[...] = st.tallies(self.levels[..., None, :])
        return packed


def has_gaps(states: Floats) -> Booleans:
    """(...) Whether states (..., part, field) miss samples between valid ones."""
    header = states[..., 0, :]
    span = header[..., st.END] - header[..., st.FIRST]
    return np.asarray(span > header[..., st.HEADER + st.BINS])


def empty_sums(
    averaging: Averaging, shape: tuple[int, ...], n_parts: int = 1
) -> ChainSums:
    """The sums of chains that have no steps."""
    return ChainSums.without_gaps(np.zeros((*shape, n_parts, averaging.width(0))))


def sums_of(
    averaging: Averaging,
    values: NDArray[Any],
    weights: NDArray[Any] | None,
    start: int,
    begin: Integers | None = None,
) -> ChainSums:
    """Reduce samples (..., step) that start at a position, as `states_of` does."""
    if averaging.weighting == "signs":
        values, weights = without_missing_signs(values, weights)
    if averaging.is_linearised:
        packed = linearised.sums_of(values, weights, start, begin, averaging.period)
        sums = ChainSums.without_gaps(packed)
    elif averaging.weighting == "phases":
        sums = _plain_sums_of(valid_phases(values, weights), start, begin)
    else:
        sums = _plain_sums_of(values, start, begin)
    tallies = stretches_of_zeros.tallies_of(values, weights, start, begin)
    st.tallies(averaging.states(sums.levels))[...] = tallies[..., None, None, :, :]
    return sums


def _plain_sums_of(
    values: NDArray[Any], start: int, begin: Integers | None
) -> ChainSums:
    sums = ChainSums.without_gaps(states_of(values, start, begin))
    if (gapped := has_gaps(sums.levels)).any():
        begin = None if begin is None else np.broadcast_to(begin, gapped.shape)[gapped]
        sums.keep(gapped, linearised.sums_of(values[gapped], None, start, begin, None))
    return sums


def valid_phases(values: NDArray[Any], phases: Any) -> NDArray[Any]:
    """The phases, with NaN where the sample is missing."""
    missing = np.isnan(as_float(values))
    return as_float(np.where(missing, np.nan, phases)) if missing.any() else phases


def without_missing_signs(
    values: NDArray[Any], signs: Any
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The samples and their signs, where a sign of NaN makes its sample missing."""
    if (missing := np.isnan(signs)).any():
        return np.where(missing, np.nan, as_float(values)), np.where(missing, 1, signs)
    return values, signs


def merge(averaging: Averaging, parts: Sequence[ChainSums]) -> ChainSums:
    """Join the sums of ranges that tile one range, given in any order."""
    levels = [part.levels for part in parts]
    if averaging.is_linearised:
        circular = averaging.period is not None
        return ChainSums.without_gaps(linearised.merge(levels, circular))
    return bridging(merging.merge(levels), parts)


def bridging(merged: Floats, parts: Sequence[ChainSums]) -> ChainSums:
    """Add to the merged states of some parts the sums that span their gaps."""
    sums, gapped = ChainSums.without_gaps(merged), has_gaps(merged)
    if gapped.any():
        gapped = gapped & ~np.any([part.lacks_bridge() for part in parts], axis=0)
    if gapped.any():
        packed = [part.select(gapped).as_linearised() for part in parts]
        sums.keep(gapped, linearised.merge(packed, circular=False))
    return sums


def padded(
    averaging: Averaging, n_parts: int, start: int, stop: int, levels: Floats
) -> Floats:
    """The `levels` of chains as if NaN padded them to the positions [start, stop)."""
    module: Any = linearised if averaging.is_linearised else st
    wide: Floats = module.widen(
        module.as_complex(levels) if n_parts == 2 else levels, stop - start
    )
    states = averaging.states(wide)
    states[..., st.START], states[..., st.STOP] = start, stop
    return wide
