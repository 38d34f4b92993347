"""Grow models by one mode at a time.

A model is an array (slot, field) with one mode in each slot; see `components.py`. A
*scan* tries each mode of a grid against the residual of the model. The best mode is
added, and gives the *start* for a fit of all parameters.

A *row* is one observation of a series: the power of one level, or the scatter of the
averages of one group of replicas. `curves/observations.py` defines both.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.spectra.curves.observations import GUESS, SIZE, VALUE, Observations
from xautocorr.spectra.modes import components, level_noise
from xautocorr.spectra.modes.components import (
    ABSENT,
    ALTERNATING,
    COSINE,
    DECAY,
    INERTIA,
    KIND,
    OSCILLATORS,
    QUALITY,
    RATE,
    SPRING,
    WAVE,
    WEIGHT,
    WHITE,
)
from xautocorr.spectra.modes.refinement import Fitted, Target, refine


class Scan(NamedTuple):
    """A grid of modes of one kind, over rates, qualities and inertias."""

    kind: int
    per_octave: int
    qualities: tuple[float, ...] = (1,)
    inertias: tuple[float, ...] = (0,)


# These are the scans for each kind of mode, and each scan gives one start. A higher
# quality factor gives the deviance more local minima, so it gets a finer grid of rates.
_SCANS = {
    DECAY: [Scan(DECAY, 2)],
    ALTERNATING: [Scan(ALTERNATING, 2)],
    WAVE: [
        Scan(WAVE, per_octave, qualities, inertias=(1, 0, -1))
        for per_octave, qualities in [(3, (0.6, 1.2)), (6, (2.5,)), (12, (7,))]
    ],
}
# `rivals` refits an oscillator beside white noise from every combination of these
# kinds, these shifts of its rate in octaves, and these quality factors.
_RESTARTS = (SPRING, COSINE), (-0.75, -0.5, -0.25, 0, 0.25, 0.5), (3, 20)
# No mode of a coarse grid matches exactly, so a scan adds this relative error to the
# noise of each row.
_SCAN_MODEL_ERROR = 0.05
# Weights are fitted as logarithms, so they must start positive. Each starts at least so
# large that its mode makes up this share of some row.
_MIN_START_SHARE = 0.02


def target_of(observed: Observations, length: Floats, whitening: Floats) -> Target:
    """Collect what `refine` needs to know about the observations."""
    rows = observed.rows
    return Target(
        rows[..., VALUE], rows[..., SIZE], whitening, length, observed.pairs.shape[1]
    )


def white(target: Target, n_modes: int) -> Fitted:
    """Fit white noise alone, in models that have room for `n_modes` modes."""
    models = np.zeros((len(target.value), 1 + n_modes, KIND + 1))
    models[:, 0, KIND], models[:, 0, WEIGHT] = WHITE, np.log(target.value[:, 0])
    return refine(models, target)


def grow(
    models: Floats, slot: int, kind: int, observed: Observations, target: Target
) -> Fitted:
    """Add a mode of this kind in the first free `slot`, and return the best fit."""
    whitening = (
        level_noise.neighbour_whitening(observed, _SCAN_MODEL_ERROR)
        / observed.rows[:, None, :, GUESS]
    )
    old_curves = components.evaluate(models[:, :slot], target.size, target.n_levels)[0]
    old_curves = old_curves[..., :-1] * np.exp(-models[:, :slot, WEIGHT, None])
    # The weights of the existing modes are refitted along with the new one. So their
    # curves are projected out: `residual_maker` whitens a vector of rows, and removes
    # its least-squares fit by those curves.
    design = whitening @ old_curves.mT
    norm = np.linalg.norm(design, axis=1, keepdims=True) + components.MIN_VALUE
    gram = (design / norm).mT @ (design / norm) + 1e-10 * np.eye(slot)
    pseudoinverse = np.linalg.solve(gram, (design / norm).mT @ whitening) / norm.mT
    residual_maker = whitening - design @ pseudoinverse
    residual = residual_maker @ target.value[..., None]

    fits = []
    for scan in _SCANS[kind]:
        modes, curves = grid(scan, observed, target)
        mode, new_curve, weight = _best_grid_mode(
            modes, curves, residual_maker, residual, target
        )
        remaining_value = target.value - np.maximum(weight[:, None], 0) * new_curve
        weights = np.column_stack(
            [(pseudoinverse @ remaining_value[..., None])[..., 0], weight]
        )
        shapes = np.concatenate([old_curves, new_curve[:, None]], axis=1)
        min_weights = _MIN_START_SHARE / np.max(
            shapes / observed.rows[:, None, :, GUESS], axis=2, initial=1e-9
        )
        start = models.copy()
        start[:, slot] = mode
        start[:, : slot + 1, WEIGHT] = np.log(np.maximum(weights, min_weights))
        fits.append(refine(start, target))
    if kind == DECAY and slot > 1:
        fits.append(refine(_faint_decay(models, slot, observed, target), target))
    return best_of(fits, [fit.deviance for fit in fits])


def _faint_decay(
    models: Floats, slot: int, observed: Observations, target: Target
) -> Floats:
    """Return a start with one more decay, for a misfit too small for the usual scan.

    That scan hides misfits below `_SCAN_MODEL_ERROR`. This one uses the full precision
    of the rows, and linearises the model in all its parameters.
    """
    old_fit = refine(models, target)
    curves = components.evaluate(old_fit.models, target.size, target.n_levels)[0]
    model = np.maximum(curves[..., :-1].sum(axis=1), components.MIN_VALUE)
    # Project out any part of the residual that a small change of the existing
    # parameters could explain.
    slopes = old_fit.slopes[..., :-1]
    residual_maker = np.eye(model.shape[1]) - slopes.mT @ old_fit.covariance() @ slopes
    residual_maker = residual_maker @ target.whitening
    modes, curves = grid(_SCANS[DECAY][0], observed, target)
    curves /= model[..., None]
    residual = target.whitening @ (target.value / model - 1)[..., None]
    mode, new_curve, weight = _best_grid_mode(
        modes, curves, residual_maker, residual, target
    )
    start, largest_weight = old_fit.models, 1 / new_curve.max(axis=1)
    start[:, slot] = mode
    start[:, slot, WEIGHT] = np.log(
        np.clip(weight, _MIN_START_SHARE * largest_weight, largest_weight / 2)
    )
    return start


def _best_grid_mode(
    modes: Floats,
    curves: Floats,
    residual_maker: Floats,
    residual: Floats,
    target: Target,
) -> tuple[Floats, Floats, Floats]:
    """Find the mode of a `grid` that best explains each residual.

    Return that mode, its curve and its weight.
    """
    columns = residual_maker @ curves
    overlap = (residual.mT @ columns)[:, 0]
    squared_norm = np.einsum("srg,srg->sg", columns, columns) + components.MIN_VALUE
    is_within_chain = modes[:, RATE] > -np.log(target.length)[:, None]
    best = np.argmax(
        np.where(is_within_chain, overlap / np.sqrt(squared_norm), -np.inf), axis=1
    )
    series = np.arange(len(best))
    return modes[best], curves[series, :, best], (overlap / squared_norm)[series, best]


def variants(models: Floats) -> Iterator[Floats]:
    """Yield the models with and without white noise, with each kind of oscillator."""
    is_oscillator = models[..., KIND] >= SPRING
    for kind in OSCILLATORS if is_oscillator.any() else (WAVE,):
        for noise in (WHITE, ABSENT):
            variant = models.copy()
            variant[:, 0, KIND] = noise
            variant[is_oscillator, KIND] = kind
            if (inertia := OSCILLATORS[kind]) is not None:
                variant[is_oscillator, INERTIA] = inertia
            yield variant


def rivals(models: Floats, target: Target) -> Iterator[tuple[Integers, Fitted]]:
    """Yield other fits of the same modes, each with the indices of its series.

    Levels are an octave apart, so oscillators of other kinds and frequencies, with or
    without white noise, can give nearly the same curve. These are tried as starts.
    Beside white noise, the curve also hardly determines the timescale of an alternating
    mode, so that mode is restarted with a timescale as long as the chain.
    """
    for slot in range(1, models.shape[1]):
        series = np.flatnonzero(models[:, slot, KIND] == ALTERNATING)
        if len(series):
            undamped_start = models[series]
            undamped_start[:, slot, RATE] = -np.log(target.length[series])
            yield series, refine(undamped_start, target.of(series))
        series = np.flatnonzero(models[:, slot, KIND] >= SPRING)
        if len(series) == 0:
            continue
        oscillator_models, subtarget = models[series], target.of(series)
        for start in variants(oscillator_models):
            yield series, refine(start, subtarget)
        log_total_weight = np.logaddexp(
            oscillator_models[:, 0, WEIGHT], oscillator_models[:, slot, WEIGHT]
        )
        oscillator_models[:, 0, KIND] = WHITE
        oscillator_models[:, 0, WEIGHT] = oscillator_models[:, slot, WEIGHT] = (
            log_total_weight - np.log(2)
        )
        for kind, octaves, quality in itertools.product(*_RESTARTS):
            start = oscillator_models.copy()
            start[:, slot, RATE] += octaves * np.log(2)
            start[:, slot, QUALITY:] = np.log(quality), OSCILLATORS[kind], kind
            yield series, refine(start, subtarget)


def best_of(fits: Sequence[Fitted], scores: ArrayLike) -> Fitted:
    """Return for each series the fit with the lowest score."""
    best = np.argmin(scores, axis=0)
    series = np.arange(len(best))
    return Fitted(*(np.array(field)[best, series] for field in zip(*fits, strict=True)))


def grid(scan: Scan, observed: Observations, target: Target) -> tuple[Floats, Floats]:
    """Return a scan's modes (mode, field), and their curves (series, row, mode)."""
    n_rates = int(np.ceil(scan.per_octave * np.log2(3 * target.length.max())))
    modes, curves = _tabulate(scan, n_rates, target.n_levels, tuple(observed.lengths))
    return modes, curves[observed.column]


@functools.lru_cache(maxsize=32)
def _tabulate(
    scan: Scan, n_rates: int, n_levels: int, lengths: tuple[float, ...]
) -> tuple[Floats, Floats]:
    kind, per_octave, qualities, inertias = scan
    rates = np.log(3) - np.arange(n_rates) * np.log(2) / per_octave
    fields = np.meshgrid(0.0, rates, np.log(qualities), inertias, kind)
    modes = np.stack(fields, axis=-1).reshape(-1, KIND + 1)
    size = np.r_[np.exp2(np.arange(n_levels)), lengths]
    curves = components.evaluate(modes[None], size[None], n_levels)[0][0]
    return modes, np.ascontiguousarray(curves.T)
