"""The curves of one mode with unit variance and the autocorrelation α^|lag|.

A mode is given by its timescale, |α| = exp(−1/timescale), and by whether it alternates
(α < 0). Its *rate* is 1/timescale, and timescale 0 is white noise. The *mesh* is the
geometric grid of timescales on which spectra are fitted. Arguments broadcast.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xautocorr.compiling.compiled import Floats

# The mesh has this many timescales for each factor of 2. A mix of two neighbouring ones
# then reproduces the curve of any mode between them to within 0.3%.
STEPS_PER_OCTAVE = 4
# The mesh starts at this timescale, in samples. A faster mode has |α| < 0.02, and is
# reproduced by white noise plus a small weight at this timescale.
FASTEST = 0.25
# Smaller timescales are raised to this one, so that sinh(1/timescale) stays finite.
# Such a mode equals white noise to machine precision.
_MIN_TIMESCALE = 1 / 200


def slowest(length: ArrayLike) -> Floats:
    """Return the slowest timescale of the mesh: `length` rounded up to a power of 2."""
    return np.asarray(np.exp2(np.frexp(np.maximum(length, 2) - 1.0)[1], dtype=float))


def timescales(length: int) -> Floats:
    """Return the mesh of timescales for chains of `length` samples.

    The mesh of a shorter chain is a prefix of it.
    """
    octaves = math.log2(slowest(length) / FASTEST)
    steps = np.arange(round(octaves) * STEPS_PER_OCTAVE + 1)
    return np.asarray(FASTEST * np.exp2(steps / STEPS_PER_OCTAVE))


def tau_int(timescale: ArrayLike, alternating: bool = False) -> Floats:
    """Return the mode's tau_int, which is (1 + α)/(1 − α)."""
    ratio = np.tanh(_rate(timescale) / 2)
    return np.asarray(ratio if alternating else 1 / ratio)


def naive(size: ArrayLike, timescale: ArrayLike, alternating: bool = False) -> Floats:
    """Return T′_M, the bin size M times the variance of a bin's average."""
    size, rate = np.asarray(size, dtype=float), _rate(timescale)
    if alternating:
        decorrelation = _decorrelation(size, rate, alternating)
        return np.asarray(
            np.tanh(rate / 2) - 2 * decorrelation * _edge_factor(rate, True) / size
        )
    tail = 2 * _taylor_remainder(size * rate, 2) / size
    return np.asarray((_sinh_excess(rate) + tail) * _edge_factor(rate, False))


def theta(size: ArrayLike, timescale: ArrayLike, alternating: bool = False) -> Floats:
    """Return T_M = T′_2M − T′_M, or M times the covariance of neighbouring bins."""
    size, rate = np.asarray(size, dtype=float), _rate(timescale)
    decorrelation = _decorrelation(size, rate, alternating)
    return np.asarray(decorrelation**2 * _edge_factor(rate, alternating) / size)


def power(size: ArrayLike, timescale: ArrayLike, alternating: bool = False) -> Floats:
    """Return G_M = T′_M − T_M, or M/2 times the mean square step between bins."""
    if alternating:
        return naive(size, timescale, True) - theta(size, timescale, True)
    size, rate = np.asarray(size, dtype=float), _rate(timescale)
    x = size * rate
    # The tail is 2x − 3 + 4 exp(−x) − exp(−2x), whose first three orders in x cancel.
    tail = np.where(
        x < 1,
        4 * _taylor_remainder(x, 3) - _taylor_remainder(2 * x, 3),
        2 * x + 4 * np.expm1(-x) - np.expm1(-2 * x),
    )
    return np.asarray((_sinh_excess(rate) + tail / size) * _edge_factor(rate, False))


