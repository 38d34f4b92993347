"""Reduce errors with controls: quantities of the same run whose exact value is zero.

A control is usually an average less its *stated mean*, the exact value that the user
claims for it. The bins of each estimate are regressed on those of the controls. The
*correction* is coefficients × measured controls, and is subtracted from the estimate.
The residual series gives the new error, and is analysed like any other series.

The estimates have no influence on which controls are used, or on how much
`fold_regression.py` smooths the bins. So the result is linear in the estimates.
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
from xautocorr.solvers.fold_regression import (
    EXACT_RELATION_RATIO,
    EXACT_RESIDUAL_RATIO,
    Regression,
    regress,
)
from xautocorr.status import Status

# If the stated means are true, this is the chance that a run refutes one of them, and
# also the chance that a correction is flagged as too large.
_FALSE_ALARM_RATE = 1e-3
# A correction of more than this many of its own standard errors may be a bias from a
# wrong stated mean, and widens the error bar. If the stated means are true, that
# happens to one error bar in eighty.
_SUSPICIOUS_CORRECTION_SIGMAS = 2.5
# A corrected estimate keeps its `_NOISE_FLAGS` if at least this fraction of its squared
# error is left.
_MIN_VARIANCE_LEFT = 0.5
# These flags describe an estimate's noise, and so vanish when the noise is removed.
_NOISE_FLAGS = (
    Status.TOO_SHORT | Status.CONSTANT | Status.HEAVY_TAILS | Status.UPPER_LIMIT
).value
# A corrected estimate always keeps these flags, even if subtracting a control that
# drifts in the same way has removed the drift. It does not inherit them from a control,
# since any drift that the control adds shows in the residual series. Any flag that is
# neither here nor in `_NOISE_FLAGS` is inherited from both the estimate and the
# controls.
_EQUILIBRIUM_FLAGS = (Status.DRIFT | Status.REPLICAS_DISAGREE).value
# This advice replaces the usual one for `BAD_MODEL`, which speaks of fits.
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
            abs(self.expansion.value) < EXACT_RELATION_RATIO * self.table["std_error"]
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
    arguments: list[Any] = [estimates, *controls]
    if not any(map(is_plain, arguments)):
        refuse_for_estimates("control_variates", options)
    averages, *control_estimates = (
        estimate(x, **options) if is_plain(x) else x for x in arguments
    )
    arrays = list(require_estimates(averages, "control_variates")[1].values())
    bundle = Bundle([averages])
    result: Same = bundle.filled(_controlled(bundle.flat, arrays, control_estimates))[0]
    return result


def _controlled(
    flat: Expansion, arrays: Sequence[xr.DataArray], controls: Sequence[Data]
) -> Expansion:
    """Correct `flat`, which holds the entries of `arrays`, and warn of any flags."""
    all_controls, control_rows = _flat_controls(controls)
    if len(centred_rows := np.flatnonzero(all_controls.are_centred())):
        warn(
            f"left out {listed(all_controls.take(centred_rows).names)}, whose stated "
            "mean is the run's own average; a control needs the exact mean"
        )
    units, parts = zip(*flat.parts(), strict=True)
    x, size = flattened(parts), flat.value.size
    is_usable = ~error_bars.lacks_error(x) & (x.spread() > 0)
    # `pieces` collects x and then each group of corrected entries. `final_rows` says
    # where the final version of each entry lies in their concatenation.
    final_rows, pieces = np.arange(len(parts) * size), [x]
    refuted_names: list[str] = []
    for used_controls, entries in _entries_by_controls(arrays, control_rows).items():
        rows = np.add.outer(size * np.arange(len(parts)), entries).ravel()
        rows, offset = rows[is_usable[rows]], sum(piece.value.size for piece in pieces)
        corrected, names = _controlled_by_run(
            x.take(rows), all_controls.take(np.array(used_controls))
        )
        if corrected is not None:
            final_rows[rows] = offset + np.arange(len(rows))
            pieces.append(corrected)
            refuted_names += names
    if len(pieces) == 1:
        warn(
            "no control varies with the run of these estimates, so none was used; "
            "estimate both from the same samples, as in one Dataset"
        )
    if refuted_names:
        warn(
            "the run refutes the stated mean of "
            f"{listed([*dict.fromkeys(refuted_names)])}; check that it is exact, or "
            "leave that control out"
        )
    all_pieces = flattened(pieces)
    new_blocks = set(all_pieces.basis) - {*x.basis, *all_controls.expansion.basis}
    warn_if_flagged((block.table["status"] for block in new_blocks), cures=OF_CONTROLS)
    terms = [
        *zip(
            units,
            map(all_pieces.take, final_rows.reshape(len(units), size)),
            strict=True,
        )
    ]
    points = np.sum([unit * part.points for unit, part in terms], axis=0)
    return chained(points, terms)


def _flat_controls(controls: Sequence[Data]) -> tuple[_Controls, list[xr.DataArray]]:
    """Join all controls in one flat array of real estimates.

    Also returns a DataArray for each control, with the control's labels, whose values
    are the *rows*: the indices of its entries in the flat array. A complex control
    counts as two, for its real and imaginary parts.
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


