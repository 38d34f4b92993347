"""The averages that estimates are functions of, with the bins that they came from."""

import functools
import hashlib
import itertools
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xautocorr import variables
from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.estimates.algebra.origins import ECHOES, MARKS, Coverage, Ensemble
from xautocorr.log_binning.bin_sums import Numbers, coarsened
from xautocorr.status import Status

# Each probe is also taken with the opposite sign.
N_PROBES = 16
# The probes' scatter in standard errors; the furthest of them go about three.
REACH = 1.5
# The stretches of a run that get a sign of their own in each probe, at least.
_STRETCHES = 64
# What is known of the error of an average, or of a function of averages.
TABLE = variables.record(
    (*variables.ESTIMATE[1:], variables.N_SAMPLES, variables.TRANSIENT), {}
)
_UNNAMED = itertools.count()
LABEL_THE_STEPS = (
    "If they are one run, label its steps evenly and in one unit, so that a sample has "
    "the same label in both: call .assign_coords(step=...) before you cut it, or make "
    "a Series of a plain array. If they are independent runs, give them different "
    "names with ensemble="
)


class Bins(NamedTuple):
    """The bin k spans [k, k + 1) × 2**level, in steps or in their labels."""

    level: int
    first: int
    """The index of the first."""
    excess: Floats
    """(average, replica, bin) What each adds to the average. Padding adds 0."""
    scrambled: Floats
    """What each would add if each step had a random sign."""

    def some(self, index: Integers) -> "Bins":
        return self._replace(excess=self.excess[index], scrambled=self.scrambled[index])


@dataclass(frozen=True, eq=False)
class Primaries:
    """Real averages of one ensemble. Estimates share these, and never change them."""

    ensemble: Ensemble
    coverage: Coverage
    shifts: Floats
    """(average, probe) Moves that another run might have made, times `REACH`."""
    table: Records
    bins: Bins
    label_bins: Bins | None = None
    """Bins that lie on the labels of the steps, unless `bins` do already."""

    def __len__(self) -> int:
        return len(self.table)

    def some(self, index: Integers) -> "Primaries":
        return replace(
            self,
            shifts=self.shifts[index],
            table=self.table[index],
            bins=self.bins.some(index),
            label_bins=self.label_bins and self.label_bins.some(index),
        )

    def binned(self, by_label: bool) -> Bins:
        """The bins that lie on the steps, or those that lie on their labels."""
        if not by_label or self.coverage.clock is None:
            return self.bins
        level = self.bins.level + self.coverage.clock.tick_level
        return self.label_bins or self.bins._replace(level=level)

    @functools.cached_property
    def echo(self) -> "Primaries":
        """Exact zeros that have the table of these averages, for the sake of flags."""
        return self if self.ensemble == ECHOES else _exact(ECHOES, self.table)


def of_bins(
    ensemble: Ensemble,
    coverage: Coverage,
    table: Records,
    bins: Bins,
    label_bins: Bins | None = None,
) -> Primaries:
    """Each probe adds up long stretches of the run under random signs.

    Any name, and the labels of the stretches and replicas, decide the signs, so that
    averages of one run move together.
    """
    _, first, excess, _ = label_bins or bins
    _, n_replicas, n_bins = excess.shape
    by = min(max(n_replicas * n_bins // _STRETCHES, 1), n_bins).bit_length() - 1
    stretches = coarsened(excess, first, by)
    labels = coverage.replicas_along(coverage.pooled) or range(n_replicas)
    signs = [
        _probe_signs((ensemble.given_name, label), first >> by, stretches.shape[-1])
        for label in labels
    ]
    shifts = REACH * np.tensordot(stretches, np.stack(signs))
    return Primaries(ensemble, coverage, shifts, table, bins, label_bins)


def _probe_signs(chain: object, first: int, n_stretches: int) -> Floats:
    """(stretch, probe) Each stretch has one step of the generator's counter."""
    generator = np.random.Philox(
        key=zlib.crc32(repr(chain).encode()), counter=first % 2**256
    )
    words = generator.random_raw(4 * n_stretches)[::4, None]
    return np.where(words >> np.arange(N_PROBES, dtype=np.uint64) & 1, 1.0, -1.0)


def external(
    name: str | None, value: Floats, std_error: Floats, factor: Floats
) -> Primaries:
    """Numbers from elsewhere, whose covariance is `factor` times its transpose."""
    digest = zlib.crc32(np.stack([value, std_error]).tobytes())
    if np.count_nonzero(factor) > np.count_nonzero(np.diag(factor)):
        digest = zlib.crc32(factor.tobytes(), digest)
    if name is None:  # Equal numbers are one input only under a name.
        name, digest = "external", zlib.crc32(b"%d" % next(_UNNAMED), digest)
    ensemble = Ensemble(name, f"{digest:08x}", name, is_external=True)
    table = np.zeros(len(value), TABLE)
    table["std_error"], table["tau_int"], table["ess"] = std_error, np.nan, np.nan
    table["transient_widening"] = 1.0
    table["status"] = Status.NO_DATA.value * np.isnan(value + std_error)
    # Format version 1 drew the probes from this seed, and equal inputs must cancel.
    seed = zlib.crc32(repr((name, ensemble.digest, True)).encode())
    draws = np.random.default_rng([seed, 0]).normal(size=(len(value), N_PROBES))
    draws /= np.sqrt((draws**2).mean(1, keepdims=True))
    bins = Bins(0, 0, factor[:, None], factor[:, None])
    return Primaries(ensemble, Coverage(), REACH * factor @ draws, table, bins)


def marks_of(status: Integers) -> Primaries:
    """Exact zeros, whose only purpose is to pass on these flags."""
    table = np.zeros(len(status), TABLE)
    table["status"], table["transient_widening"] = status, 1.0
    return _exact(MARKS, table)


def _exact(ensemble: Ensemble, table: Records) -> Primaries:
    nothing, shifts = np.zeros((len(table), 1, 1)), np.zeros((len(table), N_PROBES))
    return Primaries(ensemble, Coverage(), shifts, table, Bins(0, 0, nothing, nothing))


def digest_of(arrays: Sequence[Numbers]) -> str:
    """Tell one call's samples from another's, by sums that were made of them."""
    digest = hashlib.blake2b(digest_size=8)
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def check_names(basis: Sequence[Primaries]) -> None:
    """Refuse two ensembles of one name whose steps cannot be lined up."""
    seen: dict[str, Coverage] = {}
    for ensemble, own in ((block.ensemble, block.coverage) for block in basis):
        if ensemble.given_name is None or ensemble.is_external:
            continue
        first = seen.setdefault(ensemble.name, own)
        if not (first.clock and own.clock) and first.n_steps != own.n_steps:
            raise ValueError(
                f"the ensemble {ensemble.name!r} stands for different chains: {first} "
                f"and {own}. {LABEL_THE_STEPS}"
            )
