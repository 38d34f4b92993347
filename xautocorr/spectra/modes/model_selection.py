"""Find the fewest modes that explain a binning curve, with their intervals.

A model is an array (slot, field), with white noise in slot 0 and one mode in each other
slot; see `components.py`. Its *score* is its deviance plus a cost for each mode, and
the lowest score wins. A *rival* is a fit of the same modes from another start.

A *row* is one observation of a series: the power of one level, or the scatter of the
averages of one group of replicas. `curves/observations.py` defines both.
"""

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

# This is the cost of a mode, indexed by its KIND, so a mode is kept only if it lowers
# the deviance by more. By chance alone, an extra decay does so in about 1% of runs. A
# model of nothing but white noise has no cost.
_MODE_COST = np.array([0.0, 4.5, 10.0, 10.0, 14.0, 15.0, 18.0, 14.5, 19.0])
# A model is replaced only if that lowers the score by this much, so that the search
# cannot cycle.
_MIN_SCORE_GAIN = 0.5
# A continuous spectrum is modelled as a sum of Gaussian bumps in ln(timescale), which
# have this standard deviation.
_BUMP_WIDTH = 0.65
# A continuous spectrum is ruled out if its deviance exceeds that of the discrete modes
# by this much.
_MAX_CONTINUUM_MISFIT = 3.0
# The fit is poor if `level_noise.imbalance` exceeds this many standard deviations. That
# indicates a periodic signal in phase with the bins, which no mode describes.
_MAX_IMBALANCE = 5.0


class Modes(NamedTuple):
    """The discrete modes of a batch of series."""

    estimates: Floats
    """The timescale, weight and frequency of each mode, each with its lower and upper
    limit. The shape is (quantity, 3, series, mode)."""
    weight_white: Floats
    may_be_continuous: Booleans
    """Whether a continuous spectrum fits as well as the decaying modes do."""
    too_short: Booleans
    poor_fit: Booleans
    has_oscillator: Booleans


def fit(curve: Curve) -> Modes:
    """Return the modes of each series, slowest first and padded with NaN."""
    observed = observe(curve, TUNED)
    target = growth.target_of(
        observed, curve.length, level_noise.neighbour_whitening(observed)
    )
    # The covariance of the levels depends on the modes. So a first search uses an
    # approximate covariance, and each later fit uses that of the model before it.
    models = _search(observed, target).models
    target = target._replace(whitening=level_noise.model_whitening(observed, models))
    models = _best_rival(_search(observed, target), target)
    target = target._replace(whitening=level_noise.model_whitening(observed, models))
    best = refine(models, target)
    lenient_whitening = level_noise.model_whitening(
        observed, best.models, TUNED.model_error
    )
    misfit = refine(best.models, target._replace(whitening=lenient_whitening)).deviance
    is_undamped = components.is_too_sharp(best.models)
    is_phase_locked = (
        abs(level_noise.imbalance(curve, observed, best.models)) > _MAX_IMBALANCE
    )

    estimates = intervals.estimate(best, target)
    best_values = estimates[:, 0]
    has_mode = best.models[:, 1:, KIND] != ABSENT
    estimates = np.where(has_mode, estimates[..., 1:], np.nan)
    order = np.argsort(-estimates[:1, :1], axis=-1, kind="stable")
    estimates = np.take_along_axis(estimates, order, axis=-1)
    return Modes(
        estimates,
        best_values[1, :, 0],
        _may_be_continuous(best.models, observed, target),
        curve.n_samples < TUNED.min_repeats * best_values[0].max(axis=1),
        (observed.excess(misfit) > TUNED.poor_fit_threshold)
        | is_undamped.any(axis=1)
        | is_phase_locked.any(axis=1),
        np.asarray((best.models[..., KIND] >= SPRING).any(axis=1)),
    )


