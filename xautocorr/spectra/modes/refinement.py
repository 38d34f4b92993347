"""Fit the parameters of a few modes, by Levenberg and Marquardt's method.

A model is an array (slot, field) with one mode in each slot; see `components.py`. KIND
is the index of a slot's last field, and so also its number of parameters, 4.

A *row* is one observation of a series: the power of one level, or the scatter of the
averages of one group of replicas. `curves/observations.py` defines both. A row's
*deviation* from the model is the signed root of its deviance. The fit minimises the sum
of the squared deviations, after a *whitening* matrix has made them independent.
"""

import math
from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers, compiled, inlined, subroutine
from xautocorr.spectra.curves.observations import deviation
from xautocorr.spectra.modes.components import (
    BOUNDS,
    KIND,
    MIN_VALUE,
    N_FITTED,
    RATE,
    write_curve,
)

_MAX_STEPS = 40
# The fit stops when a step changes the deviance by less than this.
_DEVIANCE_TOLERANCE = 0.01
# Derivatives are taken as finite differences with this step.
_DIFFERENCE_STEP = 1e-4
# The covariance includes a Gaussian prior of this standard deviation on each parameter.
# It keeps the errors finite for parameters that the data do not determine.
_PRIOR_STD = 2.0

_deviation = inlined(deviation)


class Target(NamedTuple):
    """The rows to be fitted, for a batch of series.

    The compiled subroutines get one series at a time, without the first axis.
    """

    value: Floats
    size: Floats
    """The bin size or the length of the replicas, for each row."""
    whitening: Floats
    """The matrix (series, row, row) that makes the rows' deviations independent, with
    variance 1."""
    length: Floats
    """The number of samples in the longest replica, which bounds the timescales."""
    n_levels: int

    def of(self, series: Integers) -> "Target":
        value, size, whitening, length, n_levels = self
        return Target(
            value[series], size[series], whitening[series], length[series], n_levels
        )


class Fitted(NamedTuple):
    """One model for each series of a batch."""

    models: Floats
    deviance: Floats
    slopes: Floats
    """The derivatives with respect to each parameter, as (series, slot × 4, row + 1).
    The last axis holds those of the whitened deviations, and then that of log
    tau_int."""

    def of(self, series: Integers) -> "Fitted":
        return Fitted(*(field[series] for field in self))

    def covariance(self) -> Floats:
        """Return the parameters' covariance, as (series, slot × 4, slot × 4)."""
        row_slopes = self.slopes[..., :-1]
        prior_precision = np.eye(row_slopes.shape[1]) / _PRIOR_STD**2
        return np.asarray(
            np.linalg.inv(row_slopes @ row_slopes.mT + prior_precision), dtype=float
        )


def refine(models: Floats, target: Target) -> Fitted:
    """Go from these models to the nearest minimum of the deviance."""
    n_series, n_slots, _ = models.shape
    fitted = Fitted(
        np.array(models, order="C"),
        np.empty(n_series),
        np.zeros((n_series, n_slots * KIND, target.value.shape[1] + 1)),
    )
    kind = models[..., KIND].astype(int)
    bounds = BOUNDS[kind]
    bounds[..., RATE, 0] = -np.log(2 * target.length)[:, None]
    fitted.models[..., :KIND] = np.clip(
        models[..., :KIND], bounds[..., 0], bounds[..., 1]
    )
    value, size, whitening, length = (np.array(x, order="C") for x in target[:4])
    target = Target(value, size, whitening, length, target.n_levels)
    _refine_each(target, N_FITTED[kind], bounds, fitted)
    return fitted


@compiled
def _refine_each(
    target: Target, n_fitted: Integers, bounds: Floats, fitted: Fitted
) -> None:
    value, size, whitening, length, n_levels = target
    models, deviance, slopes = fitted
    n_slots, n_rows = models.shape[1], value.shape[1]
    curves, work = np.zeros((n_slots, n_rows + 1)), np.zeros((5, n_rows + 1))
    trial = np.zeros((n_slots, KIND + 1))
    system = np.zeros((n_slots * KIND + 1, n_slots * KIND + 1))
    for i in range(len(models)):
        series_target = Target(value[i], size[i], whitening[i], length[i], n_levels)
        model, residual, best_deviance, damping = models[i], work[4], np.inf, 1.0
        _copy(model, trial)
        for _ in range(_MAX_STEPS):
            trial_deviance = _misfit(trial, series_target, curves, work)
            gain = best_deviance - trial_deviance
            if gain > 0:
                best_deviance, damping = trial_deviance, max(damping / 4, 0.01)
                _copy(trial, model)
                _linearise(trial, n_fitted[i], series_target, curves, work, slopes[i])
                for row in range(n_rows):
                    residual[row] = work[_WHITENED, row]
            else:
                damping = 8 * damping + 1
            if abs(gain) < _DEVIANCE_TOLERANCE:
                break
            _copy(model, trial)
            _step(trial, n_fitted[i], bounds[i], slopes[i], residual, damping, system)
        deviance[i] = best_deviance