def averaged(curve: ArrayLike, timescale: ArrayLike) -> Floats:
    """Convert any curve of a plain mode to that of the mode averaged over each step.

    A code writes such samples if it averages many sweeps into one. Compared with a
    plain mode, only the covariance at lag 0 is lower, as if white noise had been
    subtracted. The result is rescaled to unit variance.
    """
    loss = _averaging_loss(timescale)
    return np.asarray((np.asarray(curve) - loss) / (1 - loss))


def _averaging_loss(timescale: ArrayLike) -> Floats:
    """Return the white noise that `averaged` subtracts, as a share of the variance.

    It is (sinh r − r)/(cosh r − 1) for the rate r = 1/timescale.
    """
    rate = _rate(timescale)
    return np.asarray(_sinh_excess(rate) * _edge_factor(rate, False))


def autocorrelation(
    timescales: ArrayLike,
    weight: ArrayLike,
    weight_alternating: ArrayLike,
    weight_white: ArrayLike,
    is_averaged: ArrayLike,
    lags: ArrayLike,
) -> Floats:
    """Return the autocorrelation (..., lag) for weights of shape (..., timescale)."""
    distance = np.abs(np.asarray(lags, dtype=float))
    decay = np.exp(-np.multiply.outer(_rate(timescales), distance))
    gain = 1 / (1 - _averaging_loss(timescales)) - 1
    averaged_extra = np.asarray(weight) * gain * np.expand_dims(is_averaged, -1)
    return np.asarray(
        np.asarray(weight) @ decay
        + averaged_extra @ decay * (distance > 0)
        + np.asarray(weight_alternating) @ decay * np.cos(np.pi * (distance % 2))
        + np.multiply.outer(weight_white, distance == 0)
    )


def oscillator_poles(
    frequency: Any, quality: Any, inertia: Any
) -> list[tuple[Any, Any]]:
    """Return the two pairs (c, z) of an oscillator's correlation Σ c exp(z |lag|).

    `frequency` is that of the undamped oscillator, in cycles per sample. See
    `modes/components.py` for `quality` and `inertia`. At a quality of exactly ½ the two
    exponents z coincide, and this form does not exist.
    """
    rate = 2 * np.pi * frequency
    damping = rate / (2 * quality)
    pole_offset = np.sqrt(damping**2 - rate**2 + 0j)
    asymmetry = inertia * damping / pole_offset
    return [
        ((1 + asymmetry) / 2, pole_offset - damping),
        ((1 - asymmetry) / 2, -pole_offset - damping),
    ]


def _rate(timescale: ArrayLike) -> Floats:
    return np.asarray(
        1 / np.maximum(np.asarray(timescale, dtype=float), _MIN_TIMESCALE)
    )


def _edge_factor(rate: Floats, alternating: bool) -> Floats:
    """Return α/(1 − α)², the factor on the terms that fall as 1/M in long bins."""
    if alternating:
        return np.asarray(-0.25 / np.cosh(rate / 2) ** 2)
    return np.asarray(0.25 / np.sinh(rate / 2) ** 2)


def _decorrelation(size: Floats, rate: Floats, alternating: bool) -> Floats:
    """Return 1 − α^M for the bin size M."""
    decorrelation = -np.expm1(-size * rate)
    return (
        np.where(size % 2 == 1, 2 - decorrelation, decorrelation)
        if alternating
        else decorrelation
    )


def _sinh_excess(x: Floats) -> Floats:
    """Return 2 (sinh x − x)."""
    return _taylor_remainder(-x, 3) - _taylor_remainder(x, 3)


def _taylor_remainder(x: Floats, order: int) -> Floats:
    """Return exp(−x) less the terms of its Taylor series below `order`."""
    clipped_x = np.clip(x, -0.5, 0.5)
    series = np.zeros_like(clipped_x)
    for k in range(order + 14, order - 1, -1):
        series = 1 / math.factorial(k) - clipped_x * series
    leading_terms = sum((-x) ** k / math.factorial(k) for k in range(1, order))
    return np.where(
        x == clipped_x, series * (-clipped_x) ** order, np.expm1(-x) - leading_terms
    )
