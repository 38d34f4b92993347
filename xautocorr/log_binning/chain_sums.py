"""This module sums a range of chains, whatever their weights, signs, period and gaps.

A *plain* chain has no weights and no period, and keeps the state of its samples.
Weighted samples and angles keep *packed sums* instead, which are the `linearised.Sums`
of a chain in one row of numbers.

A *gap* is a run of missing samples between valid ones. A plain chain with gaps keeps
both a state and packed sums, because only the packed sums have bins that span a gap, or
*bridge* it. Packed sums are five times as large, so they are made only once a gap turns
up, from the states of the unbroken ranges on either side.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.log_binning import layout as st
from xautocorr.log_binning import linearised, merging
from xautocorr.log_binning.probes import probing
from xautocorr.log_binning.samples import as_float, states_of

Objects: TypeAlias = NDArray[np.object_]
# Signs are weights that may be negative, and phases are weights that are complex.
Weighting: TypeAlias = Literal["none", "weights", "signs", "phases"]


class Averaging(NamedTuple):
    """This says how the samples of a variable are averaged."""

    weighting: Weighting = "none"
    period: float | None = None

    def __str__(self) -> str:
        weights = "no weights" if self.weighting == "none" else self.weighting
        return weights + f" and the period {self.period}" * (self.period is not None)

    @property
    def is_plain(self) -> bool:
        """Return whether the average is the ordinary one, with no weights or period."""
        return self.weighting == "none" and self.period is None

    @property
    def is_linearised(self) -> bool:
        """Return whether `ChainSums.levels` holds packed sums, and not states.

        With complex weights (phases), the linearised series is not a combination of two
        real series, so packed sums cannot describe it. `levels` then holds the states
        of the phases, and the error comes from the bins of `bin_sums`.
        """
        return not self.is_plain and self.weighting != "phases"

    def width(self, length: int) -> int:
        """Return the size of the last axis of `ChainSums.levels` for this length."""
        return linearised.width(length) if self.is_linearised else st.width(length)

    def states(self, levels: Floats) -> Floats:
        """View all the states in `ChainSums.levels` as (..., part, state, field)."""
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
    """These are the sums of several chains over the same range of positions."""

    levels: Floats
    """This holds the states or the packed sums, with the shape (..., part, field)."""
    bridged: Objects
    """This object array (..., 1) holds the packed sums (part, field) of each plain
    chain that has gaps, and None for the other chains. States that were stored in
    format version 1 have no packed sums, so their gaps cannot be bridged."""

    @classmethod
    def without_gaps(cls, levels: Floats) -> "ChainSums":
        return cls(levels, np.full((*levels.shape[:-2], 1), None, object))

    def select(self, chains: Any) -> "ChainSums":
        return ChainSums(self.levels[chains], self.bridged[chains])

    def part(self, k: int) -> "ChainSums":
        """Return the sums of the chains' real (k = 0) or imaginary (k = 1) part."""
        sums = ChainSums.without_gaps(self.levels[..., k : k + 1, :])
        if (is_bridged := self.is_bridged()).any():
            sums.keep(is_bridged, self.select(is_bridged).as_linearised()[:, k : k + 1])
        return sums

    def keep(self, chains: Booleans, packed: Floats) -> None:
        """Store the packed sums (chain, part, field) of these chains in `bridged`."""
        for chain, sums in zip(np.argwhere(chains), packed, strict=True):
            self.bridged[(*chain, 0)] = sums

    def is_bridged(self) -> Booleans:
        """Return whether each chain has packed sums beside its state."""
        has_packed_sums = (entry is not None for entry in self.bridged.flat)
        return np.fromiter(has_packed_sums, bool).reshape(self.bridged.shape[:-1])

    def lacks_bridge(self) -> Booleans:
        """Return whether each chain has gaps that no bins span."""
        return np.asarray(has_gaps(self.levels) & ~self.is_bridged())

    @np.errstate(all="ignore")
    def as_linearised(self) -> Floats:
        """Convert plain chains to packed sums with equal weights, which bridge gaps."""
        packed = linearised.of_unbroken(self.levels)
        for chain in map(tuple, np.argwhere(self.is_bridged())):
            bridge = self.bridged[chain][0]
            bridge = linearised.as_complex(bridge) if packed.shape[-2] == 2 else bridge
            length = 1 << st.n_levels(self.levels.shape[-1]) - 1
            packed[chain] = linearised.widen(bridge, length)
        # These header fields are kept up to date only in `levels`, and may be stale in
        # `bridged`. So copy them from `levels`.
        states = linearised.unpack(packed).five
        for field in (st.START, st.STOP, st.DISCARDED, st.RESIDUAL):
            states[..., field] = self.levels[..., field, None]
        states[..., st.NOTES] = self.levels[..., None, st.NOTES]
        return packed


