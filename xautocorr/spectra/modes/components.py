"""Models made of a few modes, and the curves that they give.

A model is an array (slot, field). Slot 0 holds white noise, and each other slot holds
one mode or is absent.

An oscillator with the natural angular frequency `rate` has the correlation

    exp(−γt) (cos ωt + inertia × γ/ω × sin ωt),   γ = rate / 2Q,   ω² = rate² − γ².

Its inertia is 1 for the position of a damped spring and −1 for its velocity.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Booleans, Floats, compiled, subroutine

Complexes = NDArray[np.complex128]

MAX_MODES = 4
# These are the fields of a slot. The first three are logarithms.
WEIGHT, RATE, QUALITY, INERTIA, KIND = range(5)
# These are the kinds of mode. STEPPED is a spring in discrete time, the AR(2) process,
# whose inertia follows from its other parameters.
ABSENT, WHITE, DECAY, ALTERNATING = range(4)
SPRING, STEPPED, OVERDAMPED, COSINE, WAVE = range(4, 9)
# Each kind of oscillator is given this inertia. None means that it is fitted.
OSCILLATORS = {SPRING: 1.0, STEPPED: 1.0, OVERDAMPED: 1.0, COSINE: 0.0, WAVE: None}
# Each kind has this many fitted fields, counted from the first.
N_FITTED = np.array([0, 1, 2, 2, 3, 3, 3, 3, 4])

# The two poles of an oscillator coincide at a quality of ½, so it stays this far off.
_ABOVE, _BELOW = math.log(0.5005), math.log(0.4995)
# The ranges of the parameters have the shape (kind, field, 2). A mode with a rate of 4
# is nearly white noise, and an oscillator with a rate of π alternates. The least rate
# depends on the chain.
BOUNDS = np.tile(
    [[-40, 5], [-np.inf, np.log(4)], [_ABOVE, np.log(50)], [-1, 1]], (WAVE + 1, 1, 1)
)
BOUNDS[SPRING:, RATE, 1] = np.log(3.1)
BOUNDS[OVERDAMPED, QUALITY] = np.log(0.03), _BELOW
# A value of a curve below this is lost in rounding.
LEAST = 1e-15


def evaluate(models: Floats, size: Floats, n_levels: int) -> tuple[Floats, Complexes]:
    """Return the curve and the two poles of each slot of models (series, slot, field).

    `size` has the shape (series, row), and holds the bin sizes and then the lengths of
    replicas. The curves are (series, slot, row + 1), and end with tau_int. The poles
    are (series, slot, 2, 2), each a weight c and an exponent z of the correlation
    Σ c exp(z × lag).
    """
    curves = np.zeros((*models.shape[:2], size.shape[1] + 1))
    poles = np.zeros((*models.shape[:2], 2, 2), complex)
    _evaluate_each(
        np.array(models, order="C"), np.array(size, order="C"), n_levels, curves, poles
    )
    return curves, poles


def unit_curves(modes: Floats, size: Floats, n_levels: int) -> Floats:
    """Return the curve of one mode for each series, at unit weight.

    The result is (series, row + 1), and zero where the mode is absent.
    """
    curves, present = np.zeros((len(modes), size.shape[1] + 1)), modes[:, KIND] > 0
    if present.any():  # Otherwise nothing needs to be compiled.
        weighted = evaluate(modes[present, None], size[present], n_levels)[0][:, 0]
        curves[present] = np.maximum(
            weighted * np.exp(-modes[present, WEIGHT, None]), LEAST
        )
    return curves


@compiled
def _evaluate_each(
    models: Floats, size: Floats, n_levels: int, curves: Floats, poles: Complexes
) -> None:
    for i in range(len(models)):
        for slot in range(models.shape[1]):
            write_curve(models[i, slot], size[i], n_levels, curves[i, slot])
            pair = poles[i, slot]
            pair[0, 0], pair[0, 1], pair[1, 0], pair[1, 1] = _poles(models[i, slot])


@subroutine
def write_curve(mode: Floats, size: Floats, n_levels: int, curve: Floats) -> None:
    """Write one mode's value at each row, and last what it adds to tau_int."""
    for row in range(len(curve)):
        curve[row] = 0.0
    weight, exponent, other_weight, other_exponent = _poles(mode)
    if mode[KIND] == OVERDAMPED:
        _add_pole(other_weight, other_exponent, size, n_levels, curve)
    else:  # The other pole is absent, or this one's conjugate.
        weight += other_weight.conjugate()
    _add_pole(weight, exponent, size, n_levels, curve)


