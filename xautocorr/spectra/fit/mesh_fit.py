"""Fit the spectrum: non-negative weights that match the curve and give tau_int.

The *mesh* is the fixed grid of timescales from `mode_curves.timescales`.

A *row* is one observation of a series: the power of one level, or the scatter of the
averages of one group of replicas. `curves/observations.py` defines both.
"""

import functools

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.constants import Constants
from xautocorr.spectra.curves import mode_curves
from xautocorr.spectra.curves.observations import (
    CORRELATION,
    GUESS,
    NOISE,
    SIZE,
    VALUE,
    Observations,
    deviation,
)
from xautocorr.spectra.fit.averaging import Estimate
from xautocorr.spectra.modes import components
from xautocorr.spectra.traced.nnls import nnls

# The mesh reproduces a mode between its timescales to this relative error, which is
# therefore added to the noise of each row.
_MESH_ERROR = 0.003
# The modes' contributions must add up to tau_int within this relative error. If there
# is an oscillator, the tolerance is the statistical error of tau_int instead. With the
# tight one, the fit would add white noise to reach the sum, and then miss the low
# levels of a smooth series.
_MAX_SUM_ERROR = 1e-6
# The matrices of one batch have this many elements, so that they stay in the cache.
_BATCH_ELEMENTS = 2**16


def fit(
    observed: Observations,
    timescales: Floats,
    length: Floats,
    estimate: Estimate,
    oscillator: Floats,
    constants: Constants,
    averaged: bool = False,
) -> tuple[Floats, Floats]:
    """Return the weights as (series, mode), and what each row adds to the deviance.

    Mode 0 is the series' `oscillator`, which may be absent, and mode 1 is white noise.
    A plain and an alternating mode follow for each timescale. Each series uses only the
    timescales up to its own length, so its result does not depend on the batch. With
    `averaged`, the plain modes are those of `mode_curves.averaged`.
    """
    n_levels = observed.pairs.shape[1]
    rows = observed.rows.copy()
    rows[..., NOISE] = np.hypot(rows[..., NOISE], _MESH_ERROR)
    rows[..., CORRELATION] *= np.sqrt(1 - (_MESH_ERROR / rows[..., NOISE]) ** 2)
    n_timescales = np.searchsorted(timescales, mode_curves.slowest(length) * 1.001)
    # No mix of modes has a tau_int outside the range from the slowest alternating mode
    # to the slowest plain one.
    tau_int = np.clip(
        estimate.tau_int, 1 / mode_curves.slowest(length), mode_curves.slowest(length)
    )
    log_free_timescale = np.log(constants.free_range * estimate.reach)
    sum_tolerance = np.where(
        oscillator[:, components.KIND] > 0, estimate.below, _MAX_SUM_ERROR
    )
    basis = _basis(tuple(timescales), n_levels, tuple(observed.lengths), averaged)
    oscillator_curve = components.unit_curves(oscillator, rows[..., SIZE], n_levels)

    # Two equations with a target of zero are added to those of the rows. The first, Σ
    # weight × (the mode's tau_int / tau_int − 1) = 0, constrains tau_int. The second
    # penalises modes that are much slower than the candidates found.
    tau_ratio = basis[-1] / tau_int[:, None]
    tau_ratio[:, 0] = oscillator_curve[:, -1] / tau_int
    sum_constraint = (tau_ratio - 1) / sum_tolerance[:, None]
    sum_constraint[:, 0] *= oscillator_curve[:, 0] != 0
    log_timescale = np.log(np.repeat(np.append(mode_curves.FASTEST, timescales), 2))
    log_excess_timescale = np.maximum(log_timescale - log_free_timescale[:, None], 0.0)
    slow_penalty = np.maximum(tau_ratio, 1.0) * log_excess_timescale
    slow_penalty *= (constants.slow_cost / estimate.above)[:, None]

    weights, model = np.empty_like(tau_ratio), np.empty(rows.shape[:2])
    scale, rho = 1 / (rows[..., GUESS] * rows[..., NOISE]), rows[..., CORRELATION]
    target = np.zeros((len(rows), 2 + rows.shape[1]))
    target[:, 2:] = _whiten(rows[..., VALUE], scale, rho)
    batch_size = max(_BATCH_ELEMENTS // (rows.shape[1] * basis.shape[1]), 1)
    for batch in (slice(i, i + batch_size) for i in range(0, len(rows), batch_size)):
        curves = basis[observed.column[batch]]
        curves[..., 0] = oscillator_curve[batch, :-1]
        whitened = _whiten(curves, scale[batch, :, None], rho[batch, :, None])
        matrix = np.hstack(
            [sum_constraint[batch, None], slow_penalty[batch, None], whitened]
        )
        weights[batch] = nnls(matrix, target[batch], 2 + 2 * n_timescales[batch])
        model[batch] = np.einsum("srm,sm->sr", curves, weights[batch])

    has_data = np.isfinite(rows[..., NOISE])
    scale = 1 / np.hypot(rows[..., NOISE], constants.model_error)
    z = np.where(has_data, deviation(rows[..., VALUE] / model), 0.0)
    z = _whiten(z, scale, rho * np.sqrt(1 - (constants.model_error * scale) ** 2))
    # A level with zero power can force all weights to zero. White noise then gets all.
    weights[~weights.any(axis=1), 1] = 1.0
    return weights / weights.sum(axis=1, keepdims=True), z**2


def naive_curve(
    weights: Floats, timescales: Floats, n_levels: int, averaged: bool
) -> Floats:
    """Return the `tau_naive` (series, level) of all modes but the oscillator."""
    sizes = tuple(2.0**level for level in range(n_levels))
    curves = _basis(tuple(timescales), 0, sizes, averaged)[:-1, 1:]
    # A matrix product is avoided, because BLAS would start threads of its own.
    return np.asarray(np.einsum("sm,lm->sl", weights[:, 1:], curves))


@functools.lru_cache(maxsize=16)
def _basis(
    mesh: tuple[float, ...],
    n_levels: int,
    replica_lengths: tuple[float, ...],
    averaged: bool,
) -> Floats:
    """Tabulate the curves of the modes of `fit`, as (column, mode).

    The columns are the power at each level, the scatter at each length of replicas, and
    last tau_int.
    """
    timescales, lengths = np.array(mesh), np.array(replica_lengths)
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
    if averaged:
        columns[:, 2::2] = mode_curves.averaged(columns[:, 2::2], timescales)
    return columns


def _whiten(rows: Floats, scale: Floats, rho: Floats) -> Floats:
    """Scale each row of (series, row, ...), and decorrelate it from the one before."""
    innovation_scale = 1 / np.sqrt(1 - rho**2)
    whitened = rows * (scale * innovation_scale)
    whitened[:, 1:] -= rows[:, :-1] * (scale[:, :-1] * (rho * innovation_scale)[:, 1:])
    return np.asarray(whitened)
