"""Hold the averages that estimates are functions of, with their bins.

These averages are the *primaries*, and one `Primaries` object is a *block* of them.
"""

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
# The probes scatter by this many standard errors, so the furthest go about three.
REACH = 1.5
# A probe gives independent signs to at least this many stretches of a run, if the run
# has that many bins.
_STRETCHES = 64
# This record describes the error of an average, or of a function of averages.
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
    """The bins of some averages.

    Bin k spans [k, k + 1) × 2**level, counted in steps or in the labels of the steps.
    """

    level: int
    first: int
    """The index of the first bin."""
    excess: Floats
    """What each bin adds to the deviation of the average, of shape (average, replica,
    bin). Padding adds 0."""
    scrambled: Floats
    """What each bin would add if each step had a random sign."""

    def take(self, index: Integers) -> "Bins":
        return self._replace(excess=self.excess[index], scrambled=self.scrambled[index])


@dataclass(frozen=True, eq=False)
class Primaries:
    """Real averages of one ensemble. Estimates share these, and never change them."""

    ensemble: Ensemble
    coverage: Coverage
    shifts: Floats
    """Deviations that another run might have shown, times `REACH`. The shape is
    (average, probe)."""
    table: Records
    bins: Bins
    label_bins: Bins | None = None
    """Bins aligned to the labels of the steps, or None if `bins` serve for both."""

    def __len__(self) -> int:
        return len(self.table)

    def take(self, index: Integers) -> "Primaries":
        return replace(
            self,
            shifts=self.shifts[index],
            table=self.table[index],
            bins=self.bins.take(index),
            label_bins=self.label_bins and self.label_bins.take(index),
        )

    def binned(self, by_label: bool) -> Bins:
        """Return the bins that are aligned to the steps, or else to their labels."""
        if not by_label or self.coverage.clock is None:
            return self.bins
        level = self.bins.level + self.coverage.clock.tick_level
        return self.label_bins or self.bins._replace(level=level)

    @functools.cached_property
    def echo(self) -> "Primaries":
        """Exact zeros with the table of these averages, which pass on their flags."""
        return self if self.ensemble == ECHOES else _exact(ECHOES, self.table)


def of_bins(
    ensemble: Ensemble,
    coverage: Coverage,
    table: Records,
    bins: Bins,
    label_bins: Bins | None = None,
) -> Primaries:
    """Make primaries from their bins, and draw their probes.

    Each probe adds up long stretches of the run with random signs. The signs depend
    only on the ensemble's given name, the replica's labels and the stretch's position,
    so that averages of one run move together.
    """
    _, first, excess, _ = label_bins or bins
    _, n_replicas, n_bins = excess.shape
    n_levels = min(max(n_replicas * n_bins // _STRETCHES, 1), n_bins).bit_length() - 1
    stretches = coarsened(excess, first, n_levels)
    labels = coverage.replicas_along(coverage.pooled) or range(n_replicas)
    signs = [
        _probe_signs(
            (ensemble.given_name, label), first >> n_levels, stretches.shape[-1]
        )
        for label in labels
    ]
    shifts = REACH * np.tensordot(stretches, np.stack(signs))
    return Primaries(ensemble, coverage, shifts, table, bins, label_bins)


def _probe_signs(chain: object, first: int, n_stretches: int) -> Floats:
    """Draw the random signs of one chain, of shape (stretch, probe).

    Each stretch has one step of the generator's counter, so its position fixes its
    signs.
    """
    generator = np.random.Philox(
        key=zlib.crc32(repr(chain).encode()), counter=first % 2**256
    )
    words = generator.random_raw(4 * n_stretches)[::4, None]
    return np.where(words >> np.arange(N_PROBES, dtype=np.uint64) & 1, 1.0, -1.0)


def external(
    name: str | None, value: Floats, std_error: Floats, factor: Floats
) -> Primaries:
    """Make primaries of external numbers with the covariance `factor @ factor.T`."""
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
    """Return exact zeros whose only purpose is to pass on these flags."""
    table = np.zeros(len(status), TABLE)
    table["status"], table["transient_widening"] = status, 1.0
    return _exact(MARKS, table)


def _exact(ensemble: Ensemble, table: Records) -> Primaries:
    zeros, shifts = np.zeros((len(table), 1, 1)), np.zeros((len(table), N_PROBES))
    return Primaries(ensemble, Coverage(), shifts, table, Bins(0, 0, zeros, zeros))


def digest_of(arrays: Sequence[Numbers]) -> str:
    """Hash sums of a call's samples, to tell those samples from another call's."""
    digest = hashlib.blake2b(digest_size=8)
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def check_names(basis: Sequence[Primaries]) -> None:
    """Refuse two ensembles of one name whose steps cannot be lined up."""
    seen: dict[str, Coverage] = {}
    for ensemble, coverage in ((block.ensemble, block.coverage) for block in basis):
        if ensemble.given_name is None or ensemble.is_external:
            continue
        first = seen.setdefault(ensemble.name, coverage)
        if not (first.clock and coverage.clock) and first.n_steps != coverage.n_steps:
            raise ValueError(
                f"the ensemble {ensemble.name!r} stands for different chains: {first} "
                f"and {coverage}. {LABEL_THE_STEPS}"
            )
