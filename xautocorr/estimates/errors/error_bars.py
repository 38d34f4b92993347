"""The error bar and the status of each entry of an expansion."""

import itertools
from collections.abc import Callable

import numpy as np

from xautocorr.core.checks.verdict import MIN_VALID, is_rounding
from xautocorr.core.compiled import Booleans, Floats, Integers
from xautocorr.core.curves.curve import MIN_ESS
from xautocorr.core.estimates.bin_sums import Numbers
from xautocorr.core.estimates.expansion import Expansion, Jacobian
from xautocorr.core.estimates.primaries import MARKS, REACH, TABLE
from xautocorr.core.records import Records
from xautocorr.core.status import Status
from xautocorr.engine.workers import Result, ordered_map
from xautocorr.estimates.errors.projections import Projection, fitted, projections
from xautocorr.inputs.warning import warn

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
    """On threads, for rows that have this many bins each."""
    size = max(_BATCH // n_bins, 1)
    batches = [rows[i : i + size] for i in range(0, len(rows), size)]
    return list(ordered_map(function, batches))


def of_series(excess: Numbers, scrambled: Numbers, n_samples: Numbers) -> Records:
    """The `TABLE` of values to which bins (value, replica, bin) add this much."""
    size = np.abs(excess).max((1, 2), keepdims=True, initial=0.0)
    size[size == 0] = 1.0
    found, table = fitted(excess / size), np.zeros(len(excess), TABLE)
    n_bins, varies = found["n_samples"], excess.any((1, 2))
    with np.errstate(all="ignore"):
        naive = (np.abs(scrambled / size) ** 2).sum((1, 2))
        inside = (n_bins - 1) * found["variance"] / naive
        missed = _missed(found, inside, n_samples / n_bins)
        tau_int = inside * found["tau_int"] * missed
        widening = n_bins / (found["ess"] * found["tau_int"])
        table["ess"] = n_samples / (tau_int * widening)
        # Bins that are empty or have no weight bridge gaps, but are no samples.
        needed = np.fmax(MIN_ESS * found["tau_int"], MIN_VALID)
        shortfall = needed / np.count_nonzero(excess, axis=(1, 2)) * varies
        too_short = (found["status"] & _SHORT > 0) | (shortfall > 1)
        longer = np.fmax(found["n_required"] / n_bins, shortfall) * too_short
        required = np.fmax(np.fmax(MIN_ESS * tau_int, MIN_VALID), longer * n_samples)
    table["std_error"] = n_bins * found["std_error"] * np.sqrt(missed) * size[:, 0, 0]
    table["tau_int"], table["n_samples"] = tau_int, n_samples
    table["n_required"] = np.ceil(required)
    # The spectrum of the bins is not shown, so only a curve that still falls counts.
    poor = Status.POOR_FIT.value * (found["status"] & _SHORT == 0)
    table["status"] = found["status"] & ~poor | _SHORT * too_short
    table["std_error"][~varies], table["status"][~varies] = 0.0, _CONSTANT
    return table


def _missed(found: Records, inside: Floats, bin_size: Floats) -> Floats:
    """The factor on tau_int for a correlation between bins that is too weak to fit.

    If the samples in a bin of M have the naive tau_int τ, a single decay leaves the
    bins one of 1 + (τ − 1/τ)/2M, and several decays leave more. That counts as far
    as the fit's interval allows.
    """
    least = 1 + (inside - 1 / inside) / (2 * bin_size)
    tau_int, upper = found["tau_int"], found["tau_int_upper"]
    return np.asarray(
        np.fmax(np.minimum(least / np.fmax(tau_int, 1), upper / tau_int), 1)
    )


def own_table(projection: Projection) -> Records:
    """That of the part of each entry which one ensemble causes, by itself."""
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
            table[rows] = of_series(
                some.series(), some.series("scrambled"), n_samples[rows]
            )

    in_batches(fill, mixed, projection.members[0].excess[0].size)
    return table


@np.errstate(all="ignore")
def combined(parts: list[tuple[Projection, Records]], size: int) -> Records:
    """The table of all entries, from the `own_table` of each ensemble."""
    table = np.zeros(size, TABLE)
    error = table["std_error"]
    for part, own in parts:
        error[part.rows] = np.hypot(error[part.rows], own["std_error"])
    sampled, naive, effective = np.zeros((3, size))
    # Of each flag: the shares of the ensembles that have it, and of the averages.
    shares = np.zeros((2, size, len(Status)))
    for part, own in parts:
        rows, inputs = part.rows, part.inputs
        share = np.nan_to_num((own["std_error"] / error[rows]) ** 2, nan=1.0)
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
    causes = status[spoilt] & _DECISIVE
    status[spoilt] = np.where(causes, causes, Status.NON_FINITE.value)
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
