"""Find the fewest modes that a binning curve demands, with their intervals."""

from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.spectra.constants import TUNED
from xautocorr.spectra.curves.curve import Curve
from xautocorr.spectra.curves.observations import Observations, observe
from xautocorr.spectra.modes import components, growth, intervals, level_noise
from xautocorr.spectra.modes.components import (
    ABSENT,
    ALTERNATING,
    DECAY,
    KIND,
    MAX_MODES,
    RATE,
    SPRING,
    WAVE,
)
from xautocorr.spectra.modes.refinement import Fitted, Target, refine
from xautocorr.spectra.traced.nnls import nnls

# A mode must lower the deviance by this much, for each kind in the order of
# `components`. Noise alone gains the cost of a decay in about 1% of runs. White noise
# costs nothing where it is alone.
_COST = np.array([0.0, 4.5, 10.0, 10.0, 14.0, 15.0, 18.0, 14.5, 19.0])
# A change of the model must lower the score by this much, so that the search ends.
_SIMPLER = 0.5
# A continuous spectrum is a sum of bumps with this standard deviation of log timescale.
# It is ruled out if it leaves this much more deviance than the modes.
_BUMP, _RULED_OUT = 0.65, 3.0
# Siblings and cousins do not differ by this many standard deviations by chance, but
# only through a pattern that keeps step with the bins.
_LOCKED = 5.0


class Modes(NamedTuple):
    estimates: Floats
    """The timescale, weight and frequency of each mode, each with its lower and upper
    limit. The shape is (quantity, 3, series, mode)."""
    weight_white: Floats
    effective: Booleans
    """Whether a continuous spectrum fits as well as the decaying modes do."""
    too_short: Booleans
    poor_fit: Booleans
    has_oscillator: Booleans


def fit(curve: Curve) -> Modes:
    """Return the modes of each series, slowest first and padded with NaN."""
    observed = observe(curve, TUNED)
    target = growth.target_of(observed, curve.length, level_noise.rough(observed))
    # The noise of the levels depends on the modes, so a first search serves to find it.
    models = _search(observed, target).models
    target = target._replace(whitening=level_noise.implied(observed, models))
    models = _best_rival(_search(observed, target), target)
    target = target._replace(whitening=level_noise.implied(observed, models))
    best = refine(models, target)
    lenient = level_noise.implied(observed, best.models, TUNED.tolerated)
    misfit = refine(best.models, target._replace(whitening=lenient)).deviance
    undamped = components.too_sharp(best.models)
    locked = abs(level_noise.imbalance(curve, observed, best.models)) > _LOCKED

    estimates = intervals.estimate(best, target)
    centre = estimates[:, 0]
    present = best.models[:, 1:, KIND] != ABSENT
    estimates = np.where(present, estimates[..., 1:], np.nan)
    order = np.argsort(-estimates[:1, :1], axis=-1, kind="stable")
    estimates = np.take_along_axis(estimates, order, axis=-1)
    return Modes(
        estimates,
        centre[1, :, 0],
        _may_be_continuous(best.models, observed, target),
        curve.n_samples < TUNED.repeats * centre[0].max(axis=1),
        (observed.excess(misfit) > TUNED.poor)
        | undamped.any(axis=1)
        | locked.any(axis=1),
        np.asarray((best.models[..., KIND] >= SPRING).any(axis=1)),
    )


