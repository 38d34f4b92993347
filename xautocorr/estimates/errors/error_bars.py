"""Find the error bar and the status of each entry of an expansion.

The *inputs* of an entry are the primary averages on which it depends. A *widening* is a
factor on a squared error.
"""

import math
from collections.abc import Callable

import numpy as np

from xautocorr.checks import series
from xautocorr.checks.evidence import Check, decide, is_rounding
from xautocorr.checks.examination import widened_for_skewness
from xautocorr.checks.records import Records, Request, as_records
from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.engine.workers import Result, ordered_map
from xautocorr.estimates.algebra.expansion import Expansion, Jacobian
from xautocorr.estimates.algebra.origins import ECHOES, MARKS
from xautocorr.estimates.algebra.primaries import REACH, TABLE
from xautocorr.estimates.errors.projections import CANCELLED, Projection
from xautocorr.estimates.errors.same_run import projections
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.log_binning.samples import n_parts
from xautocorr.status import Status

# Inputs pass on their flags if they cause at least this share of the squared error. A
# flagged error bar may be off threefold, which would then double the squared error.
SHARE_THAT_FLAGS = 0.1
# The errors of several runs add up to one that is better known than each. So a run
# with at most this share of the squared error passes if it is only slightly too short.
_MINOR_SHARE = 0.5
# A series is slightly too short if it needs less than this many times its samples.
_SLIGHTLY = 2.0
# Noise counts as cancelled if the inputs' squared errors add up to this many times that
# of the result. For independent inputs that factor is 1, give or take 10%.
_CANCELS = 1.5
# Where two slices overlap, or replicas are added up, a series has fewer bins than the
# run. Its length is then judged as if it had up to this many times as many bins.
_MOST_LENIENCE = 4.0
# This many bins are fitted at a time.
_BATCH = 2**18
# These flags pass on however small their share, as no error bar makes up for them.
_DECISIVE = (
    Status.NO_DATA | Status.NOT_CONVERGED | Status.UNDETERMINED | Status.BAD_MODEL
).value
_SHORT, _CONSTANT = Status.TOO_SHORT.value, Status.CONSTANT.value
# A few rare events can raise these flags.
_RARE = (Status.HEAVY_TAILS | Status.DRIFT).value


