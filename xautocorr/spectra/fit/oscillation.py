"""Fit the oscillating candidates, which have one oscillator and perhaps a decay.

`candidates.py` explains candidates and their families, and `trials.py` their fits, the
*trials*. The models here are the arrays (slot, field) of `modes/components.py`.
"""

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.spectra.constants import Constants
from xautocorr.spectra.curves.curve import Curve
from xautocorr.spectra.curves.observations import Observations
from xautocorr.spectra.fit import candidates
from xautocorr.spectra.fit.trials import Trials
from xautocorr.spectra.modes import components, growth, level_noise
from xautocorr.spectra.modes.components import DECAY, KIND, WAVE, WEIGHT
from xautocorr.spectra.modes.refinement import Fitted, Target, refine


def run(
    curve: Curve, observed: Observations, series: Integers, constants: Constants
) -> tuple[Trials, Fitted]:
    """Fit the oscillating candidates to the given series.

    Return all trials, and each series' best fit, which has its oscillator in slot 1.
    """
    observed, n_samples = observed.of(series), curve.n_samples[series]
    whitening = level_noise.neighbour_whitening(observed)
    target = growth.target_of(observed, curve.length[series], whitening)
    white = growth.white(target, 2).models
    without_decay = growth.grow(white, 1, WAVE, observed, target)
    # Modes are added greedily, and the result depends on their order. So both orders
    # are tried: the oscillator first, and the decay first.
    decay = growth.grow(white, 1, DECAY, observed, target)
    decay_first = growth.grow(decay.models, 2, WAVE, observed, target)
    fits_by_order = [
        growth.grow(without_decay.models, 2, DECAY, observed, target),
        decay_first._replace(models=decay_first.models[:, [0, 2, 1]]),
    ]
    with_decay = growth.best_of(fits_by_order, [fit.deviance for fit in fits_by_order])

    # The starts are in the order of the families in `candidates.prices`.
    starts = [
        *growth.variants(without_decay.models),
        *growth.variants(with_decay.models),
    ]
    # The noise of the levels is taken from the better fit, with or without a decay.
    noise_model = growth.best_of(
        [without_decay, with_decay],
        [without_decay.deviance, with_decay.deviance + constants.beside_decay],
    )
    whitening = level_noise.model_whitening(observed, noise_model.models)
    target = target._replace(whitening=whitening)

    # One batch fits every kind of oscillator to every series.
    kind, series_of_fit = np.divmod(np.arange(len(starts) * len(series)), len(series))
    family, targets = candidates.OSCILLATING + kind, target.of(series_of_fit)
    fit = refine(np.concatenate(starts), targets)
    trials = _trials(
        fit, family, series[series_of_fit], targets, n_samples[series_of_fit], constants
    )
    best_index = np.argmin(trials.scores(constants).reshape(len(starts), -1), axis=0)
    best_index = best_index * len(series) + np.arange(len(series))
    table = np.array(trials)
    return Trials(*table[:, np.isfinite(table).all(axis=0)]), fit.of(best_index)


def _trials(
    fit: Fitted,
    family: Integers,
    series: Integers,
    target: Target,
    n_samples: Floats,
    constants: Constants,
) -> Trials:
    """Convert fitted models to trials, which `averaging.py` can weigh."""
    curves = components.evaluate(fit.models, target.size, target.n_levels)[0]
    timescale, frequency = components.timescale_and_frequency(fit.models)
    octave = np.log2(timescale.max(axis=1))
    # The sum of a correlation exp(z × lag) over the lags builds up in the time 1/|z|.
    # For an oscillation that is about one radian of its phase, however long it rings.
    build_up = timescale / np.hypot(1, 2 * np.pi * frequency * timescale)
    variance = _variance(fit)
    return Trials(
        series=series.astype(float),
        family=family.astype(float),
        first=np.zeros(len(series)),
        start=octave,
        deviance=fit.deviance,
        weight_error=np.log1p(variance),
        rarity=np.maximum(octave - np.log2(n_samples / constants.min_repeats), 0),
        tau_int=np.maximum(curves[..., -1].sum(axis=1), components.MIN_VALUE),
        variance=variance,
        octave=octave,
        build_up=np.log2(build_up.max(axis=1)),
    )


def _variance(fit: Fitted) -> Floats:
    """Return the variance of log tau_int, with the weights normalised to sum to 1."""
    weights = np.exp(fit.models[..., WEIGHT]) * (fit.models[..., KIND] > 0)
    gradient = fit.slopes[..., -1].copy()
    # Each slot has KIND parameters, so this slice selects the logarithms of the
    # weights.
    gradient[:, WEIGHT::KIND] -= weights / weights.sum(axis=1, keepdims=True)
    return np.asarray(np.einsum("si,sij,sj->s", gradient, fit.covariance(), gradient))
