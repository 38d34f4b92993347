"""Solve one least-squares fit, and find how its minimum moves with the data."""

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

# At a minimum, one more step would move the parameters by less than this many errors.
_CONVERGED = 0.01
# A combination of parameters that moves the curve this much less than others do is lost
# in the error of a numerical derivative.
_SINGULAR = 1e-8
# The step of a second derivative is this share of the parameters' errors.
_STEP = 0.05
# A correction of the second order beyond this share of the first is not to be trusted.
_CURVED = 0.25
# Below this p-value, the model counts as refuted.
_REFUTED = 1e-3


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
    """The share by which the weights overfit their samples; see `Weights.overfit`."""


def solve(
    curve: Curve, observed: Floats, weights: Weights, start: Floats, bounds: Floats
) -> Solution:
    """Fit `curve(parameters)` to the observed numbers, within bounds (2, unknown).

    `observed` has the shape (number, point), for each number's value and its probes.
    """
    solution = _solve_from(start, curve, observed, weights, bounds)
    if solution.status and weights.assumed.ndim == 2:
        # Correlations narrow the valley, and a fit without them may find the way in.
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
    white = weights.whitening()
    try:
        best, jacobian = _minimum(curve, value, white, start, bounds)
        norms = np.hypot.reduce(jacobian, axis=0).clip(np.finfo(float).tiny)
        basis, sizes, axes = np.linalg.svd(jacobian / norms, full_matrices=False)
    except (ArithmeticError, ValueError):
        return Solution(*no_solution, Status.NOT_CONVERGED)

    is_determined = sizes > _SINGULAR * sizes[0]
    # A step by a column of `units` moves the whitened curve by a column of `basis`.
    basis, units = (
        basis[:, is_determined],
        axes[is_determined].T / sizes[is_determined] / norms[:, None],
    )
    fitted = curve(best)

    def moved(shift: Floats) -> Floats:
        try:
            return np.asarray(white @ (curve(best + shift) - fitted))
        except (ArithmeticError, ValueError):
            return np.full(len(value), np.nan)

    residual = white @ (value - fitted)
    hessian = np.eye(is_determined.sum()) - _curvature(
        lambda shift: residual @ moved(shift), units
    )
    is_minimum = np.isfinite(hessian).all() and (np.linalg.eigvalsh(hessian) > 0).all()
    is_minimum &= np.linalg.norm(basis.T @ residual) < _CONVERGED
    slopes = (
        units @ (np.linalg.solve(hessian, basis.T) if is_minimum else basis.T) @ white
    )

    # The probes are followed to second order: one Gauss-Newton step corrects for the
    # curvature of the model.
    shifts = slopes @ (observed - value[:, None])
    bending = np.transpose([*map(moved, shifts.T)]) - jacobian @ shifts
    correction = units @ basis.T @ bending
    points = best[:, None] + shifts - correction
    # If the valley of χ² curves strongly, each probe needs a fit of its own.
    sizes = np.hypot.reduce([correction, shifts], axis=-1)
    if (
        is_minimum
        and is_determined.all()
        and not (sizes[0] <= _CURVED * sizes[1]).all()
    ):
        for probe in range(1, observed.shape[1]):
            points[:, probe] = np.nan
            with contextlib.suppress(ArithmeticError, ValueError):
                points[:, probe] = _minimum(
                    curve, observed[:, probe], white, best, bounds
                )[0]

    chi2, expected, chance, overfit = float(residual @ residual), 0.0, np.nan, 0.0
    if len(value) > is_determined.sum():
        eigenvalues = weights.residual_eigenvalues(white, basis)
        overfit = weights.overfit(eigenvalues.sum())
        eigenvalues /= 1 - overfit
        expected, chance = eigenvalues.sum(), p_value(chi2, eigenvalues)
    status = Status.BAD_MODEL if chance < _REFUTED else Status(0)
    status = status if is_minimum else Status.NOT_CONVERGED
    status = status if is_determined.all() else Status.UNDETERMINED
    points = points.clip(*bounds[..., None])
    return Solution(points, slopes, status, chi2, expected, chance, overfit)


def _minimum(
    curve: Curve, value: Floats, white: Any, start: Floats, bounds: Floats
) -> tuple[Floats, Floats]:
    """Return the best parameters, and the Jacobian of the whitened curve there."""
    slopes = Slopes(curve, white, value, start, bounds)
    latest: dict[bytes, Floats] = {}
    if not start.all():
        slopes.at(start, curve(start))
    # The tolerances suit numbers of order 1.
    scale = np.where(start == 0, slopes.steps / RELATIVE_STEP, abs(start))
    lower, upper = bounds / scale

    def residuals(scaled: Floats) -> Floats:
        latest.clear()
        latest[scaled.tobytes()] = fitted = curve(scaled * scale)
        return np.asarray(white @ (fitted - value))

    def jacobian(scaled: Floats) -> Floats:
        fitted = latest.get(scaled.tobytes())
        fitted = curve(scaled * scale) if fitted is None else fitted
        return slopes.at(scaled * scale, fitted) * scale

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


def _curvature(function: Callable[[Floats], Any], units: Floats) -> Floats:
    """Return the Hessian at 0 along the columns of `units`, given function(0) = 0."""
    steps = _STEP * units.T
    along = np.zeros((len(steps), len(steps)))
    for i, j in itertools.combinations_with_replacement(range(len(steps)), 2):
        step = (steps[i] + steps[j]) / 2
        along[i, j] = along[j, i] = (function(step) + function(-step)) / _STEP**2
    return np.asarray(2 * along - np.add.outer(np.diag(along), np.diag(along)) / 2)
