"""The spectrum: non-negative weights that fit the curve and add up to tau_int."""

import math

import numpy as np

from xautocorr.core import modes, nnls
from xautocorr.core.compiled import Floats, Integers, compiled
from xautocorr.core.observations import Observations

# The mesh cannot follow a level more closely than this.
_MESH_ERROR = 0.003
# How closely the weights must add up to 1, and their modes to tau_int.
_SUM_ERROR = 1e-6
# Modes up to this many times the candidates' slowest timescale cost nothing.
_FREE_RANGE = 2.0


def fit(
    seen: Observations,
    basis: Floats,
    timescales: Floats,
    length: Floats,
    limit: Floats,
    error: Floats,
    slowest: Floats,
) -> tuple[Floats, Floats]:
    """Weights (series, mode) of `basis` (column, mode), and their deviance."""
    weights = np.zeros((len(limit), basis.shape[1]))
    deviance = np.empty(len(limit))
    noise = np.hypot(seen.noise, _MESH_ERROR)
    correlation = seen.correlation * np.sqrt(1 - (_MESH_ERROR / noise) ** 2)
    n_modes = 1 + 2 * np.searchsorted(timescales, 2 * length)
    n_modes = np.minimum(
        1 + 2 * (4 * (np.frexp(np.maximum(length - 1, 1))[1] + 2) + 1), basis.shape[1]
    ).astype(np.int64)
    _fit_each(
        np.stack([seen.value, noise, correlation, seen.guess], axis=-1),
        seen.column,
        basis,
        np.log(np.r_[modes.FASTEST, np.repeat(timescales, 2)]),
        n_modes,
        np.stack([limit, error, np.log(_FREE_RANGE * slowest)], axis=-1),
        weights,
        deviance,
    )
    return weights, deviance


def basis(timescales: Floats, n_levels: int, lengths: Floats) -> Floats:
    size = np.exp2(np.arange(n_levels))[:, None]
    columns = np.ones((n_levels + len(lengths) + 1, 1 + 2 * len(timescales)))
    for alternating in (False, True):
        columns[:, 1 + alternating :: 2] = np.vstack(
            [
                modes.power(size, timescales, alternating),
                modes.naive(lengths[:, None], timescales, alternating),
                modes.tau_int(timescales, alternating),
            ]
        )
    return columns


@compiled
def _fit_each(
    rows: Floats,
    columns: Integers,
    basis: Floats,
    log_timescale: Floats,
    n_modes: Integers,
    targets: Floats,
    weights: Floats,
    deviance: Floats,
) -> None:
    for series in range(len(rows)):
        n, x = n_modes[series], weights[series]
        limit, error, free = targets[series, 0], targets[series, 1], targets[series, 2]
        system = np.empty((rows.shape[1] + 3, n + 1))
        for j in range(n):
            tau = basis[len(basis) - 1, j] / limit
            system[0, j] = (tau - 1) / _SUM_ERROR
            system[1, j] = tau * max(log_timescale[j] - free, 0.0) * 4 / error
        system[0, n] = system[1, n] = 0.0
        n_rows, before, scale = 2, 0, 0.0
        for row in range(rows.shape[1]):
            value, noise, rho, guess = (
                rows[series, row, 0],
                rows[series, row, 1],
                rows[series, row, 2],
                rows[series, row, 3],
            )
            if noise < np.inf:
                fresh = 1 / math.sqrt(1 - rho * rho)
                a, b = fresh / (guess * noise), fresh * rho * scale
                now, last = basis[columns[series, row]], basis[columns[series, before]]
                for j in range(n):
                    system[n_rows, j] = a * now[j] - b * last[j]
                system[n_rows, n] = a * value - b * rows[series, before, 0]
                n_rows, before, scale = n_rows + 1, row, 1 / (guess * noise)
        nnls.solve(system[:n_rows], x[:n])

        total = last_z = 0.0
        for row in range(rows.shape[1]):
            value, noise, rho = (
                rows[series, row, 0],
                rows[series, row, 1],
                rows[series, row, 2],
            )
            if noise < np.inf:
                model, now = 0.0, basis[columns[series, row]]
                for j in range(n):
                    model += x[j] * now[j]
                u = value / model
                z = (
                    math.copysign(math.sqrt(2 * max(u - 1 - math.log(u), 0.0)), u - 1)
                    / noise
                )
                total += (z - rho * last_z) ** 2 / (1 - rho * rho)
                last_z = z
        deviance[series] = total
