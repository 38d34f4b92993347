"""Solve one least-squares fit, and find how its minimum moves with the data.

The *observed numbers* are the data points, the priors and any x with errors. A *probe*
is a set of such numbers that another run might have given, and the axis `point` runs
over the actual values and then the probes. To *whiten* residuals is to multiply them by
the matrix from `Weights.whitening`, after which χ² is their sum of squares.
"""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from xautocorr.compiling.compiled import Floats
from xautocorr.solvers.chi_squared import p_value
from xautocorr.solvers.derivatives import RELATIVE_STEP, Curve, Slopes
from xautocorr.solvers.fit_weights import Weights
from xautocorr.status import Status

# A fit has converged if one more Gauss-Newton step would move the parameters by less
# than this many standard errors.
_MAX_REMAINING_STEP = 0.01
# A fit is `UNDETERMINED` if its Jacobian, with normalised columns, has a singular value
# below this fraction of the largest. Numerical derivatives cannot tell so small a value
# from zero.
_MIN_SINGULAR_VALUE_RATIO = 1e-8
# The step of a second derivative is this many standard errors of the parameters.
_HESSIAN_STEP = 0.05
# The parameters at the probes come from an expansion to second order. If the second
# order exceeds this fraction of the first, each probe is fitted afresh instead.
_MAX_SECOND_ORDER_RATIO = 0.25
# A fit with a smaller p-value than this is flagged `BAD_MODEL`.
_MIN_P_VALUE = 1e-3


class Solution(NamedTuple):
    points: Floats
    """The parameters at the data and at each probe, of shape (parameter, point)."""
    slopes: Floats
    """The parameters' derivatives, of shape (parameter, observed number)."""
    status: Status
    chi2: float = np.nan
    chi2_expected: float = np.nan
    p_value: float = np.nan
    overfit: float = 0.0
    """The fraction by which noisy weights lower χ²; see `Weights.overfit`."""


def solve(
    curve: Curve, observed: Floats, weights: Weights, start: Floats, bounds: Floats
) -> Solution:
    """Fit `curve(parameters)` to the observed numbers, within bounds (2, unknown).

    `observed` has the shape (number, point), for each number's value and its probes.
    """
    solution = _solve_from(start, curve, observed, weights, bounds)
    if solution.status and weights.assumed_covariance.ndim == 2:
        # Correlations make the valley of χ² narrow and easy to miss. So retry from the
        # minimum of an uncorrelated fit.
        uncorrelated = weights.uncorrelated()
        start = _solve_from(start, curve, observed, uncorrelated, bounds).points[:, 0]
        retry = _solve_from(start, curve, observed, weights, bounds)
        solution = (
            solution if np.isnan(retry.chi2) or solution.chi2 < retry.chi2 else retry
        )
    return solution