def _search(observed: Observations, target: Target) -> Fitted:
    """Add one mode after the other, and keep the model with the lowest score."""
    best = growth.white(target, MAX_MODES)
    parents, series = [best.models], np.arange(len(best.deviance))
    for slot in range(1, MAX_MODES + 1):
        # Continue only with the series whose score is still above the least cost of
        # this many modes, and which have more rows than such a model has parameters.
        may_improve = _score(best)[series] > slot * _MODE_COST[DECAY]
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
        has_oscillator = np.array(
            [(x.models[..., KIND] >= SPRING).any(axis=1) for x in children]
        )
        scores = np.array([_score(child) for child in children])
        parents = [
            growth.best_of(
                children, np.where(has_oscillator == wants_oscillator, scores, np.inf)
            ).models
            for wants_oscillator in (False, True)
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
            without_mode = np.hstack(
                [np.delete(models, slot, axis=1), 0 * models[:, :1]]
            )
            as_decay, is_oscillator = models.copy(), models[:, slot, KIND] >= SPRING
            as_decay[is_oscillator, slot, KIND] = DECAY
            as_decay[is_oscillator, slot, RATE] = -np.log(
                timescale[is_oscillator, slot]
            )
            fits += [refine(without_mode, subtarget), refine(as_decay, subtarget)]
        scores = np.array([_score(fit) for fit in fits])
        scores[1:] += _MIN_SCORE_GAIN
        for field, values in zip(best, growth.best_of(fits, scores), strict=True):
            field[series] = values
        has_improved = np.argmin(scores, axis=0) > 0
        series = series[has_improved & (best.models[series, 2, KIND] != ABSENT)]
    return best


def _best_rival(best: Fitted, target: Target) -> Floats:
    """Return the models, each replaced by its best rival if that has a lower score."""
    models, best_score = best.models.copy(), _score(best)
    for series, rival in growth.rivals(best.models, target):
        score = _score(rival) + _MIN_SCORE_GAIN
        is_better = score < best_score[series]
        models[series[is_better]] = rival.models[is_better]
        best_score[series[is_better]] = score[is_better]
    return models


def _score(fit: Fitted) -> Floats:
    kinds = fit.models[..., KIND].astype(int)
    return np.asarray(
        fit.deviance + _MODE_COST[kinds].sum(axis=1) * (kinds[:, 1] != ABSENT)
    )


def _may_be_continuous(
    models: Floats, observed: Observations, target: Target
) -> Booleans:
    """Return whether smooth bumps in place of the decays fit about as well."""
    slot_curves = components.evaluate(models, target.size, target.n_levels)[0][..., :-1]
    model = np.maximum(slot_curves.sum(axis=1), components.MIN_VALUE)
    whitening, is_decay = target.whitening / model[:, None], models[..., KIND] == DECAY
    modes, curves = growth.grid(growth.Scan(DECAY, 3), observed, target)
    rate, is_within_chain = (
        modes[:, RATE],
        modes[:, RATE] > -np.log(target.length)[:, None],
    )
    bump_weights = np.exp(-0.5 * (np.subtract.outer(rate, rate) / _BUMP_WIDTH) ** 2)
    bumps = (
        (curves * is_within_chain[:, None]) @ bump_weights * is_within_chain[:, None]
    )
    other_curves = (
        (slot_curves * ~is_decay[..., None]).mT,
        np.ones_like(model)[..., None],
    )
    design = whitening @ np.concatenate([bumps, *other_curves], axis=2)
    whitened_values = np.einsum("srq,sq->sr", whitening, target.value)
    continuum_residual = whitened_values - np.einsum(
        "src,sc->sr", design, nnls(design, whitened_values)
    )
    discrete_residual = whitened_values - np.einsum("srq,sq->sr", whitening, model)
    extra_deviance = np.sum(continuum_residual**2 - discrete_residual**2, axis=1)
    return np.asarray(is_decay.any(axis=1) & (extra_deviance < _MAX_CONTINUUM_MISFIT))