def _entries_by_controls(
    arrays: Sequence[xr.DataArray], control_rows: Sequence[xr.DataArray]
) -> dict[tuple[int, ...], list[int]]:
    """Group the entries of all estimates by the controls that apply to them.

    The result maps a tuple of indices of controls to the flat indices of the entries.
    """
    groups: dict[tuple[int, ...], list[int]] = {}
    start = 0
    for array in arrays:
        columns = []
        for rows in control_rows:
            shared_dims = {*array.dims} & {*array.indexes} & {*rows.indexes}
            try:
                rows = rows.sel({dim: array[dim].values for dim in shared_dims})
                xr.align(array, rows, join="exact", copy=False)
            except (KeyError, ValueError):
                raise ValueError(
                    "a control lacks some labels of a dimension that it shares with "
                    "the estimates; select those that both have, or rename it"
                ) from None
            extra_sizes = {d: n for d, n in rows.sizes.items() if d not in array.dims}
            broadcast_rows = rows.variable.set_dims(
                {**array.sizes, **extra_sizes}
            ).values
            columns.append(
                broadcast_rows.reshape(array.size, math.prod(extra_sizes.values()))
            )
        for entry, used_controls in enumerate(np.hstack(columns).tolist(), start):
            groups.setdefault(tuple(used_controls), []).append(entry)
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
    n_estimates, joined = (x.value.size, flattened([x, controls.expansion]))
    corrected, refuted_names = None, []
    for part in _shared_runs(joined, n_estimates):
        rows, control_rows = (
            part.rows[part.rows < n_estimates],
            part.rows[part.rows >= n_estimates] - n_estimates,
        )
        run_controls = controls.take(control_rows)
        residual_term, regression, names = _new_averages(part, run_controls)
        refuted_names += names

        # Replace each estimate's linear dependence on this run by the new average of
        # its residual. At the probes (see `expansion.py`), the estimate keeps its
        # nonlinear part, less the coefficients times the nonlinear part of the
        # controls.
        is_in_run = [
            np.full(len(block), block in part.members) for block in joined.basis
        ]
        slopes = joined.jacobian[rows].multiply(np.concatenate(is_in_run)).tocsr()
        linear_term = Expansion(x.points[rows], slopes, joined.basis)
        control_expansion = run_controls.expansion
        nonlinear_part = (
            control_expansion.points
            - control_expansion.points[:, :1]
            - control_expansion.predicted()
        )
        change = (
            residual_term.points
            - linear_term.predicted()
            - regression.coefficients @ nonlinear_part
        )
        embedding = sparse.eye_array(n_estimates, format="csc")[:, rows]
        corrected = corrected or x
        corrected = chained(
            corrected.points + embedding @ change,
            [(1.0, corrected), (-embedding, linear_term), (embedding, residual_term)],
        )
    if corrected is None:
        return None, refuted_names
    # If the controls explain an estimate entirely, its probes differ only by rounding.
    # Set them to its value, so that it does not look nonlinear.
    is_exact = np.ptp(corrected.points, 1) <= EXACT_RESIDUAL_RATIO * x.spread()
    points = np.where(is_exact[:, None], corrected.points[:, :1], corrected.points)
    return replace(corrected, points=points), refuted_names


def _shared_runs(joined: Expansion, n_estimates: int) -> Iterator[Projection]:
    """Yield the projection of each run that affects both an estimate and a control.

    The first `n_estimates` entries of `joined` are the estimates, and the rest are the
    controls.
    """
    parts = list(projections(joined.jacobian, joined.basis, for_covariance=True))
    n_sources = np.zeros(joined.value.size, int)
    for part in parts:
        n_sources[part.rows] += part.ensemble not in (MARKS, ECHOES)
    for part in parts:
        if part.ensemble.is_external or not part.rows[0] < n_estimates <= part.rows[-1]:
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
        if (n_sources[part.rows[part.rows >= n_estimates]] > 1).any():
            raise ValueError(
                "a control must come from one run alone, and its stated mean must be a "
                "plain number"
            )
        yield part


