"""Find the error bar and the status of each entry of an expansion.

An *entry* is one element of an array of estimates, and its *inputs* are the averages on
which it depends. A *part* is one `Projection` (see `projections.py`): a source of error
that is independent of the other parts. A *table* is an array of `TABLE` records, with
an error bar and a status for each entry or input. A *widening* is a factor on a squared
error.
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
from xautocorr.estimates.algebra.primaries import PROBE_SCALE, TABLE
from xautocorr.estimates.errors.projections import CANCELLED_RATIO, Projection
from xautocorr.estimates.errors.same_run import projections
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.log_binning.samples import n_parts
from xautocorr.status import Status

# An entry inherits a flag if the inputs with that flag cause at least this share of its
# squared error. A flagged error bar may be three times too small, and at this share
# that would about double the entry's squared error.
SHARE_THAT_FLAGS = 0.1
# A run is *minor* for an entry if it causes at most this share of the squared error. A
# minor run that is only slightly too short does not flag the entry, because the
# combined error of several runs is better known than the error of each.
_MINOR_SHARE = 0.5
# A series is *slightly* too short if n_required / n_samples lies between 1 and this.
_SLIGHTLY_SHORT_RATIO = 2.0
# The noise of the inputs counts as partly cancelling if Σ (derivative × input's error)²
# is at least this many times the entry's squared error. For independent inputs the
# ratio is 1, give or take 10%.
_MIN_CANCELLATION_RATIO = 1.5
# An entry's series has fewer bins than its run if it covers only a stretch of the run
# (see `stretches.py`), or if replicas are added up. It would then look too short, so
# its `n_required` is divided by (the run's bins / its own bins), but by at most this.
_MAX_BIN_COUNT_RATIO = 4.0
# A thread analyses series with about this many bins in all at a time.
_BINS_PER_BATCH = 2**18
# An entry inherits these flags however little error the flagged input causes, as no
# error bar makes up for them.
_ALWAYS_INHERITED_FLAGS = (
    Status.NO_DATA | Status.NOT_CONVERGED | Status.UNDETERMINED | Status.BAD_MODEL
).value
_TOO_SHORT, _CONSTANT = Status.TOO_SHORT.value, Status.CONSTANT.value
# A few extreme samples are enough to raise these flags.
_RARE_EVENT_FLAGS = (Status.HEAVY_TAILS | Status.DRIFT).value


def in_batches(
    function: Callable[[Integers], Result], rows: Integers, n_bins: int
) -> list[Result]:
    """Call `function` on batches of the indices `rows`, on threads.

    `n_bins` is the number of bins behind each index, and sets the size of a batch.
    """
    size = max(_BINS_PER_BATCH // n_bins, 1)
    batches = [rows[i : i + size] for i in range(0, len(rows), size)]
    return list(ordered_map(function, batches))


@np.errstate(all="ignore")
def of_series(
    excess: Numbers,
    scrambled: Numbers,
    n_samples: Numbers,
    inherited: Check,
    variance_ratio: Floats | float = 1.0,
    bin_count_ratio: float = 1.0,
) -> Records:
    """Return the table of some values, from their bins (value, replica, bin).

    `excess` and `scrambled` are as in `Bins`. `inherited` has the widening that the
    inputs got for transients, and any flags. The variance of the samples is
    `variance_ratio` times the variance that `scrambled` implies. The whole run has
    `bin_count_ratio` times as many bins as are given, so the required length is divided
    by that ratio.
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
        n_required = np.asarray(
            evidence.checks[name].n_required / bin_count_ratio, float
        )
        is_too_short = n_required > n_samples
        check = Check(1.0, _TOO_SHORT * is_too_short, n_required * is_too_short)
        evidence = evidence.with_checks(**{name: check})
    return as_records(decide(widened_for_skewness(evidence)), TABLE)