def _search(observed: Observations, target: Target) -> Fitted:
    """Add one mode after the other, and keep the model with the lowest score."""
    best = growth.white(target, MAX_MODES)
    parents, series = [best.models], np.arange(len(best.deviance))
    for slot in range(1, MAX_MODES + 1):
        # Go on only where one more mode could still win, and would leave a row to test
        # it.
        may_improve = _score(best)[series] > slot * _COST[DECAY]
        may_improve &= observed.n_rows()[series] > 2 * slot + 1
        series, parents = (
            series[may_improve],
            [models[may_improve] for models in parents],
        )
        if len(series) == 0:
            break
        subset, subtarget = observed.of(series), target.of(series)
        children = [
            growth.grow(models, slot, kind, subset, subtarget)
            for models in parents
            for kind in (DECAY, ALTERNATING, WAVE)
        ]
        # An oscillator can mimic two decays, so the best model with one and the best
        # without are both grown further.
        waves = np.array(
            [(x.models[..., KIND] >= SPRING).any(axis=1) for x in children]
        )
        scores = np.array([_score(child) for child in children])
        parents = [
            growth.best_of(children, np.where(waves == wanted, scores, np.inf)).models
            for wanted in (False, True)
        ]
        fits = [best.of(series)]
        fits += [
            refine(x, subtarget) for models in parents for x in growth.variants(models)
        ]
        winner = growth.best_of(fits, [_score(fit) for fit in fits])
        for field, values in zip(best, winner, strict=True):
            field[series] = values
    return _simplify(best, target)


def _simplify(best: Fitted, target: Target) -> Fitted:
    """Drop modes, or turn oscillators into decays, where that lowers the score."""
    series = np.flatnonzero(best.models[:, 2, KIND] != ABSENT)
    while len(series):
        fits, subtarget = [best.of(series)], target.of(series)
        models = fits[0].models
        timescale = components.timescale_and_frequency(models)[0]
        for slot in range(1, MAX_MODES + 1):
            fewer = np.hstack([np.delete(models, slot, axis=1), 0 * models[:, :1]])
            as_decay, waves = models.copy(), models[:, slot, KIND] >= SPRING
            as_decay[waves, slot, KIND] = DECAY
            as_decay[waves, slot, RATE] = -np.log(timescale[waves, slot])
            fits += [refine(fewer, subtarget), refine(as_decay, subtarget)]
        scores = np.array([_score(fit) for fit in fits])
        scores[1:] += _SIMPLER
        for field, values in zip(best, growth.best_of(fits, scores), strict=True):
            field[series] = values
        better = np.argmin(scores, axis=0) > 0
        series = series[better & (best.models[series, 2, KIND] != ABSENT)]
    return best


def _best_rival(best: Fitted, target: Target) -> Floats:
    """Return the models, each replaced by its best rival if that has a lower score."""
    models, lowest = best.models.copy(), _score(best)
    for series, rival in growth.rivals(best.models, target):
        score = _score(rival) + _SIMPLER
        better = score < lowest[series]
        models[series[better]] = rival.models[better]
        lowest[series[better]] = score[better]
    return models


def _score(fit: Fitted) -> Floats:
    kinds = fit.models[..., KIND].astype(int)
    return np.asarray(fit.deviance + _COST[kinds].sum(axis=1) * (kinds[:, 1] != ABSENT))


def _may_be_continuous(
    models: Floats, observed: Observations, target: Target
) -> Booleans:
    """Return whether smooth bumps in place of the decays fit about as well."""
    slot_curves = components.evaluate(models, target.size, target.n_levels)[0][..., :-1]
    model = np.maximum(slot_curves.sum(axis=1), components.LEAST)
    whitening, decays = target.whitening / model[:, None], models[..., KIND] == DECAY
    modes, curves = growth.grid(growth.Scan(DECAY, 3), observed, target)
    rate, within = modes[:, RATE], modes[:, RATE] > -np.log(target.length)[:, None]
    shares = np.exp(-0.5 * (np.subtract.outer(rate, rate) / _BUMP) ** 2)
    bumps = (curves * within[:, None]) @ shares * within[:, None]
    others = (slot_curves * ~decays[..., None]).mT, np.ones_like(model)[..., None]
    columns = whitening @ np.concatenate([bumps, *others], axis=2)
    wanted = np.einsum("srq,sq->sr", whitening, target.value)
    smooth = wanted - np.einsum("src,sc->sr", columns, nnls(columns, wanted))
    sharp = wanted - np.einsum("srq,sq->sr", whitening, model)
    worse = np.sum(smooth**2 - sharp**2, axis=1)
    return np.asarray(decays.any(axis=1) & (worse < _RULED_OUT))
