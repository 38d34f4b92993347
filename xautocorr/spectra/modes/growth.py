"""Grow models by one mode at a time.

A *scan* tries a grid of modes against what the model leaves unexplained. The best of
them is the start for a fit of all parameters.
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


# Each scan for a kind of mode gives one start. The sharper a resonance is, the more
# false minima it has, and the finer its scan is.
_SCANS = {
    DECAY: [Scan(DECAY, 2)],
    ALTERNATING: [Scan(ALTERNATING, 2)],
    WAVE: [
        Scan(WAVE, per_octave, qualities, inertias=(1, 0, -1))
        for per_octave, qualities in [(3, (0.6, 1.2)), (6, (2.5,)), (12, (7,))]
    ],
}
# An oscillator is restarted beside white noise with each of these kinds, shifts of its
# rate in octaves, and qualities.
_RESTARTS = (SPRING, COSINE), (-0.75, -0.5, -0.25, 0, 0.25, 0.5), (3, 20)
# A scan is coarse, so it allows each row a misfit of this size.
_COARSE = 0.05
# A weight that the scan would make negative starts with this share of some row instead.
_SEED = 0.02


def target_of(observed: Observations, length: Floats, whitening: Floats) -> Target:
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
    """Return the best fit with one more mode of this kind, in the first free `slot`."""
    whitening = level_noise.rough(observed, _COARSE) / observed.rows[:, None, :, GUESS]
    old = components.evaluate(models[:, :slot], target.size, target.n_levels)[0]
    old = old[..., :-1] * np.exp(-models[:, :slot, WEIGHT, None])
    # Least squares on the old modes, whose weights are free again, leaves a remainder.
    known = whitening @ old.mT
    norm = np.linalg.norm(known, axis=1, keepdims=True) + components.LEAST
    gram = (known / norm).mT @ (known / norm) + 1e-10 * np.eye(slot)
    solve = np.linalg.solve(gram, (known / norm).mT @ whitening) / norm.mT
    remainder = whitening - known @ solve
    unexplained = remainder @ target.value[..., None]

    fits = []
    for scan in _SCANS[kind]:
        modes, curves = grid(scan, observed, target)
        mode, new, weight = _likeliest(modes, curves, remainder, unexplained, target)
        rest = target.value - np.maximum(weight[:, None], 0) * new
        weights = np.column_stack([(solve @ rest[..., None])[..., 0], weight])
        shapes = np.concatenate([old, new[:, None]], axis=1)
        seed = _SEED / np.max(
            shapes / observed.rows[:, None, :, GUESS], axis=2, initial=1e-9
        )
        start = models.copy()
        start[:, slot] = mode
        start[:, : slot + 1, WEIGHT] = np.log(np.maximum(weights, seed))
        fits.append(refine(start, target))
    if kind == DECAY and slot > 1:
        fits.append(refine(_faint_decay(models, slot, observed, target), target))
    return best_of(fits, [fit.deviance for fit in fits])


def _faint_decay(
    models: Floats, slot: int, observed: Observations, target: Target
) -> Floats:
    """Return a start with the decay that best explains a misfit too faint to scan."""
    old = refine(models, target)
    curves = components.evaluate(old.models, target.size, target.n_levels)[0]
    model = np.maximum(curves[..., :-1].sum(axis=1), components.LEAST)
    # What a change of the old modes could mimic does not count.
    slopes = old.slopes[..., :-1]
    remainder = np.eye(model.shape[1]) - slopes.mT @ old.covariance() @ slopes
    remainder = remainder @ target.whitening
    modes, curves = grid(_SCANS[DECAY][0], observed, target)
    curves /= model[..., None]
    residual = target.whitening @ (target.value / model - 1)[..., None]
    mode, new, weight = _likeliest(modes, curves, remainder, residual, target)
    start, largest_weight = old.models, 1 / new.max(axis=1)
    start[:, slot] = mode
    start[:, slot, WEIGHT] = np.log(
        np.clip(weight, _SEED * largest_weight, largest_weight / 2)
    )
    return start


def _likeliest(
    modes: Floats, curves: Floats, remainder: Floats, residual: Floats, target: Target
) -> tuple[Floats, Floats, Floats]:
    """Find the mode of a `grid` that best explains each residual.

    Return that mode, its curve and its weight.
    """
    columns = remainder @ curves
    overlap = (residual.mT @ columns)[:, 0]
    squares = np.einsum("srg,srg->sg", columns, columns) + components.LEAST
    within = modes[:, RATE] > -np.log(target.length)[:, None]
    best = np.argmax(np.where(within, overlap / np.sqrt(squares), -np.inf), axis=1)
    series = np.arange(len(best))
    return modes[best], curves[series, :, best], (overlap / squares)[series, best]


def variants(models: Floats) -> Iterator[Floats]:
    """Yield the models with and without white noise, with each kind of oscillator."""
    oscillates = models[..., KIND] >= SPRING
    for kind in OSCILLATORS if oscillates.any() else (WAVE,):
        for noise in (WHITE, ABSENT):
            variant = models.copy()
            variant[:, 0, KIND] = noise
            variant[oscillates, KIND] = kind
            if (inertia := OSCILLATORS[kind]) is not None:
                variant[oscillates, INERTIA] = inertia
            yield variant


def rivals(models: Floats, target: Target) -> Iterator[tuple[Integers, Fitted]]:
    """Yield other fits of the same modes, each with the indices of its series.

    Levels are an octave apart, so oscillators of other kinds and frequencies, with or
    without white noise, can give nearly the same curve. And beside white noise, an
    alternating mode shows little but its weight.
    """
    for slot in range(1, models.shape[1]):
        series = np.flatnonzero(models[:, slot, KIND] == ALTERNATING)
        if len(series):
            lasting = models[series]
            lasting[:, slot, RATE] = -np.log(target.length[series])
            yield series, refine(lasting, target.of(series))
        series = np.flatnonzero(models[:, slot, KIND] >= SPRING)
        if len(series) == 0:
            continue
        oscillating, subtarget = models[series], target.of(series)
        for start in variants(oscillating):
            yield series, refine(start, subtarget)
        total = np.logaddexp(oscillating[:, 0, WEIGHT], oscillating[:, slot, WEIGHT])
        oscillating[:, 0, KIND] = WHITE
        oscillating[:, 0, WEIGHT] = oscillating[:, slot, WEIGHT] = total - np.log(2)
        for kind, octaves, quality in itertools.product(*_RESTARTS):
            start = oscillating.copy()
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