def request_for(series: Numbers) -> Request:
    """Return the request for a summary of series (series, replica, bin)."""
    _, n_replicas, length = series.shape
    return Request().for_chains(length, n_replicas, n_parts(series.dtype))


def projection_table(projection: Projection) -> Records:
    """Return the `TABLE` of the error that one projection causes in each entry."""
    slopes, inputs = projection.slopes, projection.inputs
    # Each entry starts with the record of its first input. For a multiple of one
    # average that record is final, and is better than an analysis of the bins, since it
    # comes from all samples. Entries with several inputs are analysed below.
    table: Records = inputs[slopes.indices[slopes.indptr[:-1]]]
    table["std_error"] *= np.abs(slopes.data[slopes.indptr[:-1]])
    if projection.ensemble == ECHOES:
        table["std_error"] = 0.0
        return table
    multi_input_rows = np.flatnonzero(np.diff(slopes.indptr) > 1)
    n_in_stretch = _largest_of_inputs(slopes, inputs["n_samples"])
    n_samples = _largest_of_inputs(
        slopes, projection._replace(stretch=None).inputs["n_samples"]
    )
    input_error = abs(slopes) @ inputs["std_error"]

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
            _bin_count_ratio(projection),
        )
        table["ess"][rows] *= n_in_stretch[rows] / n_samples[rows]
        table["n_samples"][rows] = n_in_stretch[rows]
        # If the noise has cancelled in all but a few bins, the fit of tau_int fails and
        # the error is NaN, which would spread to the error combined over all runs. So
        # take the error of independent bins instead, and flag it `TOO_SHORT`.
        is_sparse = np.isnan(table["std_error"][rows]) & np.isfinite(input_error[rows])
        sparse_bins, rows = excess[is_sparse], rows[is_sparse]
        table["std_error"][rows] = np.linalg.vector_norm(sparse_bins, axis=(1, 2))
        table["status"][rows], table["tau_int"][rows] = _TOO_SHORT, 1.0
        table["ess"][rows] = n_in_stretch[rows]

    in_batches(fill, multi_input_rows, math.prod(projection.shape))
    # If two inputs differ by a constant, their bins cancel but for rounding.
    is_cancelled = table["std_error"] < CANCELLED_RATIO * input_error
    table["std_error"][is_cancelled], table["status"][is_cancelled] = 0.0, _CONSTANT
    return table


def _bin_count_ratio(projection: Projection) -> float:
    """Return how many times more bins the longest member has than the series uses."""
    level, n_used = projection.grid()[0], math.prod(projection.shape)
    if projection.stretch:
        n_used = np.diff(projection.stretch.window).clip(0).sum()
    most_bins = max(x.excess[0].size / 2 ** (level - x.level) for x in projection.bins)
    return float(np.clip(most_bins / n_used, 1, _MAX_BIN_COUNT_RATIO))


def _shares(slopes: Jacobian, errors: Floats) -> Jacobian:
    """Return each average's share of each entry's squared error, as (entry, average).

    Correlations between the averages are ignored.
    """
    terms = abs(slopes).multiply(np.nan_to_num(errors)).tocsr()
    # Normalise, square, and normalise again, so that the squares cannot overflow.
    for power in (2, 1):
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
    input_widening = inputs["transient_widening"]
    shares = _shares(projection.slopes, inputs["std_error"] / np.sqrt(input_widening))
    widening, offset, to_common_bins = np.ones(len(excess)), 0, projection.rebinner()
    is_widened = (input_widening > 1) & np.isin(
        np.arange(len(input_widening)), shares.indices
    )
    for k, bins in enumerate(projection.bins):
        columns = offset + np.arange(len(bins.excess))
        offset += len(bins.excess)
        widened_columns = columns[is_widened[columns]]
        if len(widened_columns):
            input_series = to_common_bins(k, bins.excess[widened_columns - columns[0]])
            correlation = abs(_unit_vectors(excess) @ _unit_vectors(input_series).T)
            # The input's share of the variance counts up to twice its squared
            # correlation with the entry. The factor 2 allows for the noise of that
            # correlation.
            share_left = np.fmin(
                shares[:, widened_columns].toarray(), 2 * correlation**2
            )
            widening += share_left @ (input_widening[widened_columns] - 1)
    return widening