@subroutine
def _poles(mode: Floats) -> tuple[complex, complex, complex, complex]:
    kind, rate = mode[KIND], math.exp(mode[RATE])
    weight = complex(math.exp(mode[WEIGHT]) if kind != ABSENT else 0.0)
    if kind < SPRING:
        turn = math.pi if kind == ALTERNATING else 0.0
        return weight, complex(-rate if kind > WHITE else -50.0, turn), 0j, -50 + 0j
    damping = rate / (2 * math.exp(mode[QUALITY]))
    squared = (damping - rate) * (damping + rate)
    root = math.sqrt(abs(squared))
    split = complex(0, root) if squared < 0 else complex(root)
    sine = mode[INERTIA] * damping
    if kind == STEPPED:
        sine = math.tanh(damping) * root / math.tan(root)
    lean = split * (sine / squared)
    half = weight * 0.5
    return half * (1 + lean), split - damping, half * (1 - lean), -split - damping


@subroutine
def _add_pole(
    weight: complex, exponent: complex, size: Floats, n_levels: int, curve: Floats
) -> None:
    """Add one pole to a curve, by `mode_curves`' formulas for any complex α."""
    alpha = cmath.exp(exponent)
    naive, theta, raised = weight, weight * alpha, alpha
    for level in range(n_levels):
        curve[level] += (naive - theta).real
        naive += theta
        theta *= (1 + raised) * (1 + raised) * 0.5
        # The power of α is cut to zero before it underflows, as denormals are slow.
        raised = raised * raised if abs(raised.real) + abs(raised.imag) > 1e-30 else 0j
    pole = 1 / (1 - alpha)
    limit = (weight * (1 + alpha) * pole).real
    for row in range(n_levels, len(size)):
        loss = weight * alpha * (1 - cmath.exp(exponent * size[row])) * pole * pole
        curve[row] += limit - 2 * loss.real / size[row]
    curve[len(size)] += limit


def too_sharp(modes: Floats) -> Booleans:
    """Mark the oscillators at the upper bound of Q, which may ring for much longer."""
    highest = modes[..., QUALITY] >= BOUNDS[SPRING, QUALITY, 1]
    return np.asarray(highest & (modes[..., KIND] >= SPRING))


def inertia(modes: Floats) -> Floats:
    timescale, frequency = timescale_and_frequency(modes)
    stepped = timescale * np.tanh(1 / np.maximum(timescale, LEAST))
    stepped *= np.cos(2 * np.pi * frequency) / np.sinc(2 * frequency)
    return np.where(modes[..., KIND] == STEPPED, stepped, modes[..., INERTIA])


def timescale_and_frequency(models: Floats) -> tuple[Floats, Floats]:
    """Return the timescale and the frequency of each slot's slowest pole.

    The frequency is in cycles per sample.
    """
    kind, rate = models[..., KIND], np.exp(models[..., RATE])
    damping = np.where(kind < SPRING, 1.0, np.exp(-models[..., QUALITY]) / 2)
    creep = np.sqrt(np.maximum(damping**2 - 1, 0)) * (kind == OVERDAMPED)
    turn = np.sqrt(np.maximum(1 - damping**2, 0)) * rate / (2 * np.pi)
    timescale = np.where(kind > WHITE, 1 / (rate * (damping - creep)), 0.0)
    return timescale, np.where(kind == ALTERNATING, 0.5, turn)
