"""Fit the parameters of a few modes, by Levenberg and Marquardt's method."""

import math
from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers, compiled, inlined, subroutine
from xautocorr.spectra.curves.observations import deviation
from xautocorr.spectra.modes.components import (
    BOUNDS,
    KIND,
    LEAST,
    N_FITTED,
    RATE,
    write_curve,
)

_MAX_STEPS = 40
# A step that gains less deviance than this is the last.
_CONVERGED = 0.01
# Derivatives are taken as finite differences with this step.
_NUDGE = 1e-4
# A parameter that the data says nothing about has this standard deviation.
_VAGUE = 2.0

_deviation = inlined(deviation)


class Target(NamedTuple):
    """The rows to be fitted, for a batch of series or, in subroutines, for one."""

    value: Floats
    size: Floats
    whitening: Floats
    """The matrix (series, row, row) that makes the rows' deviations independent, with
    variance 1."""
    length: Floats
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
    """The derivatives by each parameter of the whitened rows, and last of log tau_int.
    The shape is (series, slot × 4, row + 1)."""

    def of(self, series: Integers) -> "Fitted":
        return Fitted(*(field[series] for field in self))

    def covariance(self) -> Floats:
        """Return the parameters' covariance, as (series, slot × 4, slot × 4)."""
        rows = self.slopes[..., :-1]
        vague = np.eye(rows.shape[1]) / _VAGUE**2
        return np.asarray(np.linalg.inv(rows @ rows.mT + vague), dtype=float)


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
        model, residual, best, damping = models[i], work[4], np.inf, 1.0
        _copy(model, trial)
        for _ in range(_MAX_STEPS):
            trial_deviance = _misfit(trial, series_target, curves, work)
            gain = best - trial_deviance
            if gain > 0:
                best, damping = trial_deviance, max(damping / 4, 0.01)
                _copy(trial, model)
                _linearise(trial, n_fitted[i], series_target, curves, work, slopes[i])
                for row in range(n_rows):
                    residual[row] = work[_WHITENED, row]
            else:
                damping = 8 * damping + 1
            if abs(gain) < _CONVERGED:
                break
            _copy(model, trial)
            _step(trial, n_fitted[i], bounds[i], slopes[i], residual, damping, system)
        deviance[i] = best


# The rows of the work array hold the model, the derivative of a deviation by the model,
# the whitened deviations, and scratch values.
_TOTAL, _RESPONSE, _WHITENED, _SPARE = range(4)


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
        total = max(work[_TOTAL, row], LEAST)
        ratio = value[row] / total
        z = work[_SPARE, row] = _deviation(ratio)
        steepness = (ratio - 1) / z if abs(z) > 1e-4 else 1.0
        work[_RESPONSE, row] = -steepness / total
    return _whiten(whitening, work[_SPARE], work[_WHITENED])


@subroutine
def _linearise(
    model: Floats,
    n_fitted: Integers,
    target: Target,
    curves: Floats,
    work: Floats,
    slopes: Floats,
) -> None:
    """Write the slopes at `_misfit`'s last model. This overwrites `work[_SPARE]`."""
    _, size, whitening, _, n_levels = target
    n_rows, change = len(size), work[_SPARE]
    for slot in range(len(model)):
        for field in range(n_fitted[slot]):
            original = model[slot, field]
            model[slot, field] += _NUDGE
            write_curve(model[slot], size, n_levels, change)
            model[slot, field] = original
            for row in range(n_rows + 1):
                factor = work[_RESPONSE, row] if row < n_rows else 1 / work[_TOTAL, row]
                change[row] = (change[row] - curves[slot, row]) * factor / _NUDGE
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
    """Move the model by one damped step. A parameter that presses on a bound stays."""
    n_rows, last = slopes.shape[1] - 1, len(system) - 1
    n, place = 0, system[last]
    for slot in range(len(model)):
        for field in range(n_fitted[slot]):
            k, pull = slot * KIND + field, 0.0
            for row in range(n_rows):
                pull -= slopes[k, row] * residual[row]
            if model[slot, field] != bounds[slot, field, 1 if pull > 0 else 0]:
                place[n], system[n, last] = k, pull
                for m in range(n + 1):
                    total, other_parameter = damping if m == n else 0.0, int(place[m])
                    for row in range(n_rows):
                        total += slopes[k, row] * slopes[other_parameter, row]
                    system[n, m] = system[m, n] = total
                n += 1

    # Gauss-Jordan elimination needs no pivoting for a positive definite matrix.
    for k in range(n):
        for m in range(n):
            factor = system[m, k] / system[k, k] if m != k else 0.0
            for column in range(k, n):
                system[m, column] -= factor * system[k, column]
            system[m, last] -= factor * system[k, last]
    longest = 1.0
    for k in range(n):
        longest = max(longest, abs(system[k, last] / system[k, k]))
    for k in range(n):
        slot, field = int(place[k]) // KIND, int(place[k]) % KIND
        moved = model[slot, field] + system[k, last] / system[k, k] / longest
        low, high = bounds[slot, field, 0], bounds[slot, field, 1]
        model[slot, field] = min(max(moved, low), high) if math.isfinite(moved) else low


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