def _unit_vectors(series: Numbers) -> Numbers:
    flat_series = series.reshape(len(series), -1)
    return np.asarray(
        flat_series / np.hypot.reduce(abs(flat_series), axis=1, keepdims=True)
    )


@np.errstate(all="ignore")
def _variance_ratio(projection: Projection) -> Floats:
    """Return the ratio of the samples' variance to that which scrambled bins imply.

    The two differ for weighted samples. Uneven weights enlarge the error, which the
    scrambled bins attribute to the variance, and `summary` to tau_int. Each entry's
    ratio averages over its inputs, by their shares of its squared error.
    """
    inputs, slopes = projection._replace(stretch=None).inputs, projection.slopes
    errors, naive_shares, bins = (
        inputs["std_error"],
        np.zeros(len(inputs)),
        projection.bins,
    )
    used_inputs = np.unique(slopes.indices)
    scrambled = [bins[k].scrambled[used] for k, used, _ in projection.by_member()]
    norms = [np.hypot.reduce(x.reshape(len(x), -1), axis=1) for x in scrambled]
    # The *naive share* is the squared error that independent samples would give, over
    # the actual squared error.
    naive_shares[used_inputs] = (np.concatenate(norms) / errors[used_inputs]) ** 2
    shares = _shares(slopes, errors)
    naive_share_of_samples, naive_share_of_bins = (
        shares @ np.nan_to_num(x, posinf=0)
        for x in (inputs["ess"] / inputs["n_samples"], naive_shares)
    )
    return np.asarray(
        np.nan_to_num(naive_share_of_samples / naive_share_of_bins, nan=1.0, posinf=1.0)
    )


@np.errstate(all="ignore")
def combined(parts: list[tuple[Projection, Records]], n_entries: int) -> Records:
    """Combine the tables of independent projections into the table of all entries."""
    table = np.zeros(n_entries, TABLE)
    error, table["transient_widening"] = table["std_error"], 1.0
    for part, part_table in parts:
        error[part.rows] = np.hypot(error[part.rows], part_table["std_error"])
    # With s for a part's share of the entry's squared error, these are sums over parts:
    #   sampled_share          Σ s, without external inputs
    #   naive_share            Σ s ess / n_samples, as for independent samples
    #   naive_share_times_tau  Σ s ess / n_samples × tau_int
    #   unwidened_share        Σ s / widening
    sampled_share, naive_share, naive_share_times_tau, unwidened_share = np.zeros(
        (4, n_entries)
    )
    part_flag_shares, are_minor = np.zeros((n_entries, len(Status))), []
    # Row 0 holds each entry's largest `n_required` among the parts that cause at least
    # `SHARE_THAT_FLAGS` of its squared error. Row 1 holds the largest among the other
    # parts, which is used only if the entry ends up `TOO_SHORT`.
    required = np.zeros((2, n_entries))
    for part, part_table in parts:
        rows = part.rows
        share = np.nan_to_num((part_table["std_error"] / error[rows]) ** 2, nan=1.0)
        table["transient_widening"][rows] += share * (
            part_table["transient_widening"] - 1
        )
        are_minor.append((share <= _MINOR_SHARE) & (not part.ensemble.is_external))
        excused_flags = _TOO_SHORT * (are_minor[-1] & is_slightly_short(part_table))
        status = part_table["status"] & ~excused_flags
        part_flag_shares[rows] += share[:, None] * flag_bits(status)
        unwidened_share[rows] += share / _widening(part_table)
        flags = part.inputs["status"][part.slopes.indices]
        flags = flags if part.ensemble == MARKS else flags & _ALWAYS_INHERITED_FLAGS
        table["status"][rows] |= np.bitwise_or.reduceat(flags, part.slopes.indptr[:-1])
        at = (share < SHARE_THAT_FLAGS).astype(int), rows
        required[at] = np.fmax(required[at], part_table["n_required"])
        is_sampled = (part_table["std_error"] > 0) & (not part.ensemble.is_external)
        rows, part_table, share = (
            rows[is_sampled],
            part_table[is_sampled],
            share[is_sampled],
        )
        # The squared error is variance / ess, and independent samples would give
        # variance / n_samples.
        part_naive = share * part_table["ess"] / part_table["n_samples"]
        table["n_samples"][rows] += part_table["n_samples"]
        naive_share[rows] += part_naive
        naive_share_times_tau[rows] += part_naive * part_table["tau_int"]
        sampled_share[rows] += share
    table["tau_int"], table["ess"] = (
        naive_share_times_tau / naive_share,
        table["n_samples"] * naive_share / sampled_share,
    )
    # The inputs' shares are measured against the error without widening, so that a
    # widened error bar does not hide the flags of the averages that cause it.
    unwidened_error = error * np.sqrt(unwidened_share)
    input_flag_shares, n_required = _input_flag_shares(
        [x for x, _ in parts], are_minor, unwidened_error
    )
    inherits_flag = np.maximum(part_flag_shares, input_flag_shares) >= SHARE_THAT_FLAGS
    flags = inherits_flag @ np.array(list(Status), table["status"].dtype)
    table["status"] |= np.where(error == 0, _CONSTANT, flags & ~_CONSTANT)
    required[1] *= table["status"] & _TOO_SHORT > 0
    table["n_required"] = np.fmax(required.max(0), n_required)
    return table


