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

    # All kinds at once: `each` is the series of a fit.
    kind, each = np.divmod(np.arange(len(starts) * len(series)), len(series))
    family, aim = candidates.OSCILLATING + kind, target.of(each)
    fit = refine(np.concatenate(starts), aim)
    trials = _trials(fit, family, series[each], aim, n_samples[each], constants)
    winner = np.argmin(trials.scores(constants).reshape(len(starts), -1), axis=0)
    winner = winner * len(series) + np.arange(len(series))
    best = fit.of(winner)

    # A weak slow mode has no one timescale, so it is tried at each octave.
    octaves = np.arange(int(target.length.max()).bit_length())
    slower = -best.models[:, 1, RATE, None] < (octaves - 1) * np.log(2)
    each, octave = np.nonzero(slower & (2**octaves < target.length[:, None]))
    slow, aim = np.zeros((len(each), 1, KIND + 1)), target.of(each)
    slow[:, 0, RATE], slow[:, 0, KIND] = -octave * np.log(2), PINNED
    # It starts with a weight that adds a third to the level of its timescale.
    # Another code's table may end before that level.
    level = np.minimum(octave, target.n_levels - 1)
    slow[:, 0, WEIGHT] = np.log(target.value[each, level] / 2**octave)
    fit = refine(np.hstack([best.models[each], slow]), aim)
    family = family[winner[each]] + len(starts)
    more = _trials(fit, family, series[each], aim, n_samples[each], constants)
    known = 1 / fit.covariance()[:, -KIND, -KIND] - VAGUE**-2
    more = more._replace(weight_error=np.log1p(1 / np.maximum(known, components.LEAST)))
    found = np.array(trials.joined(more))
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
        information_gain=np.zeros(len(series)),
        weight_error=np.log1p(variance),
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
