"""Find the intervals of fitted modes, from the curvature of the deviance.

The intervals also cover the *rivals* of a fit, which are other fits of the same modes
with nearly the same deviance; see `growth.rivals`.
"""

import functools

import numpy as np
from scipy import special

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.modes import components, growth
from xautocorr.spectra.modes.components import ABSENT, KIND, MAX_MODES, N_FITTED, WEIGHT
from xautocorr.spectra.modes.refinement import Fitted, Target

# An interval holds this share of this many points, which are drawn from the covariance
# of the fit.
_LEVEL, _POINTS = 0.95, 400
# At the ends of such an interval the deviance has risen by this much.
_RISE = 3.84


def estimate(best: Fitted, target: Target) -> Floats:
    """Return `_quantities` with their two limits, as (quantity, 3, series, slot)."""
    centre = _quantities(best.models)
    lower, upper = _limits(best, np.ones_like(best.deviance), target.length)
    for series, rival in growth.rivals(best.models, target):
        # A rival counts as far out as its deviance stays within the rise.
        rise_left = 1 - (rival.deviance - best.deviance[series]) / _RISE
        close = np.flatnonzero(rise_left > 0)
        if len(close):
            close_series, reach = (
                series[close],
                np.sqrt(np.minimum(rise_left[close], 1)),
            )
            low, high = _limits(rival.of(close), reach, target.length[close_series])
            lower[:, close_series] = np.minimum(lower[:, close_series], low)
            upper[:, close_series] = np.maximum(upper[:, close_series], high)
    return np.stack([centre, np.minimum(lower, centre), np.maximum(upper, centre)], 1)


def _limits(fit: Fitted, reach: Floats, length: Floats) -> Floats:
    """Return the limits that the fit's covariance gives, with errors times `reach`.

    The result is (2, quantity, series, slot).
    """
    ends = [0.5 - _LEVEL / 2, 0.5 + _LEVEL / 2]
    limits = np.quantile(_quantities(_scatter(fit, reach)), ends, axis=1)
    # An oscillator at the upper bound of the quality may ring through the whole chain.
    ringing = components.too_sharp(fit.models) * length[:, None]
    limits[1, 0] = np.maximum(limits[1, 0], ringing)
    return limits


def _scatter(fit: Fitted, reach: Floats) -> Floats:
    """Return models that are spread about the fit as its errors say.

    The shape is (point, series, slot, field).
    """
    kinds = fit.models[..., KIND].astype(int)
    steps = _normal_points() @ np.linalg.cholesky(fit.covariance()).mT
    steps = steps.swapaxes(0, 1).reshape(_POINTS, *kinds.shape, KIND)
    steps = steps * (np.arange(KIND) < N_FITTED[kinds, None])
    steps *= reach[:, None, None]
    models = np.repeat(fit.models[None], _POINTS, axis=0)
    models[..., :KIND] += steps
    return models


@functools.cache
def _normal_points() -> Floats:
    """Return fixed normal points with a mean of zero and exactly unit covariance."""
    rng, n = np.random.default_rng(0), (1 + MAX_MODES) * KIND
    quantiles = special.ndtri(0.5 + (np.arange(_POINTS // 2) + 0.5) / _POINTS)
    half = rng.permuted(np.tile(quantiles, (n, 1)), axis=1).T
    half *= rng.choice([-1, 1], half.shape)
    left, _, right = np.linalg.svd(half, full_matrices=False)
    return np.asarray(np.vstack([left @ right, -left @ right]) * np.sqrt(_POINTS / 2))


def _quantities(models: Floats) -> Floats:
    """Return the timescale, weight and frequency of each slot."""
    timescale, frequency = components.timescale_and_frequency(models)
    weight = np.exp(models[..., WEIGHT]) * (models[..., KIND] != ABSENT)
    return np.stack([timescale, weight / weight.sum(axis=-1, keepdims=True), frequency])