def is_slightly_short(table: Records) -> Booleans:
    """Mark the series of one run that need more samples, but under twice as many."""
    n_samples, n_required = table["n_samples"], table["n_required"]
    return np.asarray(
        (n_samples < n_required) & (n_required < _SLIGHTLY_SHORT_RATIO * n_samples)
    )


def _input_flag_shares(
    parts: list[Projection], are_minor: list[Booleans], error: Floats
) -> tuple[Floats, Floats]:
    """Return the share (entry, flag) of the squared error from inputs with each flag.

    Also returns the length that each entry needs, if it inherits `TOO_SHORT`.
    `are_minor` has a mask for each part, of the entries for which that part is minor.
    There, inputs that are only slightly too short do not count towards `TOO_SHORT`.
    """
    shares, shares_without_rare_events = np.zeros((2, len(error), len(Status)))
    light_tailed_share, cancellation_ratio, excused_share, n_required = np.zeros(
        (4, len(error))
    )
    for part, is_minor in zip(parts, are_minor, strict=True):
        rows, inputs = part.rows, part.inputs
        status = inputs["status"]
        terms = abs(part.slopes).multiply(np.nan_to_num(inputs["std_error"])).tocsr()
        terms = terms.multiply(np.nan_to_num(1 / error[rows], posinf=0)[:, None]).power(
            2
        )
        has_heavy_tails = status & Status.HEAVY_TAILS.value > 0
        shares[rows] += terms @ flag_bits(status)
        shares_without_rare_events[rows] += terms @ flag_bits(
            status & ~(has_heavy_tails * _RARE_EVENT_FLAGS)
        )
        light_tailed_share[rows] += terms @ ~has_heavy_tails
        is_excusable = (status & _TOO_SHORT > 0) & is_slightly_short(inputs)
        excused_share[rows] += is_minor * (terms @ is_excusable)
        cancellation_ratio[rows] += terms @ (1 / _widening(inputs))
        inputs_n_required = _largest_of_inputs(
            part.slopes, np.where(status & _TOO_SHORT, inputs["n_required"], 0)
        )
        n_required[rows] = np.fmax(n_required[rows], inputs_n_required)
    # An average with heavy tails that partly cancels against one without is taken for a
    # higher power of the same samples, as ⟨m⁴⟩ is in ⟨m⁴⟩/⟨m²⟩². The entry does not
    # inherit the flags that the extreme samples of that power raise.
    is_power = (light_tailed_share >= SHARE_THAT_FLAGS) & (
        cancellation_ratio >= _MIN_CANCELLATION_RATIO
    )
    shares[is_power] = shares_without_rare_events[is_power]
    too_short_column = list(Status).index(Status.TOO_SHORT)
    shares[:, too_short_column] -= excused_share
    return shares, n_required * (shares[:, too_short_column] >= SHARE_THAT_FLAGS)


