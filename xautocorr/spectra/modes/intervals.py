"""Find the intervals of fitted modes, from the curvature of the deviance.

The intervals also cover the *rivals* of a fit, which are other fits of the same modes
with nearly the same deviance; see `growth.rivals`.

A model is an array (slot, field) with one mode in each slot; see `components.py`.
"""

import functools

import numpy as np
from scipy import special

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.modes import components, growth
from xautocorr.spectra.modes.components import ABSENT, KIND, MAX_MODES, N_FITTED, WEIGHT
from xautocorr.spectra.modes.refinement import Fitted, Target

# An interval is the central range that holds this share of the drawn parameters.
_CONFIDENCE = 0.95
# This many sets of parameters are drawn from the normal distribution with the fit's
# covariance.
_N_DRAWS = 400
# At the ends of an interval, the deviance exceeds its minimum by this much. It is the
# `_CONFIDENCE` quantile of χ² with one degree of freedom.
_MAX_DEVIANCE_RISE = 3.84


def estimate(best: Fitted, target: Target) -> Floats:
    """Return the timescale, weight and frequency of each mode, with their intervals.

    The shape is (quantity, 3, series, slot). The second axis holds the best value, the
    lower limit and the upper limit.
    """
    centre = _quantities(best.models)
    lower, upper = _limits(best, np.ones_like(best.deviance), target.length)
    for series, rival in growth.rivals(best.models, target):
        # A rival that fits worse has already used up part of the allowed rise of the
        # deviance. Its errors are scaled down to the part that is left.
        rise_left = 1 - (rival.deviance - best.deviance[series]) / _MAX_DEVIANCE_RISE
        close_rivals = np.flatnonzero(rise_left > 0)
        if len(close_rivals):
            close_series, error_scale = (
                series[close_rivals],
                np.sqrt(np.minimum(rise_left[close_rivals], 1)),
            )
            low, high = _limits(
                rival.of(close_rivals), error_scale, target.length[close_series]
            )
            lower[:, close_series] = np.minimum(lower[:, close_series], low)
            upper[:, close_series] = np.maximum(upper[:, close_series], high)
    return np.stack([centre, np.minimum(lower, centre), np.maximum(upper, centre)], 1)


def _limits(fit: Fitted, error_scale: Floats, length: Floats) -> Floats:
    """Return the limits from the fit's covariance, with errors times `error_scale`.

    The result is (2, quantity, series, slot).
    """
    probabilities = [0.5 - _CONFIDENCE / 2, 0.5 + _CONFIDENCE / 2]
    limits = np.quantile(
        _quantities(_draw_models(fit, error_scale)), probabilities, axis=1
    )
    # An oscillator at the upper bound of the quality factor may ring through the whole
    # chain, so the upper limit of its timescale is the chain's length.
    ringing_time = components.is_too_sharp(fit.models) * length[:, None]
    limits[1, 0] = np.maximum(limits[1, 0], ringing_time)
    return limits


def _draw_models(fit: Fitted, error_scale: Floats) -> Floats:
    """Draw models about the fit, with its errors multiplied by `error_scale`.

    The shape is (draw, series, slot, field).
    """
    kinds = fit.models[..., KIND].astype(int)
    steps = _normal_points() @ np.linalg.cholesky(fit.covariance()).mT
    steps = steps.swapaxes(0, 1).reshape(_N_DRAWS, *kinds.shape, KIND)
    steps = steps * (np.arange(KIND) < N_FITTED[kinds, None])
    steps *= error_scale[:, None, None]
    models = np.repeat(fit.models[None], _N_DRAWS, axis=0)
    models[..., :KIND] += steps
    return models


@functools.cache
def _normal_points() -> Floats:
    """Return fixed normal points with a mean of zero and exactly unit covariance."""
    rng, n = np.random.default_rng(0), (1 + MAX_MODES) * KIND
    quantiles = special.ndtri(0.5 + (np.arange(_N_DRAWS // 2) + 0.5) / _N_DRAWS)
    half = rng.permuted(np.tile(quantiles, (n, 1)), axis=1).T
    half *= rng.choice([-1, 1], half.shape)
    left, _, right = np.linalg.svd(half, full_matrices=False)
    return np.asarray(np.vstack([left @ right, -left @ right]) * np.sqrt(_N_DRAWS / 2))


def _quantities(models: Floats) -> Floats:
    """Return the timescale, weight and frequency of each slot."""
    timescale, frequency = components.timescale_and_frequency(models)
    weight = np.exp(models[..., WEIGHT]) * (models[..., KIND] != ABSENT)
    return np.stack([timescale, weight / weight.sum(axis=-1, keepdims=True), frequency])
