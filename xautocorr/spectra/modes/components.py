"""Models made of a few modes, and the binning curves that they give.

A model is an array (slot, field). Slot 0 holds white noise, and each other *slot* holds
the parameters of one mode, or is absent. The correlation of a mode is a sum of at most
two terms c exp(z × lag), and each complex pair (c, z) is called a *pole*.

An oscillator with the natural angular frequency `rate` and the quality factor Q has the
correlation

    exp(−γt) (cos ωt + inertia × γ/ω × sin ωt),   γ = rate / 2Q,   ω² = rate² − γ².

Its *inertia* is 1 for the position of a damped spring and −1 for its velocity. For a
decay, `rate` is 1/timescale.

A *row* is one observation of a series: the power of one level, or the scatter of the
averages of one group of replicas. `curves/observations.py` defines both.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Booleans, Floats, compiled, subroutine

Complexes = NDArray[np.complex128]

MAX_MODES = 4
# These are the fields of a slot. WEIGHT, RATE and QUALITY are stored as logarithms.
# KIND comes last, so its index is also the number of parameters in a slot.
WEIGHT, RATE, QUALITY, INERTIA, KIND = range(5)
# These are the values of KIND. Those from SPRING on are oscillators, and step 6 of
# docs/method.md has a table of them. STEPPED is a spring in discrete time, the AR(2)
# process, whose inertia follows from its other parameters.
ABSENT, WHITE, DECAY, ALTERNATING = range(4)
SPRING, STEPPED, OVERDAMPED, COSINE, WAVE = range(4, 9)
# Each kind of oscillator is given this inertia. None means that it is fitted.
OSCILLATORS = {SPRING: 1.0, STEPPED: 1.0, OVERDAMPED: 1.0, COSINE: 0.0, WAVE: None}
# For each kind, this many fields of a slot are fitted, counted from WEIGHT.
N_FITTED = np.array([0, 1, 2, 2, 3, 3, 3, 3, 4])

# The two poles of an oscillator coincide at Q = ½, where the formulas are singular.
# These bounds keep log Q away from that point on either side.
_MIN_UNDERDAMPED_LOG_Q = math.log(0.5005)
_MAX_OVERDAMPED_LOG_Q = math.log(0.4995)
# These are the lower and upper bounds of the fields, as (kind, field, 2). The rate ends
# at 4 for a decay, which is then nearly white noise, and just under π for an
# oscillator, which then alternates. `refinement.refine` sets the lowest rate from the
# length of the chain.
BOUNDS = np.tile(
    [[-40, 5], [-np.inf, np.log(4)], [_MIN_UNDERDAMPED_LOG_Q, np.log(50)], [-1, 1]],
    (WAVE + 1, 1, 1),
)
BOUNDS[SPRING:, RATE, 1] = np.log(3.1)
BOUNDS[OVERDAMPED, QUALITY] = np.log(0.03), _MAX_OVERDAMPED_LOG_Q
# Curves are clipped from below at this value, since smaller ones are lost in rounding.
MIN_VALUE = 1e-15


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
    curves, has_mode = np.zeros((len(modes), size.shape[1] + 1)), modes[:, KIND] > 0
    if has_mode.any():  # A batch without any mode is spared the compilation.
        weighted_curves = evaluate(modes[has_mode, None], size[has_mode], n_levels)[0][
            :, 0
        ]
        curves[has_mode] = np.maximum(
            weighted_curves * np.exp(-modes[has_mode, WEIGHT, None]), MIN_VALUE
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
    """Return c and z of a mode's first pole, and then those of its second.

    An exponent of −50 stands for −∞, which leaves no correlation beyond lag 0.
    """
    kind, rate = mode[KIND], math.exp(mode[RATE])
    weight = complex(math.exp(mode[WEIGHT]) if kind != ABSENT else 0.0)
    if kind < SPRING:
        phase_step = math.pi if kind == ALTERNATING else 0.0
        return (
            weight,
            complex(-rate if kind > WHITE else -50.0, phase_step),
            0j,
            -50 + 0j,
        )
    damping = rate / (2 * math.exp(mode[QUALITY]))
    discriminant = (damping - rate) * (damping + rate)
    root = math.sqrt(abs(discriminant))
    pole_offset = complex(0, root) if discriminant < 0 else complex(root)
    sine_coefficient = mode[INERTIA] * damping
    if kind == STEPPED:
        sine_coefficient = math.tanh(damping) * root / math.tan(root)
    asymmetry = pole_offset * (sine_coefficient / discriminant)
    half_weight = weight * 0.5
    return (
        half_weight * (1 + asymmetry),
        pole_offset - damping,
        half_weight * (1 - asymmetry),
        -pole_offset - damping,
    )


@subroutine
def _add_pole(
    weight: complex, exponent: complex, size: Floats, n_levels: int, curve: Floats
) -> None:
    """Add one pole to a curve, by `mode_curves`' formulas for any complex α."""
    alpha = cmath.exp(exponent)
    naive, theta, alpha_to_size = weight, weight * alpha, alpha
    for level in range(n_levels):
        curve[level] += (naive - theta).real
        naive += theta
        theta *= (1 + alpha_to_size) * (1 + alpha_to_size) * 0.5
        # α^M is set to zero before it underflows, because denormal numbers are slow.
        alpha_to_size = (
            alpha_to_size * alpha_to_size
            if abs(alpha_to_size.real) + abs(alpha_to_size.imag) > 1e-30
            else 0j
        )
    geometric_sum = 1 / (1 - alpha)
    tau_int = (weight * (1 + alpha) * geometric_sum).real
    for row in range(n_levels, len(size)):
        edge_term = (
            weight
            * alpha
            * (1 - cmath.exp(exponent * size[row]))
            * geometric_sum
            * geometric_sum
        )
        curve[row] += tau_int - 2 * edge_term.real / size[row]
    curve[len(size)] += tau_int


def is_too_sharp(modes: Floats) -> Booleans:
    """Mark the oscillators at the upper bound of Q, which may ring for much longer."""
    is_at_bound = modes[..., QUALITY] >= BOUNDS[SPRING, QUALITY, 1]
    return np.asarray(is_at_bound & (modes[..., KIND] >= SPRING))


def inertia(modes: Floats) -> Floats:
    """Return each mode's inertia, which for STEPPED follows from its rate and Q."""
    timescale, frequency = timescale_and_frequency(modes)
    stepped_inertia = timescale * np.tanh(1 / np.maximum(timescale, MIN_VALUE))
    stepped_inertia *= np.cos(2 * np.pi * frequency) / np.sinc(2 * frequency)
    return np.where(modes[..., KIND] == STEPPED, stepped_inertia, modes[..., INERTIA])


def timescale_and_frequency(models: Floats) -> tuple[Floats, Floats]:
    """Return the timescale and the frequency of each slot's slowest pole.

    The frequency is in cycles per sample.
    """
    kind, rate = models[..., KIND], np.exp(models[..., RATE])
    damping_ratio = np.where(kind < SPRING, 1.0, np.exp(-models[..., QUALITY]) / 2)
    overdamped_offset = np.sqrt(np.maximum(damping_ratio**2 - 1, 0)) * (
        kind == OVERDAMPED
    )
    frequency = np.sqrt(np.maximum(1 - damping_ratio**2, 0)) * rate / (2 * np.pi)
    timescale = np.where(
        kind > WHITE, 1 / (rate * (damping_ratio - overdamped_offset)), 0.0
    )
    return timescale, np.where(kind == ALTERNATING, 0.5, frequency)