# These index the vectors in the array `work`. _TOTAL is the model's curve, summed over
# its modes. _RESPONSE is the derivative of each deviation with respect to that curve.
# _WHITENED holds the whitened deviations, and _SCRATCH is temporary storage.
_TOTAL, _RESPONSE, _WHITENED, _SCRATCH = range(4)


@subroutine
def _misfit(model: Floats, target: Target, curves: Floats, work: Floats) -> float:
    """Return the deviance of the model, and fill in `curves` and `work`."""
    value, size, whitening, _, n_levels = target
    n_rows = len(value)
    for row in range(n_rows + 1):
        work[_TOTAL, row] = 0.0
    for slot in range(len(model)):
        if model[slot, KIND]:
            write_curve(model[slot], size, n_levels, curves[slot])
            for row in range(n_rows + 1):
                work[_TOTAL, row] += curves[slot, row]
    for row in range(n_rows):
        total = max(work[_TOTAL, row], MIN_VALUE)
        ratio = value[row] / total
        z = work[_SCRATCH, row] = _deviation(ratio)
        steepness = (ratio - 1) / z if abs(z) > 1e-4 else 1.0
        work[_RESPONSE, row] = -steepness / total
    return _whiten(whitening, work[_SCRATCH], work[_WHITENED])


@subroutine
def _linearise(
    model: Floats,
    n_fitted: Integers,
    target: Target,
    curves: Floats,
    work: Floats,
    slopes: Floats,
) -> None:
    """Write `Fitted.slopes` for the model that was last passed to `_misfit`.

    This overwrites `work[_SCRATCH]`.
    """
    _, size, whitening, _, n_levels = target
    n_rows, change = len(size), work[_SCRATCH]
    for slot in range(len(model)):
        for field in range(n_fitted[slot]):
            original = model[slot, field]
            model[slot, field] += _DIFFERENCE_STEP
            write_curve(model[slot], size, n_levels, change)
            model[slot, field] = original
            for row in range(n_rows + 1):
                factor = work[_RESPONSE, row] if row < n_rows else 1 / work[_TOTAL, row]
                change[row] = (
                    (change[row] - curves[slot, row]) * factor / _DIFFERENCE_STEP
                )
            _whiten(whitening, change, slopes[slot * KIND + field])
            slopes[slot * KIND + field, n_rows] = change[n_rows]


@subroutine
def _step(
    model: Floats,
    n_fitted: Integers,
    bounds: Floats,
    slopes: Floats,
    residual: Floats,
    damping: float,
    system: Floats,
) -> None:
    """Move the model by one damped Gauss-Newton step.

    A parameter is held fixed if it is at a bound and the gradient pushes it outwards.
    `system` is storage for the normal equations of the free parameters. Its last column
    holds their right-hand side, and its last row the indices of those parameters.
    """
    n_rows, last = slopes.shape[1] - 1, len(system) - 1
    n_free, free_indices = 0, system[last]
    for slot in range(len(model)):
        for field in range(n_fitted[slot]):
            k, downhill = slot * KIND + field, 0.0
            for row in range(n_rows):
                downhill -= slopes[k, row] * residual[row]
            if model[slot, field] != bounds[slot, field, 1 if downhill > 0 else 0]:
                free_indices[n_free], system[n_free, last] = k, downhill
                for m in range(n_free + 1):
                    total, other_parameter = (
                        damping if m == n_free else 0.0,
                        int(free_indices[m]),
                    )
                    for row in range(n_rows):
                        total += slopes[k, row] * slopes[other_parameter, row]
                    system[n_free, m] = system[m, n_free] = total
                n_free += 1

    # Gauss-Jordan elimination needs no pivoting for a positive definite matrix.
    for k in range(n_free):
        for m in range(n_free):
            factor = system[m, k] / system[k, k] if m != k else 0.0
            for column in range(k, n_free):
                system[m, column] -= factor * system[k, column]
            system[m, last] -= factor * system[k, last]
    # The step is shortened so that no parameter changes by more than 1.
    largest_change = 1.0
    for k in range(n_free):
        largest_change = max(largest_change, abs(system[k, last] / system[k, k]))
    for k in range(n_free):
        slot, field = int(free_indices[k]) // KIND, int(free_indices[k]) % KIND
        new_value = model[slot, field] + system[k, last] / system[k, k] / largest_change
        low, high = bounds[slot, field, 0], bounds[slot, field, 1]
        model[slot, field] = (
            min(max(new_value, low), high) if math.isfinite(new_value) else low
        )


@subroutine
def _whiten(whitening: Floats, rows: Floats, whitened: Floats) -> float:
    """Write `whitening @ rows` into `whitened`, and return its sum of squares."""
    squares = 0.0
    for j in range(len(whitening)):
        total = 0.0
        for k in range(len(whitening)):
            total += whitening[j, k] * rows[k]
        whitened[j] = total
        squares += total * total
    return squares


@subroutine
def _copy(source: Floats, target: Floats) -> None:
    for slot in range(len(source)):
        for field in range(KIND + 1):
            target[slot, field] = source[slot, field]