def has_gaps(states: Floats) -> Booleans:
    """Tell whether each state (..., part, field) misses samples between valid ones."""
    header = states[..., 0, :]
    span = header[..., st.END] - header[..., st.FIRST]
    return np.asarray(span > header[..., st.HEADER + st.BINS])


def empty_sums(
    averaging: Averaging, shape: tuple[int, ...], n_parts: int = 1
) -> ChainSums:
    """Return the sums of chains that have no steps."""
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
    notes = probing.notes_of(values, weights, start, begin, averaging.period is None)
    averaging.states(sums.levels)[..., st.NOTES] = notes[..., None, None, :]
    return sums


def _plain_sums_of(
    values: NDArray[Any], start: int, begin: Integers | None
) -> ChainSums:
    sums = ChainSums.without_gaps(states_of(values, start, begin))
    if (is_gapped := has_gaps(sums.levels)).any():
        begin = (
            None
            if begin is None
            else np.broadcast_to(begin, is_gapped.shape)[is_gapped]
        )
        sums.keep(
            is_gapped, linearised.sums_of(values[is_gapped], None, start, begin, None)
        )
    return sums


def valid_phases(values: NDArray[Any], phases: Any) -> NDArray[Any]:
    """Return the phases, with NaN where the sample is missing."""
    missing = np.isnan(as_float(values))
    return as_float(np.where(missing, np.nan, phases)) if missing.any() else phases


def without_missing_signs(
    values: NDArray[Any], signs: Any
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the samples and signs, with a sign of NaN turned into a missing sample."""
    if (missing := np.isnan(signs)).any():
        return np.where(missing, np.nan, as_float(values)), np.where(missing, 1, signs)
    return values, signs


def merge(averaging: Averaging, parts: Sequence[ChainSums]) -> ChainSums:
    """Merge the sums of adjacent ranges, given in any order."""
    levels = [part.levels for part in parts]
    if averaging.is_linearised:
        is_circular = averaging.period is not None
        return ChainSums.without_gaps(linearised.merge(levels, is_circular))
    return bridging(merging.merge(levels), parts)


def bridging(merged: Floats, parts: Sequence[ChainSums]) -> ChainSums:
    """Combine the `merged` states of the parts with packed sums that span any gaps."""
    sums, needs_bridge = ChainSums.without_gaps(merged), has_gaps(merged)
    if needs_bridge.any():
        needs_bridge = needs_bridge & ~np.any(
            [part.lacks_bridge() for part in parts], axis=0
        )
    if needs_bridge.any():
        packed = [part.select(needs_bridge).as_linearised() for part in parts]
        sums.keep(needs_bridge, linearised.merge(packed, circular=False))
    return sums


def padded(
    averaging: Averaging, n_parts: int, start: int, stop: int, levels: Floats
) -> Floats:
    """Return the `levels` of chains as if NaN padded them to [start, stop)."""
    module: Any = linearised if averaging.is_linearised else st
    wide_levels: Floats = module.widen(
        module.as_complex(levels) if n_parts == 2 else levels, stop - start
    )
    states = averaging.states(wide_levels)
    states[..., st.START], states[..., st.STOP] = start, stop
    return wide_levels
