"""Hold the averages that estimates are functions of, with their bins.

These averages are the *primaries*, and one `Primaries` object is a *block* of them. A
*probe* is a random deviation of all the averages, such as another run might have shown.
Calculations are repeated at the probes, to test whether linear propagation of the
errors holds.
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

# This many probes are drawn. Each is used twice: as drawn, and with the opposite sign.
N_PROBES = 16
# The standard deviation of the probes is this many standard errors of the average, so
# the furthest probes lie about three standard errors from it.
PROBE_SCALE = 1.5
# To draw probes, a run is cut into at least this many segments of consecutive bins,
# which get independent random signs. A run with fewer bins has one segment for each
# bin.
_MIN_PROBE_SEGMENTS = 64
# A *table* is an array of this record type, with the error bar, `tau_int`, status and
# related results of each average or function of averages. `transient_widening` is the
# factor by which the squared error was enlarged to cover the bias of a transient.
TABLE = variables.record(
    (*variables.ESTIMATE[1:], variables.N_SAMPLES, variables.TRANSIENT), {}
)
# This counter gives each unnamed external input a different digest.
_UNNAMED_COUNTER = itertools.count()
# This advice ends each error message about steps that cannot be lined up.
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
    """Each bin's term in (average − true mean), up to a constant: with equal weights,
    the sum of (sample − average) / N over the bin, for N samples in all. The shape is
    (average, replica, bin). Bins that only pad a short replica hold 0."""
    scrambled: Floats
    """The same sums with a random sign for each step. The signs remove the
    autocorrelation, so these sums give the variance of single samples."""

    def take(self, index: Integers) -> "Bins":
        return self._replace(excess=self.excess[index], scrambled=self.scrambled[index])


@dataclass(frozen=True, eq=False)
class Primaries:
    """Real averages of one ensemble. Estimates share these, and never change them."""

    ensemble: Ensemble
    coverage: Coverage
    shifts: Floats
    """The deviation of each average at each probe, including the factor `PROBE_SCALE`.
    The shape is (average, probe)."""
    table: Records
    bins: Bins
    label_bins: Bins | None = None
    """Bins whose edges follow the labels (the coordinate values) of the steps, and not
    their positions. This is None if there are no labels, or if `bins` have the same
    edges."""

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
        """Return the bins aligned to the steps' labels or to their positions."""
        if not by_label or self.coverage.clock is None:
            return self.bins
        level = self.bins.level + self.coverage.clock.tick_level
        return self.label_bins or self.bins._replace(level=level)

    @functools.cached_property
    def echo(self) -> "Primaries":
        """A noiseless copy of this block, which only passes on flags; see `ECHOES`."""
        return self if self.ensemble == ECHOES else _noiseless_block(ECHOES, self.table)


def of_bins(
    ensemble: Ensemble,
    coverage: Coverage,
    table: Records,
    bins: Bins,
    label_bins: Bins | None = None,
) -> Primaries:
    """Make primaries from their bins, and draw their probes.

    Each probe adds up the `excess` of long segments of the run with random signs. The
    signs depend only on the ensemble's given name, the replica's labels and the
    segment's position. So the probes of averages from one run are correlated as the
    averages are, even between calls.
    """
    _, first_bin, excess, _ = label_bins or bins
    _, n_replicas, n_bins = excess.shape
    n_levels = (
        min(max(n_replicas * n_bins // _MIN_PROBE_SEGMENTS, 1), n_bins).bit_length() - 1
    )
    segment_sums = coarsened(excess, first_bin, n_levels)
    labels = coverage.replicas_along(coverage.pooled) or range(n_replicas)
    signs = [
        _probe_signs(
            (ensemble.given_name, label), first_bin >> n_levels, segment_sums.shape[-1]
        )
        for label in labels
    ]
    shifts = PROBE_SCALE * np.tensordot(segment_sums, np.stack(signs))
    return Primaries(ensemble, coverage, shifts, table, bins, label_bins)


def _probe_signs(chain_identity: object, first_segment: int, n_segments: int) -> Floats:
    """Draw the random signs of one chain, of shape (segment, probe).

    The Philox generator's counter is the index of the segment, so a segment gets the
    same signs whichever segment comes first. Each value of the counter gives four
    64-bit integers, and the low bits of the first are the signs.
    """
    generator = np.random.Philox(
        key=zlib.crc32(repr(chain_identity).encode()), counter=first_segment % 2**256
    )
    random_bits = generator.random_raw(4 * n_segments)[::4, None]
    return np.where(random_bits >> np.arange(N_PROBES, dtype=np.uint64) & 1, 1.0, -1.0)


def external(
    name: str | None, value: Floats, std_error: Floats, factor: Floats
) -> Primaries:
    """Make primaries of external numbers with the covariance `factor @ factor.T`."""
    digest = zlib.crc32(np.stack([value, std_error]).tobytes())
    if np.count_nonzero(factor) > np.count_nonzero(np.diag(factor)):
        digest = zlib.crc32(factor.tobytes(), digest)
    if name is None:  # Unnamed inputs are independent, even with equal numbers.
        name, digest = "external", zlib.crc32(b"%d" % next(_UNNAMED_COUNTER), digest)
    ensemble = Ensemble(name, f"{digest:08x}", name, is_external=True)
    table = np.zeros(len(value), TABLE)
    table["std_error"], table["tau_int"], table["ess"] = std_error, np.nan, np.nan
    table["transient_widening"] = 1.0
    table["status"] = Status.NO_DATA.value * np.isnan(value + std_error)
    # Stored estimates of format version 1 have probes from this seed. It must stay, so
    # that a stored input cancels against the same input made afresh.
    seed = zlib.crc32(repr((name, ensemble.digest, True)).encode())
    draws = np.random.default_rng([seed, 0]).normal(size=(len(value), N_PROBES))
    draws /= np.sqrt((draws**2).mean(1, keepdims=True))
    bins = Bins(0, 0, factor[:, None], factor[:, None])
    return Primaries(ensemble, Coverage(), PROBE_SCALE * factor @ draws, table, bins)


def marks_of(status: Integers) -> Primaries:
    """Return exact zeros whose only purpose is to pass on these flags."""
    table = np.zeros(len(status), TABLE)
    table["status"], table["transient_widening"] = status, 1.0
    return _noiseless_block(MARKS, table)


def _noiseless_block(ensemble: Ensemble, table: Records) -> Primaries:
    """Make a block of averages that have no noise, but have this table."""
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
    coverage_by_name: dict[str, Coverage] = {}
    for ensemble, coverage in ((block.ensemble, block.coverage) for block in basis):
        if ensemble.given_name is None or ensemble.is_external:
            continue
        first_coverage = coverage_by_name.setdefault(ensemble.name, coverage)
        if (
            not (first_coverage.clock and coverage.clock)
            and first_coverage.n_steps != coverage.n_steps
        ):
            raise ValueError(
                f"the ensemble {ensemble.name!r} stands for different chains: "
                f"{first_coverage} and {coverage}. {LABEL_THE_STEPS}"
            )
