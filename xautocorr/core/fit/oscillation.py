"""The default fit's oscillating candidates: one oscillator, and perhaps a decay."""

import numpy as np

from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.constants import Constants
from xautocorr.core.curves.curve import Curve
from xautocorr.core.curves.observations import Observations
from xautocorr.core.fit import candidates
from xautocorr.core.fit.trials import Trials
from xautocorr.core.modes import components, growth, level_noise
from xautocorr.core.modes.components import DECAY, KIND, PINNED, RATE, WAVE, WEIGHT
from xautocorr.core.modes.refinement import VAGUE, Fitted, Target, refine


def run(
    curve: Curve, seen: Observations, series: Integers, constants: Constants
) -> tuple[Trials, Fitted]:
    """The trials of some series, and the best of each, with the oscillator first."""
    seen, n_samples = seen.of(series), curve.n_samples[series]
    target = growth.target_of(seen, curve.length[series], level_noise.rough(seen))
    white = growth.white(target, 2).models
    alone = growth.grow(white, 1, WAVE, seen, target)
    # Either of two modes may be the one that the curve shows first.
    decay = growth.grow(white, 1, DECAY, seen, target)
    late = growth.grow(decay.models, 2, WAVE, seen, target)
    orders = [
        growth.grow(alone.models, 2, DECAY, seen, target),
        late._replace(models=late.models[:, [0, 2, 1]]),
    ]
    beside = growth.best_of(orders, [fit.deviance for fit in orders])

    # In the order of their families.
    starts = [*growth.variants(alone.models), *growth.variants(beside.models)]
    # The noise of the levels is taken from the better of the two.
    first = growth.best_of(
        [alone, beside], [alone.deviance, beside.deviance + constants.beside_decay]
    )
    target = target._replace(whitening=level_noise.implied(seen, first.models))
    fits = [refine(models, target) for models in starts]

    families = candidates.OSCILLATING + np.arange(len(fits))
    each = [
        _trials(fit, np.full(len(series), family), series, target, n_samples, constants)
        for family, fit in zip(families, fits, strict=True)
    ]
    scores = [trials.scores(constants) for trials in each]
    best, family = growth.best_of(fits, scores), families[np.argmin(scores, axis=0)]

    # A weak slow mode has no one timescale, so it is tried at each octave.
    for octave in range(int(target.length.max()).bit_length()):
        slower = -best.models[:, 1, RATE] < (octave - 1) * np.log(2)
        some = np.flatnonzero(slower & (2**octave < target.length))
        if len(some):
            aim = target.of(some)
            # It starts with a weight that adds a third to the level of its timescale.
            weight = np.log(aim.value[:, octave] / 2**octave)
            slow = np.zeros((len(some), 1, KIND + 1))
            slow[:, 0, WEIGHT], slow[..., RATE], slow[..., KIND] = (
                weight,
                -octave * np.log(2),
                PINNED,
            )
            fit = refine(np.hstack([best.models[some], slow]), aim)
            trials = _trials(
                fit,
                family[some] + len(fits),
                series[some],
                aim,
                n_samples[some],
                constants,
            )
            known = 1 / fit.covariance()[:, -KIND, -KIND] - VAGUE**-2
            doubt = np.log1p(1 / np.maximum(known, components.LEAST))
            each.append(trials._replace(doubt=doubt))
    found = np.concatenate(each, axis=1)
    return Trials(*found[:, np.isfinite(found).all(axis=0)]), best


def _trials(
    fit: Fitted,
    family: Integers,
    series: Integers,
    target: Target,
    n_samples: Floats,
    constants: Constants,
) -> Trials:
    curves = components.evaluate(fit.models, target.size, target.n_levels)[0]
    octave = np.log2(components.timescale_and_frequency(fit.models)[0].max(axis=1))
    variance = _variance(fit)
    return Trials(
        series=series.astype(float),
        family=family.astype(float),
        first=np.zeros(len(series)),
        start=octave,
        deviance=fit.deviance,
        sharpness=np.zeros(len(series)),
        doubt=np.log1p(variance),
        rarity=np.maximum(octave - np.log2(n_samples / constants.repeats), 0),
        tau_int=np.maximum(curves[..., -1].sum(axis=1), components.LEAST),
        variance=variance,
        octave=octave,
    )


def _variance(fit: Fitted) -> Floats:
    """Of log tau_int, which is a ratio to the sum of the weights."""
    weights = np.exp(fit.models[..., WEIGHT]) * (fit.models[..., KIND] > 0)
    gradient = fit.slopes[..., -1].copy()
    gradient[:, WEIGHT::KIND] -= weights / weights.sum(axis=1, keepdims=True)
    return np.asarray(np.einsum("si,sij,sj->s", gradient, fit.covariance(), gradient))