@np.errstate(all="ignore")
def _solve_from(
    start: Floats, curve: Curve, observed: Floats, weights: Weights, bounds: Floats
) -> Solution:
    value, n_unknowns = observed[:, 0], len(start)
    no_solution = (
        np.full((n_unknowns, observed.shape[1]), np.nan),
        np.zeros((n_unknowns, len(value))),
    )
    if len(value) < n_unknowns:
        return Solution(*no_solution, Status.UNDETERMINED)
    whitening = weights.whitening()
    try:
        best_parameters, jacobian = _minimum(curve, value, whitening, start, bounds)
        column_norms = np.hypot.reduce(jacobian, axis=0).clip(np.finfo(float).tiny)
        tangents, singular_values, right_vectors = np.linalg.svd(
            jacobian / column_norms, full_matrices=False
        )
    except (ArithmeticError, ValueError):
        return Solution(*no_solution, Status.NOT_CONVERGED)

    is_determined = singular_values > _MIN_SINGULAR_VALUE_RATIO * singular_values[0]
    # The columns of `tangents` are orthonormal directions in which the whitened curve
    # can move. Changing the parameters by a column of `unit_steps`, which is one
    # standard error, moves the curve by the same column of `tangents`.
    tangents, unit_steps = (
        tangents[:, is_determined],
        right_vectors[is_determined].T
        / singular_values[is_determined]
        / column_norms[:, None],
    )
    best_curve = curve(best_parameters)

    def whitened_change(shift: Floats) -> Floats:
        try:
            return np.asarray(whitening @ (curve(best_parameters + shift) - best_curve))
        except (ArithmeticError, ValueError):
            return np.full(len(value), np.nan)

    residual = whitening @ (value - best_curve)
    # This is the Hessian of χ²/2 in the coordinates of `unit_steps`. The identity is
    # its Gauss-Newton part.
    hessian = np.eye(is_determined.sum()) - _curvature(
        lambda shift: residual @ whitened_change(shift), unit_steps
    )
    is_minimum = np.isfinite(hessian).all() and (np.linalg.eigvalsh(hessian) > 0).all()
    is_minimum &= np.linalg.norm(tangents.T @ residual) < _MAX_REMAINING_STEP
    slopes = (
        unit_steps
        @ (np.linalg.solve(hessian, tangents.T) if is_minimum else tangents.T)
        @ whitening
    )

    # Find the parameters at each probe to second order: take the linear shift, and
    # correct it for the curvature of the model by one Gauss-Newton step.
    shifts = slopes @ (observed - value[:, None])
    nonlinear_change = (
        np.transpose([*map(whitened_change, shifts.T)]) - jacobian @ shifts
    )
    correction = unit_steps @ tangents.T @ nonlinear_change
    points = best_parameters[:, None] + shifts - correction
    # If the valley of χ² curves strongly, each probe needs a fit of its own.
    order_norms = np.hypot.reduce([correction, shifts], axis=-1)
    if (
        is_minimum
        and is_determined.all()
        and not (order_norms[0] <= _MAX_SECOND_ORDER_RATIO * order_norms[1]).all()
    ):
        for probe in range(1, observed.shape[1]):
            points[:, probe] = np.nan
            with contextlib.suppress(ArithmeticError, ValueError):
                points[:, probe] = _minimum(
                    curve, observed[:, probe], whitening, best_parameters, bounds
                )[0]

    chi2, chi2_expected, fit_p_value, overfit = (
        float(residual @ residual),
        0.0,
        np.nan,
        0.0,
    )
    if len(value) > is_determined.sum():
        eigenvalues = weights.residual_eigenvalues(whitening, tangents)
        overfit = weights.overfit(eigenvalues.sum())
        eigenvalues /= 1 - overfit
        chi2_expected, fit_p_value = eigenvalues.sum(), p_value(chi2, eigenvalues)
    status = Status.BAD_MODEL if fit_p_value < _MIN_P_VALUE else Status(0)
    status = status if is_minimum else Status.NOT_CONVERGED
    status = status if is_determined.all() else Status.UNDETERMINED
    points = points.clip(*bounds[..., None])
    return Solution(points, slopes, status, chi2, chi2_expected, fit_p_value, overfit)


def _minimum(
    curve: Curve, value: Floats, whitening: Any, start: Floats, bounds: Floats
) -> tuple[Floats, Floats]:
    """Return the best parameters, and the Jacobian of the whitened curve there."""
    slopes = Slopes(curve, whitening, value, start, bounds)
    last_curve: dict[bytes, Floats] = {}
    if not start.all():
        slopes.at(start, curve(start))
    # The optimiser's tolerances suit parameters of order 1, so each is divided by the
    # size of its start. For a start of zero, the scale comes from the step that
    # `Slopes` has just adapted.
    scale = np.where(start == 0, slopes.steps / RELATIVE_STEP, abs(start))
    lower, upper = bounds / scale

    def residuals(scaled: Floats) -> Floats:
        last_curve.clear()
        last_curve[scaled.tobytes()] = curve_values = curve(scaled * scale)
        return np.asarray(whitening @ (curve_values - value))

    def jacobian(scaled: Floats) -> Floats:
        curve_values = last_curve.get(scaled.tobytes())
        curve_values = curve(scaled * scale) if curve_values is None else curve_values
        return slopes.at(scaled * scale, curve_values) * scale

    result = optimize.least_squares(
        residuals,
        start / scale,
        jacobian,
        (lower, upper),
        "lm" if np.isinf(bounds).all() else "trf",
        ftol=1e-10,
        xtol=1e-14,
        gtol=1e-12,
        x_scale="jac",
        max_nfev=500 * len(start),
    )
    return (result.x * scale).clip(*bounds), np.asarray(result.jac) / scale


def _curvature(function: Callable[[Floats], Any], unit_steps: Floats) -> Floats:
    """Return the Hessian at 0 in the basis `unit_steps`, given function(0) = 0."""
    steps = _HESSIAN_STEP * unit_steps.T
    second_differences = np.zeros((len(steps), len(steps)))
    for i, j in itertools.combinations_with_replacement(range(len(steps)), 2):
        step = (steps[i] + steps[j]) / 2
        second_differences[i, j] = second_differences[j, i] = (
            function(step) + function(-step)
        ) / _HESSIAN_STEP**2
    # The second difference along (eᵢ + eⱼ)/2 is (Hᵢᵢ + 2 Hᵢⱼ + Hⱼⱼ)/4, which gives Hᵢⱼ.
    return np.asarray(
        2 * second_differences
        - np.add.outer(np.diag(second_differences), np.diag(second_differences)) / 2
    )
