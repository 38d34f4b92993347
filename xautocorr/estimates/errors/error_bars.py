"""The error bar and the status of each entry of an expansion."""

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

# Inputs carry an error, and pass on their flags, from this share of its square. One
# that is flagged may be off threefold, and would then double it.
SHARE_THAT_FLAGS = 0.1
# The errors of several runs add up to one that is better known than each. So a run
# with at most this share of the squared error passes if it is only slightly too short.
_MINOR_SHARE = 0.5
# A series is slightly too short if it needs less than this many times its samples.
_SLIGHTLY = 2.0
# Noise counts as cancelled if the inputs' squared errors add up to this many times that
# of the result. For independent inputs that factor is 1, give or take 10%.
_CANCELS = 1.5
# Where two slices overlap, or replicas are added up, fewer bins are left than the run
# has. Its length is then judged as if there were up to this many times as many.
_MOST_LENIENCE = 4.0
# Bins that are fitted at a time.
_BATCH = 2**18
# The flags that pass on however small their share, as no error bar makes up for them.
_DECISIVE = (
    Status.NO_DATA | Status.NOT_CONVERGED | Status.UNDETERMINED | Status.BAD_MODEL
).value
_SHORT, _CONSTANT = Status.TOO_SHORT.value, Status.CONSTANT.value
# The flags that a few rare events can raise.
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
    """The `TABLE` of values to which bins (value, replica, bin) add this much.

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
    """The request for a summary of series (series, replica, bin)."""
    _, n_replicas, length = series.shape
    return Request().for_chains(length, n_replicas, n_parts(series.dtype))


def own_table(projection: Projection) -> Records:
    """Return the `TABLE` of the error that one ensemble causes in each entry."""
    slopes, inputs = projection.slopes, projection.inputs
    # A multiple of one average keeps what all of its samples have shown.
    table: Records = inputs[slopes.indices[slopes.indptr[:-1]]]
    table["std_error"] *= np.abs(slopes.data[slopes.indptr[:-1]])
    if projection.ensemble == ECHOES:
        table["std_error"] = 0.0
        return table
    mixed = np.flatnonzero(np.diff(slopes.indptr) > 1)
    n_in_stretch = _most(slopes, inputs["n_samples"])
    n_samples = _most(slopes, projection._replace(stretch=None).inputs["n_samples"])

    def fill(rows: Integers) -> None:
        some = projection.some(rows)
        excess = some.series()
        if projection.ensemble.is_external:
            table["std_error"][rows] = np.hypot.reduce(abs(excess[:, 0]), axis=1)
            return
        table[rows] = of_series(
            excess,
            some.series("scrambled"),
            n_samples[rows],
            Check(_inherited_widening(some, excess)),
            _variance_ratio(some),
            _lenience(projection),
        )
        table["ess"][rows] *= n_in_stretch[rows] / n_samples[rows]
        table["n_samples"][rows] = n_in_stretch[rows]

    in_batches(fill, mixed, math.prod(projection.shape))
    # What is left of bins that differ by a constant is their rounding.
    cancelled = table["std_error"] < CANCELLED * (abs(slopes) @ inputs["std_error"])
    table["std_error"][cancelled], table["status"][cancelled] = 0.0, _CONSTANT
    return table


def _lenience(projection: Projection) -> float:
    """How many times the bins of its series the longest member has."""
    level, n_used = projection.grid()[0], math.prod(projection.shape)
    if projection.stretch:
        n_used = np.diff(projection.stretch.window).clip(0).sum()
    most = max(x.excess[0].size / 2 ** (level - x.level) for x in projection.bins)
    return float(np.clip(most / n_used, 1, _MOST_LENIENCE))


def _shares(slopes: Jacobian, errors: Floats) -> Jacobian:
    """(entry, average) The shares of the squared error, if nothing were correlated."""
    terms = abs(slopes).multiply(np.nan_to_num(errors)).tocsr()
    for power in (2, 1):  # The first round keeps the squares from overflowing.
        scale = np.nan_to_num(1 / terms.sum(1), posinf=0)
        terms = terms.multiply(scale[:, None]).power(power).tocsr()
    return terms


@np.errstate(all="ignore")
def _inherited_widening(projection: Projection, excess: Numbers) -> Floats:
    """The widening that the inputs got for transients, as far as their noise is left.

    The bins cannot show what a cut transient has left, nor a faint one that the noise
    of other inputs hides. An input whose noise has cancelled takes its transient along.
    """
    inputs = projection.inputs
    factor = inputs["transient_widening"]
    shares = _shares(projection.slopes, inputs["std_error"] / np.sqrt(factor))
    widening, at, place = np.ones(len(excess)), 0, projection.placing()
    is_widened = (factor > 1) & np.isin(np.arange(len(factor)), shares.indices)
    for k, bins in enumerate(projection.bins):
        columns, at = at + np.arange(len(bins.excess)), at + len(bins.excess)
        widened = columns[is_widened[columns]]
        if len(widened):
            placed = place(k, bins.excess[widened - columns[0]])
            correlation = abs(_of_length_1(excess) @ _of_length_1(placed).T)
            # The bins measure it roughly, so half of a share passes for all of it.
            left = np.fmin(shares[:, widened].toarray(), 2 * correlation**2)
            widening += left @ (factor[widened] - 1)
    return widening


def _of_length_1(series: Numbers) -> Numbers:
    rows = series.reshape(len(series), -1)
    return np.asarray(rows / np.hypot.reduce(abs(rows), axis=1, keepdims=True))


@np.errstate(all="ignore")
def _variance_ratio(projection: Projection) -> Floats:
    """Bins count uneven weights as variance, and `summary` counts them in tau_int."""
    inputs, slopes = projection._replace(stretch=None).inputs, projection.slopes
    errors, naive, bins = inputs["std_error"], np.zeros(len(inputs)), projection.bins
    at = np.unique(slopes.indices)
    scrambled = [bins[k].scrambled[used] for k, used, _ in projection.by_member()]
    norms = [np.hypot.reduce(x.reshape(len(x), -1), axis=1) for x in scrambled]
    naive[at] = (np.concatenate(norms) / errors[at]) ** 2
    shares = _shares(slopes, errors)
    of_samples, of_bins = (
        shares @ np.nan_to_num(x, posinf=0)
        for x in (inputs["ess"] / inputs["n_samples"], naive)
    )
    return np.asarray(np.nan_to_num(of_samples / of_bins, nan=1.0, posinf=1.0))


@np.errstate(all="ignore")
def combined(parts: list[tuple[Projection, Records]], size: int) -> Records:
    """The table of all entries, from the `own_table` of each ensemble."""
    table = np.zeros(size, TABLE)
    error, table["transient_widening"] = table["std_error"], 1.0
    for part, own in parts:
        error[part.rows] = np.hypot(error[part.rows], own["std_error"])
    sampled, naive, effective, unwidened = np.zeros((4, size))
    of_ensembles, are_minor = np.zeros((size, len(Status))), []
    for part, own in parts:
        rows = part.rows
        share = np.nan_to_num((own["std_error"] / error[rows]) ** 2, nan=1.0)
        table["transient_widening"][rows] += share * (own["transient_widening"] - 1)
        are_minor.append((share <= _MINOR_SHARE) & (not part.ensemble.is_external))
        excused = _SHORT * (are_minor[-1] & is_slightly_short(own))
        of_ensembles[rows] += share[:, None] * flag_bits(own["status"] & ~excused)
        unwidened[rows] += share / _widening(own)
        flags = part.inputs["status"][part.slopes.indices]
        flags = flags if part.ensemble == MARKS else flags & _DECISIVE
        table["status"][rows] |= np.bitwise_or.reduceat(flags, part.slopes.indptr[:-1])
        table["n_required"][rows] = np.fmax(
            table["n_required"][rows], own["n_required"]
        )
        used = (own["std_error"] > 0) & (not part.ensemble.is_external)
        rows, own, share = rows[used], own[used], share[used]
        # The squared error is variance / ess, and that of independent samples is
        # variance / n_samples.
        own_naive = share * own["ess"] / own["n_samples"]
        table["n_samples"][rows] += own["n_samples"]
        naive[rows] += own_naive
        effective[rows] += own_naive * own["tau_int"]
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
    """(entry, flag) The share of the averages that have each, and the length needed."""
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
        needed = _most(part.slopes, np.where(status & _SHORT, inputs["n_required"], 0))
        n_required[rows] = np.fmax(n_required[rows], needed)
    # Heavy tails that partly cancel against light ones are a power of the same samples.
    is_power = (light >= SHARE_THAT_FLAGS) & (total >= _CANCELS)
    shares[is_power] = without_rare[is_power]
    too_short = list(Status).index(Status.TOO_SHORT)
    shares[:, too_short] -= excused
    return shares, n_required * (shares[:, too_short] >= SHARE_THAT_FLAGS)


def _widening(table: Records) -> Floats:
    """The squared error over that which `tau_int` gives."""
    factor = table["n_samples"] / (table["ess"] * table["tau_int"])
    return np.asarray(np.where(np.isfinite(factor), factor, 1.0))


def finite_projections(
    x: Expansion, together: bool = False
) -> tuple[list[Projection], Booleans]:
    """The `projections`, with 1 for a slope that is not finite; and which have such."""
    jacobian, steep = x.jacobian.copy(), np.zeros(x.value.size, bool)
    if (lost := ~np.isfinite(jacobian.data)).any():
        steep[jacobian.tocoo().row[lost]], jacobian.data[lost] = True, 1.0
    return list(projections(jacobian, x.basis, together)), steep


def lacks_error(x: Expansion) -> Booleans:
    """Whether an entry, a slope of it or the error of an input is not finite."""
    errors = np.concatenate([[], *(block.table["std_error"] for block in x.basis)])
    slopes = abs(x.jacobian)
    slopes.eliminate_zeros()
    return np.asarray(~np.isfinite(abs(x.value) + (slopes @ errors).reshape(x.shape)))


@np.errstate(all="ignore")
def table_of(x: Expansion) -> Records:
    """The `TABLE` of a flat expansion."""
    parts, steep = finite_projections(x)
    table = combined([(part, own_table(part)) for part in parts], len(steep))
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
    """The second order of the expansion, from the probes."""
    return np.asarray((x.points[..., 1:] - x.points[..., :1]).mean(-1) / REACH**2)


def flag_bits(status: Numbers) -> Floats:
    """(entry, flag) 1 where a status has a flag, in the order of `Status`."""
    return np.asarray(status[:, None] & np.array(list(Status)) > 0, float)


def _most(slopes: Jacobian, column: Numbers) -> Numbers:
    """The largest of a column of the inputs, among those that each entry depends on."""
    return np.fmax.reduceat(column[slopes.indices], slopes.indptr[:-1])
