"""The spectrum: non-negative weights that fit the curve and add up to tau_int."""

import functools
import math

import numpy as np

from xautocorr.core.compiled import Floats, Integers, compiled
from xautocorr.core.constants import Constants
from xautocorr.core.curves import mode_curves
from xautocorr.core.curves.observations import (
    CORRELATION,
    GUESS,
    NOISE,
    SIZE,
    VALUE,
    Observations,
    deviation,
)
from xautocorr.core.fit.averaging import Estimate
from xautocorr.core.modes import components, nnls

# The mesh cannot follow a level more closely than this.
_MESH_ERROR = 0.003
# How closely the modes must add up to tau_int. With an oscillator they are allowed its
# error, since the white noise that would make up a difference spoils a smooth curve.
_SUM_ERROR = 1e-6


def fit(
    seen: Observations,
    timescales: Floats,
    length: Floats,
    estimate: Estimate,
    oscillator: Floats,
    constants: Constants,
) -> tuple[Floats, Floats]:
    """Weights (series, mode), and what each row adds to their deviance.

    The series' own oscillator, which may be absent, is the first mode, and white noise
    the second; a plain and an alternating one follow for each timescale. A series uses
    the mesh of its own length, whatever else is in the batch.
    """
    n_levels = seen.pairs.shape[1]
    rows = seen.rows.copy()
    rows[..., NOISE] = np.hypot(rows[..., NOISE], _MESH_ERROR)
    rows[..., CORRELATION] *= np.sqrt(1 - (_MESH_ERROR / rows[..., NOISE]) ** 2)
    n_timescales = np.searchsorted(timescales, mode_curves.slowest(length) * 1.001)
    # No mix of modes has a tau_int beyond those of the slowest two.
    tau_int = np.clip(
        estimate.tau_int, 1 / mode_curves.slowest(length), mode_curves.slowest(length)
    )
    free = np.log(constants.free_range * estimate.reach)
    slack = np.where(oscillator[:, components.KIND] > 0, estimate.below, _SUM_ERROR)
    weights = np.zeros((len(rows), 2 + 2 * len(timescales)))
    deviance = np.zeros(rows.shape[:2])
    _fit_each(
        rows,
        seen.column,
        _basis(tuple(timescales), n_levels, tuple(seen.lengths)).copy(),
        components.unit_curves(oscillator, rows[..., SIZE], n_levels),
        np.log(np.r_[[mode_curves.FASTEST] * 2, np.repeat(timescales, 2)]),
        2 + 2 * n_timescales,
        np.stack([tau_int, constants.slow_cost / estimate.above, free, slack], -1),
        constants.tolerated,
        weights,
        deviance,
    )
    weights[~weights.any(axis=1), 1] = 1.0  # No mode helps with a level that is zero.
    return weights / weights.sum(axis=1, keepdims=True), deviance


@functools.lru_cache(maxsize=8)
def _basis(
    mesh: tuple[float, ...], n_levels: int, replicas: tuple[float, ...]
) -> Floats:
    """(column, mode), with columns as in `shapes.table`."""
    timescales, lengths = np.array(mesh), np.array(replicas)
    size = np.exp2(np.arange(n_levels))[:, None]
    columns = np.ones((n_levels + len(lengths) + 1, 2 + 2 * len(timescales)))
    for alternating in (False, True):
        columns[:, 2 + alternating :: 2] = np.vstack(
            [
                mode_curves.power(size, timescales, alternating),
                mode_curves.naive(lengths[:, None], timescales, alternating),
                mode_curves.tau_int(timescales, alternating),
            ]
        )
    return columns


@compiled
def _fit_each(
    observed: Floats,
    columns: Integers,
    basis: Floats,
    own: Floats,
    log_timescale: Floats,
    n_modes: Integers,
    targets: Floats,
    tolerated: float,
    weights: Floats,
    deviance: Floats,
) -> None:
    for series in range(len(observed)):
        n, x = n_modes[series], weights[series]
        rows, column = observed[series], columns[series]
        for i in range(len(rows)):
            if rows[i, NOISE] < np.inf:
                basis[column[i], 0] = own[series, i]
        basis[len(basis) - 1, 0] = own[series, len(rows)]
        system = np.empty((len(rows) + 2, n + 1))
        for j in range(n):
            ratio = basis[len(basis) - 1, j] / targets[series, 0]
            system[0, j] = (ratio - 1) / targets[series, 3]
            excess = max(log_timescale[j] - targets[series, 2], 0.0)
            system[1, j] = max(ratio, 1.0) * excess * targets[series, 1]
        system[0, n] = system[1, n] = 0.0
        if own[series, 0] == 0:
            system[0, 0] = 0.0

        # Each row over its noise, less what it shares with the row before.
        n_rows, before, scale = 2, 0, 0.0
        for i in range(len(rows)):
            if rows[i, NOISE] < np.inf:
                rho = rows[i, CORRELATION]
                fresh = 1 / math.sqrt(1 - rho * rho)
                carried, scale = rho * scale, 1 / (rows[i, GUESS] * rows[i, NOISE])
                now, last = basis[column[i]], basis[column[before]]
                for j in range(n):
                    system[n_rows, j] = fresh * (scale * now[j] - carried * last[j])
                system[n_rows, n] = fresh * (
                    scale * rows[i, VALUE] - carried * rows[before, VALUE]
                )
                n_rows, before = n_rows + 1, i
        nnls.solve(system[:n_rows], x[:n])

        last_z = 0.0
        for i in range(len(rows)):
            if rows[i, NOISE] < np.inf:
                model, noise = 0.0, math.sqrt(rows[i, NOISE] ** 2 + tolerated**2)
                rho = rows[i, CORRELATION] * rows[i, NOISE] / noise
                for j in range(n):
                    model += x[j] * basis[column[i], j]
                z = deviation(rows[i, VALUE] / model) / noise
                deviance[series, i] = (z - rho * last_z) ** 2 / (1 - rho * rho)
                last_z = z
