"""One fit: its minimum, and how that moves with the points."""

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
# The step of a second derivative, in the errors of the parameters.
_STEP = 0.05
# A correction of the second order beyond this share of the first is not to be trusted.
_CURVED = 0.25
# Below this chance, the model counts as refuted.
_REFUTED = 1e-3


class Solution(NamedTuple):
    points: Floats
    """(parameter, point) As in an `Expansion`."""
    slopes: Floats
    """(parameter, observed number)"""
    status: Status
    chi2: float = np.nan
    chi2_expected: float = np.nan
    p_value: float = np.nan
    overfit: float = 0.0
    """As in `Weights`."""


def solve(
    curve: Curve, observed: Floats, weights: Weights, start: Floats, bounds: Floats
) -> Solution:
    """Fit curve(parameters) to numbers (number, point), within bounds (2, unknown)."""
    found = _solve_from(start, curve, observed, weights, bounds)
    if found.status and weights.assumed.ndim == 2:
        # Correlations narrow the valley, and a fit without them may find the way in.
        plain = weights.uncorrelated()
        start = _solve_from(start, curve, observed, plain, bounds).points[:, 0]
        again = _solve_from(start, curve, observed, weights, bounds)
        found = found if np.isnan(again.chi2) or found.chi2 < again.chi2 else again
    return found


@np.errstate(all="ignore")
def _solve_from(
    start: Floats, curve: Curve, observed: Floats, weights: Weights, bounds: Floats
) -> Solution:
    value, k = observed[:, 0], len(start)
    nothing = np.full((k, observed.shape[1]), np.nan), np.zeros((k, len(value)))
    if len(value) < k:
        return Solution(*nothing, Status.UNDETERMINED)
    white = weights.whitening()
    try:
        best, jacobian = _minimum(curve, value, white, start, bounds)
        norms = np.hypot.reduce(jacobian, axis=0).clip(np.finfo(float).tiny)
        basis, sizes, axes = np.linalg.svd(jacobian / norms, full_matrices=False)
    except (ArithmeticError, ValueError):
        return Solution(*nothing, Status.NOT_CONVERGED)

    kept = sizes > _SINGULAR * sizes[0]
    # A unit along each of these moves the whitened curve by a column of `basis`.
    basis, units = basis[:, kept], axes[kept].T / sizes[kept] / norms[:, None]
    fitted = curve(best)

    def moved(by: Floats) -> Floats:
        try:
            return np.asarray(white @ (curve(best + by) - fitted))
        except (ArithmeticError, ValueError):
            return np.full(len(value), np.nan)

    residual = white @ (value - fitted)
    hessian = np.eye(kept.sum()) - _curvature(lambda by: residual @ moved(by), units)
    is_minimum = np.isfinite(hessian).all() and (np.linalg.eigvalsh(hessian) > 0).all()
    is_minimum &= np.linalg.norm(basis.T @ residual) < _CONVERGED
    slopes = (
        units @ (np.linalg.solve(hessian, basis.T) if is_minimum else basis.T) @ white
    )

    # The probes go to second order: one step of Gauss and Newton undoes the bending.
    shifts = slopes @ (observed - value[:, None])
    bending = np.transpose([*map(moved, shifts.T)]) - jacobian @ shifts
    correction = units @ basis.T @ bending
    points = best[:, None] + shifts - correction
    # In a valley that curves, only a fit of its own shows where each probe ends.
    sizes = np.hypot.reduce([correction, shifts], axis=-1)
    if is_minimum and kept.all() and not (sizes[0] <= _CURVED * sizes[1]).all():
        for probe in range(1, observed.shape[1]):
            points[:, probe] = np.nan
            with contextlib.suppress(ArithmeticError, ValueError):
                points[:, probe] = _minimum(
                    curve, observed[:, probe], white, best, bounds
                )[0]

    chi2, expected, chance, overfit = float(residual @ residual), 0.0, np.nan, 0.0
    if len(value) > kept.sum():
        eigenvalues = weights.residual_eigenvalues(white, basis)
        overfit = weights.overfit(eigenvalues.sum())
        eigenvalues /= 1 - overfit
        expected, chance = eigenvalues.sum(), p_value(chi2, eigenvalues)
    status = Status.BAD_MODEL if chance < _REFUTED else Status(0)
    status = status if is_minimum else Status.NOT_CONVERGED
    status = status if kept.all() else Status.UNDETERMINED
    points = points.clip(*bounds[..., None])
    return Solution(points, slopes, status, chi2, expected, chance, overfit)


def _minimum(
    curve: Curve, value: Floats, white: Any, start: Floats, bounds: Floats
) -> tuple[Floats, Floats]:
    """The parameters, and there the Jacobian of the whitened curve."""
    slopes = Slopes(curve, white, value, start, bounds)
    latest: dict[bytes, Floats] = {}
    if not start.all():
        slopes.at(start, curve(start))
    # The tolerances suit numbers of order 1.
    scale = np.where(start == 0, slopes.steps / RELATIVE_STEP, abs(start))
    lower, upper = bounds / scale

    def residuals(scaled: Floats) -> Floats:
        latest.clear()
        latest[scaled.tobytes()] = here = curve(scaled * scale)
        return np.asarray(white @ (here - value))

    def jacobian(scaled: Floats) -> Floats:
        here = latest.get(scaled.tobytes())
        here = curve(scaled * scale) if here is None else here
        return slopes.at(scaled * scale, here) * scale

    found = optimize.least_squares(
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
    return (found.x * scale).clip(*bounds), np.asarray(found.jac) / scale


def _curvature(function: Callable[[Floats], Any], units: Floats) -> Floats:
    """The second derivatives along these directions, of a function that is 0 at 0."""
    steps = _STEP * units.T
    along = np.zeros((len(steps), len(steps)))
    for i, j in itertools.combinations_with_replacement(range(len(steps)), 2):
        step = (steps[i] + steps[j]) / 2
        along[i, j] = along[j, i] = (function(step) + function(-step)) / _STEP**2
    return np.asarray(2 * along - np.add.outer(np.diag(along), np.diag(along)) / 2)