@np.errstate(all="ignore")
def _new_averages(
    part: Projection, controls: _Controls
) -> tuple[Expansion, Regression, list[str]]:
    """Regress the estimates on the controls, and make averages of the residuals.

    The entries of `part` are the estimates, followed by the controls. Each new average
    has the value −correction, and the bins of the residual. Also returns the regression
    and the names of the refuted controls.
    """
    control_values, n_estimates = (
        controls.expansion.value,
        len(part.rows) - len(controls.names),
    )
    regression, coverage = regress(part, control_values), part.coverage
    label_bins = None
    if not all(member.coverage.clock for member in part.members):
        coverage = replace(coverage, clock=None)
    elif any(member.label_bins for member in part.members):
        part_by_label = part._replace(alignment=part.alignment._replace(by_label=True))
        label_bins = regress(part_by_label, control_values).bins

    estimates_part = part.take(slice(n_estimates))._replace(rows=np.arange(n_estimates))
    old_table = error_bars.projection_table(estimates_part)
    old_table = error_bars.combined([(estimates_part, old_table)], n_estimates)
    n_samples = np.fmax(old_table["n_samples"], 1)
    _, _, excess, scrambled = regression.bins
    explained_bins = (
        estimates_part.series() - excess,
        estimates_part.series("scrambled") - scrambled,
    )
    table = _error_table(excess, scrambled, n_samples)

    # The residual is known only in bins, which hide some faults that the single samples
    # showed. So an estimate keeps its flags, and its widening for a transient, to the
    # extent that its variance is left.
    error = _error_without_transient(table)
    share_left = np.nan_to_num(error / _error_without_transient(old_table)) ** 2
    widening = 1 + (old_table["transient_widening"] - 1) * np.fmin(
        share_left / _MIN_VARIANCE_LEFT, 1
    )
    keeps_noise_flags = share_left >= _MIN_VARIANCE_LEFT
    table["status"] |= old_table["status"] & np.where(
        keeps_noise_flags, -1, ~_NOISE_FLAGS
    )
    control_flags = np.bitwise_or.reduce(controls.table["status"])
    table["status"] |= control_flags & ~(_NOISE_FLAGS | _EQUILIBRIUM_FLAGS)
    table["n_required"] = np.fmax(
        table["n_required"], old_table["n_required"] * keeps_noise_flags
    )

    # Test each control against zero, and also each correction, since controls that pass
    # one by one may fail in combination. If only a correction fails, the control that
    # adds most to it is named.
    is_refuted = (
        abs(control_values)
        > threshold(_FALSE_ALARM_RATE, len(control_values))
        * controls.table["std_error"]
    )
    z_score = (
        abs(regression.correction)
        / _error_table(*explained_bins, n_samples)["std_error"]
    )
    limit = threshold(_FALSE_ALARM_RATE, 1)
    is_too_large = z_score > limit
    table["status"][is_too_large | is_refuted.any()] |= Status.BAD_MODEL.value
    if not is_refuted.any():
        is_refuted[
            abs(regression.coefficients * control_values)[is_too_large].argmax(1)
        ] = True

    # A suspiciously large correction may be a bias, so it is phased into the error. It
    # is recorded in `transient_widening`, because whatever is calculated from the
    # result inherits that field.
    bias = ramp(z_score, (_SUSPICIOUS_CORRECTION_SIGMAS, limit)) * regression.correction
    widening += np.nan_to_num(bias / error, posinf=0, neginf=0) ** 2
    growth = np.fmax(widening / table["transient_widening"], 1)
    table["std_error"] *= np.sqrt(growth)
    table["ess"] /= growth
    table["transient_widening"] *= growth

    ensemble = part.members[0].ensemble
    block = primaries.of_bins(ensemble, coverage, table, regression.bins, label_bins)
    names = [controls.names[k] for k in np.flatnonzero(is_refuted)]
    return Expansion.of_primaries(-regression.correction, block), regression, names


def _error_table(excess: Floats, scrambled: Floats, n_samples: Integers) -> Records:
    """Return the error bar and the status of each series (series, replica, bin)."""

    def analyse(rows: Integers) -> Records:
        return error_bars.of_series(
            excess[rows], scrambled[rows], n_samples[rows], Check()
        )

    rows = np.arange(len(excess))
    return np.concatenate(error_bars.in_batches(analyse, rows, excess[0].size))


def _error_without_transient(table: Records) -> Floats:
    """Return the error bars without their allowance for a transient."""
    return np.asarray(table["std_error"] / np.sqrt(table["transient_widening"]))
