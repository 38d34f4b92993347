"""The error bar and the status of each entry of an expansion."""

import itertools
from collections.abc import Callable

import numpy as np

from xautocorr.checks import series
from xautocorr.checks.evidence import Check, decide, is_rounding
from xautocorr.checks.records import Records, as_records
from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.engine.workers import Result, ordered_map
from xautocorr.estimates.algebra.expansion import Expansion, Jacobian
from xautocorr.estimates.algebra.primaries import MARKS, REACH, TABLE
from xautocorr.estimates.errors.projections import Projection, projections, request_for
from xautocorr.inputs.warning import warn
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.status import Status

# Inputs carry an error, and pass on their flags, from this share of its square. One
# that is flagged may be off threefold, and would then double it.
_CARRIES = 0.1
# The share by which the probes may miss what the slopes predict. A square does at 2.6
# errors from its minimum, and a ratio at 6 from its pole.
_BENT = 0.5
# The rounding of a long calculation.
_ROUNDING = 1e-11
# Bins that are fitted at a time.
_BATCH = 2**18
# The flags that pass on however small their share, as no error bar makes up for them.
_DECISIVE = (
    Status.NO_DATA | Status.NOT_CONVERGED | Status.UNDETERMINED | Status.BAD_MODEL
).value
_SHORT, _CONSTANT = Status.TOO_SHORT.value, Status.CONSTANT.value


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
) -> Records:
    """The `TABLE` of values to which bins (value, replica, bin) add this much.

    `inherited` has the widening that the inputs got for transients, and any flags. The
    variance of the samples is `variance_ratio` times what the scrambled bins say.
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
    return as_records(decide(evidence), TABLE)


def own_table(projection: Projection) -> Records:
    """Return the `TABLE` of the error that one ensemble causes in each entry."""
    slopes, inputs = projection.slopes, projection.inputs
    # A multiple of one average keeps what all of its samples have shown.
    table: Records = inputs[slopes.indices[slopes.indptr[:-1]]]
    table["std_error"] *= np.abs(slopes.data[slopes.indptr[:-1]])
    mixed = np.flatnonzero(np.diff(slopes.indptr) > 1)
    n_samples = _most(slopes, inputs["n_samples"])

    def fill(rows: Integers) -> None:
        some = projection.some(rows)
        if projection.ensemble.is_external:
            table["std_error"][rows] = np.hypot.reduce(abs(some.series()[:, 0]), axis=1)
        else:
            bins = some.series(), some.series("scrambled")
            table[rows] = of_series(*bins, n_samples[rows], *_of_inputs(some))

    in_batches(fill, mixed, projection.members[0].excess[0].size)
    return table


@np.errstate(all="ignore")
def _of_inputs(projection: Projection) -> tuple[Check, Floats]:
    """The last two arguments of `of_series`, as means over the inputs by their shares.

    The bins cannot show what a cut transient has left, nor a faint one that the noise
    of other inputs hides. And they count uneven weights as variance, where `summary`
    counts them in tau_int.
    """
    inputs, slopes = projection.inputs, projection.slopes
    errors, naive = inputs["std_error"], np.zeros(len(inputs))
    at = np.unique(slopes.indices)
    scrambled = [member.scrambled[used] for member, used, _ in projection.by_member()]
    norms = [np.hypot.reduce(x.reshape(len(x), -1), axis=1) for x in scrambled]
    naive[at] = (np.concatenate(norms) / errors[at]) ** 2
    shares = abs(slopes).multiply(np.nan_to_num(errors)).tocsr()
    shares = shares.multiply(np.nan_to_num(1 / shares.sum(1), posinf=0)[:, None]).power(
        2
    )

    def ratio(above: Floats, below: Floats) -> Floats:
        sums = (shares @ np.nan_to_num(x, posinf=0) for x in (above, below))
        return np.asarray(np.nan_to_num(np.divide(*sums), nan=1.0, posinf=1.0))

    widening = ratio(np.ones(len(inputs)), 1 / inputs["transient_widening"])
    return Check(widening), ratio(inputs["ess"] / inputs["n_samples"], naive)


@np.errstate(all="ignore")
def combined(parts: list[tuple[Projection, Records]], size: int) -> Records:
    """The table of all entries, from the `own_table` of each ensemble."""
    table = np.zeros(size, TABLE)
    error, table["transient_widening"] = table["std_error"], 1.0
    for part, own in parts:
        error[part.rows] = np.hypot(error[part.rows], own["std_error"])
    sampled, naive, effective = np.zeros((3, size))
    # Of each flag: the shares of the ensembles that have it, and of the averages.
    shares = np.zeros((2, size, len(Status)))
    for part, own in parts:
        rows, inputs = part.rows, part.inputs
        share = np.nan_to_num((own["std_error"] / error[rows]) ** 2, nan=1.0)
        table["transient_widening"][rows] += share * (own["transient_widening"] - 1)
        shares[0, rows] += share[:, None] * _bits(own["status"])
        terms = abs(part.slopes).multiply(np.nan_to_num(inputs["std_error"])).tocsr()
        terms = terms.multiply(np.nan_to_num(1 / error[rows], posinf=0)[:, None])
        shares[1, rows] += terms.power(2) @ _bits(inputs["status"])
        is_short = inputs["status"] & _SHORT > 0
        inherited = _most(part.slopes, np.where(is_short, inputs["n_required"], 0))
        carried = shares[1, rows, 0] >= _CARRIES
        required = np.fmax(own["n_required"], inherited * carried)
        table["n_required"][rows] = np.fmax(table["n_required"][rows], required)
        flags = inputs["status"][part.slopes.indices]
        flags = flags if part.ensemble == MARKS else flags & _DECISIVE
        table["status"][rows] |= np.bitwise_or.reduceat(flags, part.slopes.indptr[:-1])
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
    flags = (shares.max(0) >= _CARRIES) @ np.array(list(Status), table["status"].dtype)
    table["status"] |= np.where(error == 0, _CONSTANT, flags & ~_CONSTANT)
    return table


def finite_projections(x: Expansion) -> tuple[list[Projection], Booleans]:
    """The `projections`, with 1 for a slope that is not finite; and which have such."""
    jacobian, steep = x.jacobian.copy(), np.zeros(x.value.size, bool)
    if (lost := ~np.isfinite(jacobian.data)).any():
        steep[jacobian.tocoo().row[lost]], jacobian.data[lost] = True, 1.0
    parts = list(projections(jacobian, x.basis))
    _warn_of_one_run_twice(parts)
    return parts, steep


def _warn_of_one_run_twice(parts: list[Projection]) -> None:
    """Unnamed ensembles that differ only in their replicas may well be one."""
    unnamed = [part for part in parts if part.ensemble.name == part.ensemble.chains]
    for a, b in itertools.combinations(unnamed, 2):
        names = a.ensemble.name, b.ensemble.name
        if names[0].split()[0] == names[1].split()[0] and np.isin(a.rows, b.rows).any():
            warn(
                f"the ensembles of {names[0]} and of {names[1]} count as independent. "
                "If they are one run, give both the same replica_dim; if not, name "
                "them with ensemble="
            )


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
    bent = steep | _is_nonlinear(x)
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


def _is_nonlinear(x: Expansion) -> Booleans:
    """It jumps, has a pole or turns round within the errors of its arguments."""
    predicted = x.predicted()
    missed = np.abs(x.points - x.points[:, :1] - predicted)
    missed, reach = (np.hypot.reduce(y, axis=1) for y in (missed, np.abs(predicted)))
    return np.asarray(~(missed <= _BENT * reach + _ROUNDING * np.abs(x.value)))


def _bits(status: Numbers) -> Floats:
    return np.asarray(status[:, None] & np.array(list(Status)) > 0, float)


def _most(slopes: Jacobian, column: Numbers) -> Numbers:
    """The largest of a column of the inputs, among those that each entry depends on."""
    return np.fmax.reduceat(column[slopes.indices], slopes.indptr[:-1])