def _widening(table: Records) -> Floats:
    """Return the ratio of the squared error to that which `tau_int` alone gives."""
    factor = table["n_samples"] / (table["ess"] * table["tau_int"])
    return np.asarray(np.where(np.isfinite(factor), factor, 1.0))


def finite_projections(
    x: Expansion, for_covariance: bool = False
) -> tuple[list[Projection], Booleans]:
    """Return the `projections`, with 1 in place of each slope that is not finite.

    Also returns a mask of the entries that have such a slope.
    """
    jacobian, has_infinite_slope = x.jacobian.copy(), np.zeros(x.value.size, bool)
    if (is_bad := ~np.isfinite(jacobian.data)).any():
        has_infinite_slope[jacobian.tocoo().row[is_bad]] = True
        jacobian.data[is_bad] = 1.0
    return list(projections(jacobian, x.basis, for_covariance)), has_infinite_slope


def lacks_error(x: Expansion) -> Booleans:
    """Mark the entries whose value, slopes or inputs' errors are not all finite."""
    errors = np.concatenate([[], *(block.table["std_error"] for block in x.basis)])
    slopes = abs(x.jacobian)
    slopes.eliminate_zeros()
    return np.asarray(~np.isfinite(abs(x.value) + (slopes @ errors).reshape(x.shape)))


@np.errstate(all="ignore")
def table_of(x: Expansion) -> Records:
    """Return the error bar, status and other `TABLE` fields of a flat expansion."""
    parts, has_infinite_slope = finite_projections(x)
    table = combined(
        [(part, projection_table(part)) for part in parts], len(has_infinite_slope)
    )
    status, is_invalid = table["status"], ~np.isfinite(x.value)
    is_nonlinear = has_infinite_slope | x.is_nonlinear()
    status[is_nonlinear] = status[is_nonlinear] & ~_CONSTANT | Status.NONLINEAR.value
    status |= Status.ROUNDING.value * is_rounding(table["std_error"], x.value)
    is_invalid |= status & Status.NO_DATA.value > 0
    causes, gaps = (
        status[is_invalid] & _ALWAYS_INHERITED_FLAGS,
        status[is_invalid] & Status.GAPS.value,
    )
    status[is_invalid] = np.where(causes, causes, Status.NON_FINITE.value) | gaps
    for name in ("std_error", "tau_int", "ess", "n_required"):
        table[name][is_invalid | has_infinite_slope] = np.nan
    return table


@np.errstate(all="ignore")
def bias(x: Expansion) -> Numbers:
    """Estimate each entry's bias to second order, from its results at the probes.

    The probes (see `expansion.py`) come in opposite pairs, so the first order cancels
    in their mean.
    """
    return np.asarray((x.points[..., 1:] - x.points[..., :1]).mean(-1) / PROBE_SCALE**2)


def flag_bits(status: Numbers) -> Floats:
    """Unpack statuses into 0s and 1s of shape (entry, flag), in `Status` order."""
    return np.asarray(status[:, None] & np.array(list(Status)) > 0, float)


def _largest_of_inputs(slopes: Jacobian, column: Numbers) -> Numbers:
    """Return for each entry the largest value of `column` among its inputs."""
    return np.fmax.reduceat(column[slopes.indices], slopes.indptr[:-1])
