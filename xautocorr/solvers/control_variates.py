"""Reduce errors with controls: quantities of the same run whose exact value is zero.

The residual of a series, after regression on the controls, is analysed like any other
series.

Nothing here is chosen by looking at the estimates, and so the result is linear in them.
Otherwise the noise that ⟨E²⟩ and ⟨E⟩² share would no longer cancel in their difference.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from xautocorr.checks.evidence import Check, ramp, threshold
from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.estimates.algebra import primaries
from xautocorr.estimates.algebra.expansion import Expansion, chained, flattened
from xautocorr.estimates.algebra.origins import ECHOES, MARKS
from xautocorr.estimates.bundles import (
    Bundle,
    expansion_of,
    refuse_for_estimates,
    require_estimates,
)
from xautocorr.estimates.creation import estimate
from xautocorr.estimates.errors import error_bars
from xautocorr.estimates.errors.projections import Projection
from xautocorr.estimates.errors.same_run import projections
from xautocorr.formatting import listed
from xautocorr.inputs.containers import Data, Same
from xautocorr.inputs.plain.conversion import Plain, is_plain
from xautocorr.inputs.warning import warn
from xautocorr.results.advice import Cures, warn_if_flagged
from xautocorr.solvers.fold_regression import CANCELLED, RELATION, Regression, regress
from xautocorr.status import Status

# If the stated means are true, this is the chance that a run refutes one of them, and
# also the chance that a correction is flagged as too large.
_FALSE_ALARM_RATE = 1e-3
# A correction of more than this many of its standard errors counts as a possible bias.
# If the stated means are true, that widens one error bar in eighty.
_SUSPICIOUS = 2.5
# An estimate keeps the flags of its noise while this share of its variance is left.
_MOSTLY_LEFT = 0.5
# These flags describe an estimate's noise, and so vanish when the noise is removed.
_OF_NOISE = (
    Status.TOO_SHORT | Status.CONSTANT | Status.HEAVY_TAILS | Status.UPPER_LIMIT
).value
# An estimate that is out of equilibrium keeps these flags, even if a control follows
# its drift. A control does not pass them on, as its drift would show in the residual.
# Flags in neither group pass on from both estimates and controls.
_UNSETTLED = (Status.DRIFT | Status.REPLICAS_DISAGREE).value
OF_CONTROLS: Cures = {
    Status.BAD_MODEL: "correct the stated mean of the control, or drop it"
}


class _Controls(NamedTuple):
    """Real estimates whose exact value is zero, with their errors and names."""

    expansion: Expansion
    table: Records
    names: list[str]

    def take(self, rows: Integers) -> "_Controls":
        names = [self.names[row] for row in rows]
        return _Controls(self.expansion.take(rows), self.table[rows], names)

    def are_centred(self) -> Booleans:
        """Mark the controls that average to zero but for rounding.

        Their stated mean is the run's own average, so they would only hide noise.
        """
        return np.asarray(
            abs(self.expansion.value) < RELATION * self.table["std_error"]
        )


def control_variates(
    estimates: Same | Plain, *controls: Data | Plain, **options: Any
) -> Same:
    """Reduce the errors of estimates, using other estimates whose exact value is zero.

    The result is flagged `BAD_MODEL` if the run refutes that a control is zero, and a
    warning names that control. An estimate uses only the controls of its own run.

    Parameters
    ----------
    estimates
        Averages from `estimate`, or any functions of them.
    *controls
        Estimates over the same samples whose exact value is zero, such as the average
        temperature less that of the thermostat. A dimension that a control shares with
        an estimate is matched entry by entry. Its other dimensions, and the variables
        of a Dataset, are further controls.
    **options
        Plain samples, such as numpy arrays, may stand in place of estimates. They go
        through `estimate` with these keywords.

    Examples
    --------
    >>> x = xautocorr.models.ar1(0.8, 20_000, seed=0)
    >>> a = xr.Dataset({"x": x, "y": np.exp(x / 2)}).autocorr.estimate("step")
    >>> f"{a.y:s} {xautocorr.control_variates(a.y, a.x):s}"
    '1.141(13) 1.1326(30)'
    """
    given: list[Any] = [estimates, *controls]
    if not any(map(is_plain, given)):
        refuse_for_estimates("control_variates", options)
    averages, *zeros = (estimate(x, **options) if is_plain(x) else x for x in given)
    arrays = list(require_estimates(averages, "control_variates")[1].values())
    bundle = Bundle([averages])
    result: Same = bundle.filled(_controlled(bundle.flat, arrays, zeros))[0]
    return result


def _controlled(
    flat: Expansion, arrays: Sequence[xr.DataArray], controls: Sequence[Data]
) -> Expansion:
    """Correct `flat`, which holds the entries of `arrays`, and warn of any flags."""
    of_controls, control_rows = _flat_controls(controls)
    if len(centred := np.flatnonzero(of_controls.are_centred())):
        warn(
            f"left out {listed(of_controls.take(centred).names)}, whose stated mean is "
            "the run's own average; a control needs the exact mean"
        )
    units, parts = zip(*flat.parts(), strict=True)
    x, size = flattened(parts), flat.value.size
    is_usable = ~error_bars.lacks_error(x) & (x.spread() > 0)
    order, pieces = np.arange(len(parts) * size), [x]
    refuted: list[str] = []
    for used, entries in _matched(arrays, control_rows).items():
        rows = np.add.outer(size * np.arange(len(parts)), entries).ravel()
        rows, offset = rows[is_usable[rows]], sum(piece.value.size for piece in pieces)
        improved, names = _controlled_by_run(
            x.take(rows), of_controls.take(np.array(used))
        )
        if improved is not None:
            order[rows] = offset + np.arange(len(rows))
            pieces.append(improved)
            refuted += names
    if len(pieces) == 1:
        warn(
            "no control varies with the run of these estimates, so none was used; "
            "estimate both from the same samples, as in one Dataset"
        )
    if refuted:
        warn(
            f"the run refutes the stated mean of {listed([*dict.fromkeys(refuted)])}; "
            "check that it is exact, or leave that control out"
        )
    all_pieces = flattened(pieces)
    new_blocks = set(all_pieces.basis) - {*x.basis, *of_controls.expansion.basis}
    warn_if_flagged((block.table["status"] for block in new_blocks), cures=OF_CONTROLS)
    terms = [
        *zip(units, map(all_pieces.take, order.reshape(len(units), size)), strict=True)
    ]
    points = np.sum([unit * part.points for unit, part in terms], axis=0)
    return chained(points, terms)


def _flat_controls(controls: Sequence[Data]) -> tuple[_Controls, list[xr.DataArray]]:
    """Flatten all controls into real numbers, and return their labelled row numbers.

    A complex control gives one control for each of its two parts.
    """
    if not controls:
        raise TypeError("control_variates needs at least one control")
    parts, rows = [], []
    names: list[str] = []
    for number, control in enumerate(controls, 1):
        for key, array in require_estimates(control, "control_variates")[1].items():
            name = f"control {number}" if key.name is None else key.path
            labels = [[f"{d}={x}" for x in array[d].values] for d in array.dims]
            for _, part in expansion_of(array).parts():
                parts.append(part)
                rows.append(array.copy(data=len(names) + part.rows))
                names += [
                    " ".join(
                        [name, *(x[k] for x, k in zip(labels, index, strict=True))]
                    )
                    for index in np.ndindex(array.shape)
                ]
    expansion = flattened(parts)
    return _Controls(expansion, error_bars.table_of(expansion), names), rows


def _matched(
    arrays: Sequence[xr.DataArray], control_rows: Sequence[xr.DataArray]
) -> dict[tuple[int, ...], list[int]]:
    """Group the entries of all estimates by the rows of the controls that they use."""
    groups: dict[tuple[int, ...], list[int]] = {}
    start = 0
    for array in arrays:
        columns = []
        for rows in control_rows:
            labelled = {*array.dims} & {*array.indexes} & {*rows.indexes}
            try:
                rows = rows.sel({dim: array[dim].values for dim in labelled})
                xr.align(array, rows, join="exact", copy=False)
            except (KeyError, ValueError):
                raise ValueError(
                    "a control lacks some labels of a dimension that it shares with "
                    "the estimates; select those that both have, or rename it"
                ) from None
            further = {d: n for d, n in rows.sizes.items() if d not in array.dims}
            spread_out = rows.variable.set_dims({**array.sizes, **further}).values
            columns.append(spread_out.reshape(array.size, math.prod(further.values())))
        for entry, used in enumerate(np.hstack(columns).tolist(), start):
            groups.setdefault(tuple(used), []).append(entry)
        start += array.size
    return groups


def _controlled_by_run(
    x: Expansion, controls: _Controls
) -> tuple[Expansion | None, list[str]]:
    """Correct flat estimates run by run, and name the refuted controls.

    The estimates are None if no run has both an estimate and a control.
    """
    is_usable = (controls.table["std_error"] > 0) & ~controls.are_centred()
    controls = controls.take(np.flatnonzero(is_usable))
    size, both = x.value.size, flattened([x, controls.expansion])
    improved, refuted = None, []
    for part in _shared_runs(both, size):
        rows, used = part.rows[part.rows < size], part.rows[part.rows >= size] - size
        of_run = controls.take(used)
        new, regression, names = _new_averages(part, of_run)
        refuted += names

        # The new averages replace the linear terms. The nonlinear part of the probes
        # stays.
        in_run = [np.full(len(block), block in part.members) for block in both.basis]
        slopes = both.jacobian[rows].multiply(np.concatenate(in_run)).tocsr()
        old = Expansion(x.points[rows], slopes, both.basis)
        zero = of_run.expansion
        bend = zero.points - zero.points[:, :1] - zero.predicted()
        change = new.points - old.predicted() - regression.coefficients @ bend
        place = sparse.eye_array(size, format="csc")[:, rows]
        improved = improved or x
        improved = chained(
            improved.points + place @ change,
            [(1.0, improved), (-place, old), (place, new)],
        )
    if improved is None:
        return None, refuted
    # An estimate that the controls determine has nothing but rounding in its probes.
    is_exact = np.ptp(improved.points, 1) <= CANCELLED * x.spread()
    points = np.where(is_exact[:, None], improved.points[:, :1], improved.points)
    return replace(improved, points=points), refuted


def _shared_runs(both: Expansion, size: int) -> Iterator[Projection]:
    """Yield the projection of each run that affects both an estimate and a control.

    The first `size` entries of `both` are the estimates, and the rest are the controls.
    """
    parts = list(projections(both.jacobian, both.basis, together=True))
    n_sources = np.zeros(both.value.size, int)
    for part in parts:
        n_sources[part.rows] += part.ensemble not in (MARKS, ECHOES)
    for part in parts:
        if part.ensemble.is_external or not part.rows[0] < size <= part.rows[-1]:
            continue
        if (
            part.stretch
            or part.alignment.summed
            or part.alignment.by_label
            or any(x.coverage.n_replicas != part.shape[0] for x in part.members)
        ):
            raise ValueError(
                "the estimates and their controls must cover the same steps and "
                "replicas; cut them alike, or estimate them in one Dataset"
            )
        if (n_sources[part.rows[part.rows >= size]] > 1).any():
            raise ValueError(
                "a control must come from one run alone, and its stated mean must be a "
                "plain number"
            )
        yield part


@np.errstate(all="ignore")
def _new_averages(
    part: Projection, controls: _Controls
) -> tuple[Expansion, Regression, list[str]]:
    """Make new primaries from the residuals of the estimates after the regression.

    The controls are the last rows of `part`. The values of the new primaries are the
    changes of the estimates. Also returns the regression and the names of the refuted
    controls.
    """
    zeros, n_estimates = controls.expansion.value, len(part.rows) - len(controls.names)
    regression, coverage = regress(part, zeros), part.coverage
    label_bins = None
    if not all(member.coverage.clock for member in part.members):
        coverage = replace(coverage, clock=None)
    elif any(member.label_bins for member in part.members):
        on_labels = part._replace(alignment=part.alignment._replace(by_label=True))
        label_bins = regress(on_labels, zeros).bins

    of_estimates = part.take(slice(n_estimates))._replace(rows=np.arange(n_estimates))
    plain = error_bars.projection_table(of_estimates)
    plain = error_bars.combined([(of_estimates, plain)], n_estimates)
    n_samples = np.fmax(plain["n_samples"], 1)
    _, _, excess, scrambled = regression.bins
    removed = (
        of_estimates.series() - excess,
        of_estimates.series("scrambled") - scrambled,
    )
    table = _judged(excess, scrambled, n_samples)

    # The bins cannot show all that the samples have shown. So an estimate keeps its
    # flags, and its allowance for a transient, as far as its noise is left.
    error = _without_transient(table)
    share_left = np.nan_to_num(error / _without_transient(plain)) ** 2
    widening = 1 + (plain["transient_widening"] - 1) * np.fmin(
        share_left / _MOSTLY_LEFT, 1
    )
    is_left = share_left >= _MOSTLY_LEFT
    table["status"] |= plain["status"] & np.where(is_left, -1, ~_OF_NOISE)
    of_controls = np.bitwise_or.reduce(controls.table["status"])
    table["status"] |= of_controls & ~(_OF_NOISE | _UNSETTLED)
    table["n_required"] = np.fmax(table["n_required"], plain["n_required"] * is_left)

    # Controls that pass one by one may still fail in the combination that is used.
    is_refuted = (
        abs(zeros)
        > threshold(_FALSE_ALARM_RATE, len(zeros)) * controls.table["std_error"]
    )
    shift = abs(regression.correction) / _judged(*removed, n_samples)["std_error"]
    limit = threshold(_FALSE_ALARM_RATE, 1)
    is_moved = shift > limit
    table["status"][is_moved | is_refuted.any()] |= Status.BAD_MODEL.value
    if not is_refuted.any():
        is_refuted[abs(regression.coefficients * zeros)[is_moved].argmax(1)] = True

    # A suspiciously large correction may be a bias. It is stored as a widening for a
    # transient, so that it passes on to whatever is calculated from the result.
    bias = ramp(shift, (_SUSPICIOUS, limit)) * regression.correction
    widening += np.nan_to_num(bias / error, posinf=0, neginf=0) ** 2
    growth = np.fmax(widening / table["transient_widening"], 1)
    table["std_error"] *= np.sqrt(growth)
    table["ess"] /= growth
    table["transient_widening"] *= growth

    ensemble = part.members[0].ensemble
    block = primaries.of_bins(ensemble, coverage, table, regression.bins, label_bins)
    names = [controls.names[k] for k in np.flatnonzero(is_refuted)]
    return Expansion.of_primaries(-regression.correction, block), regression, names


def _judged(excess: Floats, scrambled: Floats, n_samples: Integers) -> Records:
    """Return the error bar and the status of each series (series, replica, bin)."""

    def judge(rows: Integers) -> Records:
        return error_bars.of_series(
            excess[rows], scrambled[rows], n_samples[rows], Check()
        )

    rows = np.arange(len(excess))
    return np.concatenate(error_bars.in_batches(judge, rows, excess[0].size))


def _without_transient(table: Records) -> Floats:
    """Return the error bars without their allowance for a transient."""
    return np.asarray(table["std_error"] / np.sqrt(table["transient_widening"]))
