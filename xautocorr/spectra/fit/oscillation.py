"""Fit the oscillating candidates, which have one oscillator and perhaps a decay."""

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
    whitening = level_noise.rough(observed)
    target = growth.target_of(observed, curve.length[series], whitening)
    white = growth.white(target, 2).models
    alone = growth.grow(white, 1, WAVE, observed, target)
    # Either of two modes may be the one that the curve shows first.
    decay = growth.grow(white, 1, DECAY, observed, target)
    decay_first = growth.grow(decay.models, 2, WAVE, observed, target)
    orders = [
        growth.grow(alone.models, 2, DECAY, observed, target),
        decay_first._replace(models=decay_first.models[:, [0, 2, 1]]),
    ]
    with_decay = growth.best_of(orders, [fit.deviance for fit in orders])

    # The starts are in the order of the families in `candidates.prices`.
    starts = [*growth.variants(alone.models), *growth.variants(with_decay.models)]
    # The noise of the levels is taken from the better fit, with or without a decay.
    noise_model = growth.best_of(
        [alone, with_decay],
        [alone.deviance, with_decay.deviance + constants.beside_decay],
    )
    whitening = level_noise.implied(observed, noise_model.models)
    target = target._replace(whitening=whitening)

    # One batch fits every kind of oscillator to every series.
    kind, series_of_fit = np.divmod(np.arange(len(starts) * len(series)), len(series))
    family, targets = candidates.OSCILLATING + kind, target.of(series_of_fit)
    fit = refine(np.concatenate(starts), targets)
    trials = _trials(
        fit, family, series[series_of_fit], targets, n_samples[series_of_fit], constants
    )
    winner = np.argmin(trials.scores(constants).reshape(len(starts), -1), axis=0)
    winner = winner * len(series) + np.arange(len(series))
    table = np.array(trials)
    return Trials(*table[:, np.isfinite(table).all(axis=0)]), fit.of(winner)


def _trials(
    fit: Fitted,
    family: Integers,
    series: Integers,
    target: Target,
    n_samples: Floats,
    constants: Constants,
) -> Trials:
    curves = components.evaluate(fit.models, target.size, target.n_levels)[0]
    timescale, frequency = components.timescale_and_frequency(fit.models)
    octave = np.log2(timescale.max(axis=1))
    # A pole z shapes the spectrum near the frequency 0 on the scale |z|. So an
    # oscillation adds to tau_int within a radian, however long it goes on ringing.
    build_up = timescale / np.hypot(1, 2 * np.pi * frequency * timescale)
    variance = _variance(fit)
    return Trials(
        series=series.astype(float),
        family=family.astype(float),
        first=np.zeros(len(series)),
        start=octave,
        deviance=fit.deviance,
        weight_error=np.log1p(variance),
        rarity=np.maximum(octave - np.log2(n_samples / constants.repeats), 0),
        tau_int=np.maximum(curves[..., -1].sum(axis=1), components.LEAST),
        variance=variance,
        octave=octave,
        build_up=np.log2(build_up.max(axis=1)),
    )


def _variance(fit: Fitted) -> Floats:
    """Return the variance of log tau_int, with the weights normalised to sum to 1."""
    weights = np.exp(fit.models[..., WEIGHT]) * (fit.models[..., KIND] > 0)
    gradient = fit.slopes[..., -1].copy()
    gradient[:, WEIGHT::KIND] -= weights / weights.sum(axis=1, keepdims=True)
    return np.asarray(np.einsum("si,sij,sj->s", gradient, fit.covariance(), gradient))