def in_batches(
    function: Callable[[Integers], Result], rows: Integers, n_bins: int
) -> list[Result]:
    """Apply a function on threads to batches of rows, each with `n_bins` bins."""
    size = max(_BATCH // n_bins, 1)
    batches = [rows[i : i + size] for i in range(0, len(rows), size)]
    return list(ordered_map(function, batches))


@np.errstate(all="ignore")
def of_series(
    excess: Numbers,
    scrambled: Numbers,
    n_samples: Numbers,
    inherited: Check,
    variance_ratio: Floats | float = 1.0,
    lenience: float = 1.0,
) -> Records:
    """Return the `TABLE` of some values, from their bins (value, replica, bin).

    `inherited` has the widening that the inputs got for transients, and any flags. The
    variance of the samples is `variance_ratio` times what the scrambled bins say. The
    run has `lenience` times as many bins as are given.
    """
    evidence = series.of_bins(excess, scrambled, n_samples, request_for(excess).examine)
    columns, transient = evidence.columns, evidence.checks["transient"]
    variance = columns["variance"] * variance_ratio
    evidence = evidence.of_samples(columns["average"], variance, n_samples).with_checks(
        transient=transient._replace(
            factor=np.fmax(transient.factor, inherited.factor)
        ),
        inputs=Check(flags=inherited.flags),
    )
    for name in ("length", "filled_bins"):
        needed = np.asarray(evidence.checks[name].n_required / lenience, float)
        too_short = needed > n_samples
        check = Check(1.0, _SHORT * too_short, needed * too_short)
        evidence = evidence.with_checks(**{name: check})
    return as_records(decide(widened_for_skewness(evidence)), TABLE)


def request_for(series: Numbers) -> Request:
    """Return the request for a summary of series (series, replica, bin)."""
    _, n_replicas, length = series.shape
    return Request().for_chains(length, n_replicas, n_parts(series.dtype))


def projection_table(projection: Projection) -> Records:
    """Return the `TABLE` of the error that one projection causes in each entry."""
    slopes, inputs = projection.slopes, projection.inputs
    # A multiple of one average keeps that average's results, which used all its
    # samples.
    table: Records = inputs[slopes.indices[slopes.indptr[:-1]]]
    table["std_error"] *= np.abs(slopes.data[slopes.indptr[:-1]])
    if projection.ensemble == ECHOES:
        table["std_error"] = 0.0
        return table
    mixed = np.flatnonzero(np.diff(slopes.indptr) > 1)
    n_in_stretch = _largest_of_inputs(slopes, inputs["n_samples"])
    n_samples = _largest_of_inputs(
        slopes, projection._replace(stretch=None).inputs["n_samples"]
    )

    def fill(rows: Integers) -> None:
        batch = projection.take(rows)
        excess = batch.series()
        if projection.ensemble.is_external:
            table["std_error"][rows] = np.hypot.reduce(abs(excess[:, 0]), axis=1)
            return
        table[rows] = of_series(
            excess,
            batch.series("scrambled"),
            n_samples[rows],
            Check(_inherited_widening(batch, excess)),
            _variance_ratio(batch),
            _lenience(projection),
        )
        table["ess"][rows] *= n_in_stretch[rows] / n_samples[rows]
        table["n_samples"][rows] = n_in_stretch[rows]

    in_batches(fill, mixed, math.prod(projection.shape))
    # If two inputs differ by a constant, their bins cancel but for rounding.
    cancelled = table["std_error"] < CANCELLED * (abs(slopes) @ inputs["std_error"])
    table["std_error"][cancelled], table["status"][cancelled] = 0.0, _CONSTANT
    return table


def _lenience(projection: Projection) -> float:
    """Return the ratio of the longest member's number of bins to the series'."""
    level, n_used = projection.grid()[0], math.prod(projection.shape)
    if projection.stretch:
        n_used = np.diff(projection.stretch.window).clip(0).sum()
    most_bins = max(x.excess[0].size / 2 ** (level - x.level) for x in projection.bins)
    return float(np.clip(most_bins / n_used, 1, _MOST_LENIENCE))


def _shares(slopes: Jacobian, errors: Floats) -> Jacobian:
    """Return each average's share of each entry's squared error, as (entry, average).

    Correlations between the averages are ignored.
    """
    terms = abs(slopes).multiply(np.nan_to_num(errors)).tocsr()
    for power in (2, 1):  # The first round keeps the squares from overflowing.
        scale = np.nan_to_num(1 / terms.sum(1), posinf=0)
        terms = terms.multiply(scale[:, None]).power(power).tocsr()
    return terms


@np.errstate(all="ignore")
def _inherited_widening(projection: Projection, excess: Numbers) -> Floats:
    """Return the widening for transients that each entry inherits from its inputs.

    The bins cannot show the remainder of a transient that was cut, nor a faint
    transient that the noise of other inputs hides. An input counts only as far as its
    noise is left in the entry, since its transient cancels along with its noise.
    """
    inputs = projection.inputs
    factor = inputs["transient_widening"]
    shares = _shares(projection.slopes, inputs["std_error"] / np.sqrt(factor))
    widening, offset, place = np.ones(len(excess)), 0, projection.placing()
    is_widened = (factor > 1) & np.isin(np.arange(len(factor)), shares.indices)
    for k, bins in enumerate(projection.bins):
        columns, offset = (
            offset + np.arange(len(bins.excess)),
            offset + len(bins.excess),
        )
        widened = columns[is_widened[columns]]
        if len(widened):
            placed = place(k, bins.excess[widened - columns[0]])
            correlation = abs(_of_length_1(excess) @ _of_length_1(placed).T)
            # The bins measure the correlation roughly, so an input keeps its whole
            # share if they show half of it.
            share_left = np.fmin(shares[:, widened].toarray(), 2 * correlation**2)
            widening += share_left @ (factor[widened] - 1)
    return widening


def _of_length_1(series: Numbers) -> Numbers:
    rows = series.reshape(len(series), -1)
    return np.asarray(rows / np.hypot.reduce(abs(rows), axis=1, keepdims=True))


@np.errstate(all="ignore")
def _variance_ratio(projection: Projection) -> Floats:
    """Return the ratio of the samples' variance to that which scrambled bins imply.

    The two differ because bins count uneven weights as variance, whereas `summary`
    counts them in tau_int.
    """
    inputs, slopes = projection._replace(stretch=None).inputs, projection.slopes
    errors, naive, bins = inputs["std_error"], np.zeros(len(inputs)), projection.bins
    used_inputs = np.unique(slopes.indices)
    scrambled = [bins[k].scrambled[used] for k, used, _ in projection.by_member()]
    norms = [np.hypot.reduce(x.reshape(len(x), -1), axis=1) for x in scrambled]
    naive[used_inputs] = (np.concatenate(norms) / errors[used_inputs]) ** 2
    shares = _shares(slopes, errors)
    of_samples, of_bins = (
        shares @ np.nan_to_num(x, posinf=0)
        for x in (inputs["ess"] / inputs["n_samples"], naive)
    )
    return np.asarray(np.nan_to_num(of_samples / of_bins, nan=1.0, posinf=1.0))


@np.errstate(all="ignore")
def combined(parts: list[tuple[Projection, Records]], size: int) -> Records:
    """Combine the tables of independent projections into the table of all entries."""
    table = np.zeros(size, TABLE)
    error, table["transient_widening"] = table["std_error"], 1.0
    for part, part_table in parts:
        error[part.rows] = np.hypot(error[part.rows], part_table["std_error"])
    sampled, naive, effective, unwidened = np.zeros((4, size))
    of_ensembles, are_minor = np.zeros((size, len(Status))), []
    for part, part_table in parts:
        rows = part.rows
        share = np.nan_to_num((part_table["std_error"] / error[rows]) ** 2, nan=1.0)
        table["transient_widening"][rows] += share * (
            part_table["transient_widening"] - 1
        )
        are_minor.append((share <= _MINOR_SHARE) & (not part.ensemble.is_external))
        excused = _SHORT * (are_minor[-1] & is_slightly_short(part_table))
        status = part_table["status"] & ~excused
        of_ensembles[rows] += share[:, None] * flag_bits(status)
        unwidened[rows] += share / _widening(part_table)
        flags = part.inputs["status"][part.slopes.indices]
        flags = flags if part.ensemble == MARKS else flags & _DECISIVE
        table["status"][rows] |= np.bitwise_or.reduceat(flags, part.slopes.indptr[:-1])
        table["n_required"][rows] = np.fmax(
            table["n_required"][rows], part_table["n_required"]
        )
        used = (part_table["std_error"] > 0) & (not part.ensemble.is_external)
        rows, part_table, share = rows[used], part_table[used], share[used]
        # The squared error is variance / ess, and that of independent samples is
        # variance / n_samples.
        part_naive = share * part_table["ess"] / part_table["n_samples"]
        table["n_samples"][rows] += part_table["n_samples"]
        naive[rows] += part_naive
        effective[rows] += part_naive * part_table["tau_int"]
        sampled[rows] += share
    table["tau_int"], table["ess"] = (
        effective / naive,
        table["n_samples"] * naive / sampled,
    )
    # A wider error bar must not hide the flags of the averages that cause it.
    plain_error = error * np.sqrt(unwidened)
    of_inputs, n_required = _of_inputs([x for x, _ in parts], are_minor, plain_error)
    carries = np.maximum(of_ensembles, of_inputs) >= SHARE_THAT_FLAGS
    flags = carries @ np.array(list(Status), table["status"].dtype)
    table["status"] |= np.where(error == 0, _CONSTANT, flags & ~_CONSTANT)
    table["n_required"] = np.fmax(table["n_required"], n_required)
    return table


def is_slightly_short(table: Records) -> Booleans:
    """Return whether each series needs more samples, but fewer than twice as many."""
    n_samples, n_required = table["n_samples"], table["n_required"]
    return np.asarray((n_samples < n_required) & (n_required < _SLIGHTLY * n_samples))


def _of_inputs(
    parts: list[Projection], are_minor: list[Booleans], error: Floats
) -> tuple[Floats, Floats]:
    """Return the shares (entry, flag) of the squared error from inputs with each flag.

    Also returns the length that each entry needs, if it inherits `TOO_SHORT`. For each
    part, `are_minor` marks the entries that excuse inputs which are slightly too short.
    """
    shares, without_rare = np.zeros((2, len(error), len(Status)))
    light, total, excused, n_required = np.zeros((4, len(error)))
    for part, is_minor in zip(parts, are_minor, strict=True):
        rows, inputs = part.rows, part.inputs
        status = inputs["status"]
        terms = abs(part.slopes).multiply(np.nan_to_num(inputs["std_error"])).tocsr()
        terms = terms.multiply(np.nan_to_num(1 / error[rows], posinf=0)[:, None]).power(
            2
        )
        is_heavy = status & Status.HEAVY_TAILS.value > 0
        shares[rows] += terms @ flag_bits(status)
        without_rare[rows] += terms @ flag_bits(status & ~(is_heavy * _RARE))
        light[rows] += terms @ ~is_heavy
        is_slight = (status & _SHORT > 0) & is_slightly_short(inputs)
        excused[rows] += is_minor * (terms @ is_slight)
        total[rows] += terms @ (1 / _widening(inputs))
        needed = _largest_of_inputs(
            part.slopes, np.where(status & _SHORT, inputs["n_required"], 0)
        )
        n_required[rows] = np.fmax(n_required[rows], needed)
    # If a heavy-tailed average partly cancels against a light-tailed one, it is a power
    # of the same samples, and does not pass on the flags of its rare events.
    is_power = (light >= SHARE_THAT_FLAGS) & (total >= _CANCELS)
    shares[is_power] = without_rare[is_power]
    too_short = list(Status).index(Status.TOO_SHORT)
    shares[:, too_short] -= excused
    return shares, n_required * (shares[:, too_short] >= SHARE_THAT_FLAGS)


def _widening(table: Records) -> Floats:
    """Return the ratio of the squared error to that which `tau_int` alone gives."""
    factor = table["n_samples"] / (table["ess"] * table["tau_int"])
    return np.asarray(np.where(np.isfinite(factor), factor, 1.0))


def finite_projections(
    x: Expansion, together: bool = False
) -> tuple[list[Projection], Booleans]:
    """Return the `projections`, with 1 in place of each slope that is not finite.

    Also returns a mask of the entries that have such a slope.
    """
    jacobian, steep = x.jacobian.copy(), np.zeros(x.value.size, bool)
    if (lost := ~np.isfinite(jacobian.data)).any():
        steep[jacobian.tocoo().row[lost]], jacobian.data[lost] = True, 1.0
    return list(projections(jacobian, x.basis, together)), steep


def lacks_error(x: Expansion) -> Booleans:
    """Mark the entries whose value, slopes or inputs' errors are not all finite."""
    errors = np.concatenate([[], *(block.table["std_error"] for block in x.basis)])
    slopes = abs(x.jacobian)
    slopes.eliminate_zeros()
    return np.asarray(~np.isfinite(abs(x.value) + (slopes @ errors).reshape(x.shape)))


@np.errstate(all="ignore")
def table_of(x: Expansion) -> Records:
    """Return the error bar, status and other `TABLE` fields of a flat expansion."""
    parts, steep = finite_projections(x)
    table = combined([(part, projection_table(part)) for part in parts], len(steep))
    status, spoilt = table["status"], ~np.isfinite(x.value)
    bent = steep | x.is_nonlinear()
    status[bent] = status[bent] & ~_CONSTANT | Status.NONLINEAR.value
    status |= Status.ROUNDING.value * is_rounding(table["std_error"], x.value)
    spoilt |= status & Status.NO_DATA.value > 0
    causes, gaps = status[spoilt] & _DECISIVE, status[spoilt] & Status.GAPS.value
    status[spoilt] = np.where(causes, causes, Status.NON_FINITE.value) | gaps
    for name in ("std_error", "tau_int", "ess", "n_required"):
        table[name][spoilt | steep] = np.nan
    return table


@np.errstate(all="ignore")
def bias(x: Expansion) -> Numbers:
    """Estimate each entry's bias, which is the second order, from the probes."""
    return np.asarray((x.points[..., 1:] - x.points[..., :1]).mean(-1) / REACH**2)


def flag_bits(status: Numbers) -> Floats:
    """Unpack statuses into 0s and 1s of shape (entry, flag), in `Status` order."""
    return np.asarray(status[:, None] & np.array(list(Status)) > 0, float)


def _largest_of_inputs(slopes: Jacobian, column: Numbers) -> Numbers:
    """Return for each entry the largest value of `column` among its inputs."""
    return np.fmax.reduceat(column[slopes.indices], slopes.indptr[:-1])
