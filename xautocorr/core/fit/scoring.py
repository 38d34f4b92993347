"""The maximum-likelihood fit of one candidate to one series, by Fisher scoring.

The model of a row is main × shape + companion × its companion's shape. The first has
the timescale 2**(octave + shift), and the second keeps its gap to that. The algebra of
these three parameters is unrolled for speed; `tests/core/fit/plain_fit.py` has the same
steps with matrices.
"""

import math
from typing import NamedTuple

import numpy as np

from xautocorr.core.compiled import Floats, Integers, inlined, subroutine
from xautocorr.core.curves.observations import (
    CORRELATION,
    GUESS,
    NOISE,
    SHARE,
    SIZE,
    VALUE,
    deviation,
)
from xautocorr.core.fit.candidates import COMPANION, FIRST, GAP, OCTAVE, SHAPE
from xautocorr.core.fit.shapes import FIRST_OCTAVE, NODES_PER_OCTAVE, Shape

# Fields that `prepare` adds to a row, and the last model of it.
_FRESH, _LEAD, _MODEL = range(SIZE + 1, SIZE + 4)
N_FIELDS = _MODEL + 1

# The first step leaves the timescale alone.
STEPS = 4
# A row's model, which sets its noise, falls by at most this factor in a step.
MAX_FALL = 5.0
# The residual of a linearised fit is rarely this many times its final deviance, plus
# this share of the target's square for a step of one octave.
MARGIN, CURVATURE = 4.0, 0.003
# The share that takes its place in the first step, whose timescale may be well off.
ASTRAY = 0.08
# Keeps a pivot positive where rounding leaves nothing of it.
_ROUNDING = 1e-12
_NOTHING, _EDGE = int(Shape.NOTHING), int(Shape.EDGE)
_REJECTED = (np.inf, 0.0, 0.0, 1.0, 1.0, 0.0)


class _Candidate(NamedTuple):
    """A row of the table of candidates, held in registers."""

    shape: int
    companion: int
    first: int
    octave: float
    gap: float


class _Vector(NamedTuple):
    """The three parameters, or a number for each."""

    main: float
    shift: float
    companion: float


class _Factors(NamedTuple):
    """The Fisher information as L D Lᵀ."""

    variance: _Vector
    """D⁻¹. A zero holds the companion at zero."""
    shift_on_main: float
    companion_on_main: float
    companion_on_shift: float
    companion_beside_main: float
    """The companion's entry of D if the timescale were known."""


@subroutine
def prepare(rows: Floats) -> float:
    """Fill in the added fields; return the squared relative error of the variance.

    tau_int is a ratio to the variance, which is a sum of the rows and so shares their
    noise. A row's `_LEAD` is its correlation with that sum up to itself, times the
    sum's error.
    """
    lead = squares = 0.0
    for j in range(len(rows)):
        rho, spread = rows[j, CORRELATION], rows[j, SHARE] * rows[j, NOISE]
        squares += spread * (spread + 2 * lead * rho)
        lead = lead * rho + spread
        rows[j, _LEAD] = lead
        rows[j, _FRESH] = 1 / math.sqrt(1 - rho * rho)
    return squares


@subroutine
def fit(
    rows: Floats,
    column: Integers,
    table: Floats,
    listed: Floats,
    shared: float,
    allowed: float,
    stray: float,
) -> tuple[float, float, float, float, float, float]:
    """The deviance, sharpness, doubt, tau_int, its variance and the octave of a trial.

    The doubt is here the squared relative error of the main weight. `shared` is the
    result of `prepare`. A fit that cannot reach a deviance of `allowed` is abandoned,
    with an infinite one.
    """
    candidate = _Candidate(
        int(listed[SHAPE]),
        int(listed[COMPANION]),
        int(listed[FIRST]),
        listed[OCTAVE],
        listed[GAP],
    )
    at = _Vector(0.0, 0.0, 0.0)
    for step in range(STEPS):
        factors, pull, squares, with_variance = _linearise(
            rows, column, table, candidate, at, step == 0, stray
        )
        before = at.shift
        at, explained = _solve(factors, pull, candidate.companion == _EDGE)
        slack = CURVATURE * (at.shift - before) ** 4 if step else ASTRAY
        hopeless = (
            squares - explained > MARGIN * (allowed + len(rows)) + slack * squares
        )
        abandoned = hopeless or not math.isfinite(at.main)
        if abandoned:
            break
    if abandoned or at.main <= 0:
        return _REJECTED
    deviance = _deviance(rows, column, table, candidate, at)
    deviance += (at.shift / stray) ** 2
    sharpness = math.log(stray**2 / factors.variance.shift)

    # The last column of the table is tau_int.
    tau_int, slopes = _model(table, candidate, at, table.shape[2] - 1)
    gradient = _eliminate(factors, _scaled(slopes, 1 / tau_int))
    variance = shared + _product(factors, gradient, gradient)
    variance -= 2 * _product(factors, gradient, _eliminate(factors, with_variance))
    doubt = factors.variance.main
    doubt += factors.companion_on_main**2 / factors.companion_beside_main
    octave = candidate.octave + at.shift
    return deviance, sharpness, doubt / at.main**2, tau_int, max(variance, 0.0), octave


@inlined
def _model(
    table: Floats, candidate: _Candidate, at: _Vector, column: int
) -> tuple[float, _Vector]:
    """The model of a column, and its slope along each parameter."""
    position = (candidate.octave + at.shift - FIRST_OCTAVE) * NODES_PER_OCTAVE
    main, main_slope = _look_up(table, candidate.shape, position, column)
    faster = max(position - candidate.gap * NODES_PER_OCTAVE, 0.0)
    other, other_slope = _look_up(table, candidate.companion, faster, column)
    slope = at.main * main_slope + at.companion * other_slope
    return at.main * main + at.companion * other, _Vector(main, slope, other)


@inlined
def _look_up(
    table: Floats, shape: int, position: float, column: int
) -> tuple[float, float]:
    """A shape's value, and its slope along the octave, between two nodes."""
    # Unsigned, because a signed index is checked for counting from the end.
    kind, node, place = np.uint64(shape), np.uint64(position), np.uint64(column)
    above, part = node + np.uint64(1), position - int(position)
    value, slope = table[kind, node, place, 0], table[kind, node, place, 1]
    return (
        value + (table[kind, above, place, 0] - value) * part,
        slope + (table[kind, above, place, 1] - slope) * part,
    )


@inlined
def _linearise(
    rows: Floats,
    column: Integers,
    table: Floats,
    candidate: _Candidate,
    at: _Vector,
    guessing: bool,
    stray: float,
) -> tuple[_Factors, _Vector, float, _Vector]:
    """The weighted least-squares problem that stands for the likelihood near `at`.

    Returns its matrix, its right-hand side, the square of its target, and the
    covariance of that right-hand side with the logarithm of the variance.
    """
    first, lowest = candidate.first, rows[candidate.first, SIZE]
    on_main = on_shift = pull = with_variance = last = _Vector(0.0, 0.0, 0.0)
    on_companion = squares = last_target = 0.0
    for j in range(first, len(rows)):
        if rows[j, SIZE] < lowest:
            continue
        model, slopes = _model(table, candidate, at, column[j])
        least = rows[j, _MODEL] * (1 / MAX_FALL)
        model = rows[j, GUESS] if guessing else max(model, least)
        rows[j, _MODEL] = model

        # In units of the row's noise.
        scale = 1 / (model * rows[j, NOISE])
        now = _scaled(slopes, scale)
        now_target = (rows[j, VALUE] + slopes.shift * at.shift) * scale
        share = rows[j, SHARE] * rows[j, NOISE] if j > first else rows[j, _LEAD]
        with_variance = _added(with_variance, now, share)

        # Less what it shares with the row before, which makes the rows independent.
        rho, fresh = rows[j, CORRELATION], rows[j, _FRESH] if j > first else 1.0
        row = _scaled(_added(now, last, -rho), fresh)
        target = (now_target - rho * last_target) * fresh
        last, last_target = now, now_target

        on_main = _added(on_main, row, row.main)
        on_shift = _added(on_shift, row, row.shift)
        on_companion += row.companion * row.companion
        pull = _added(pull, row, target)
        squares += target * target
    alone = candidate.companion == _NOTHING
    factors = _factorise(on_main, on_shift, on_companion, alone, stray)
    return factors, pull, squares, with_variance


@inlined
def _factorise(
    on_main: _Vector, on_shift: _Vector, on_companion: float, alone: bool, stray: float
) -> _Factors:
    """Add the prior of the shift to the rows of the information, and factorise it."""
    main = 1 / on_main.main
    shift_on_main, companion_on_main = on_main.shift * main, on_main.companion * main
    shift = 1 / (max(on_shift.shift - shift_on_main * on_main.shift, 0.0) + stray**-2)
    cross = on_shift.companion - shift_on_main * on_main.companion
    least = np.inf if alone else _ROUNDING * on_companion
    beside_main = max(on_companion - companion_on_main * on_main.companion, least)
    variance = _Vector(main, shift, 1 / max(beside_main - cross**2 * shift, least))
    return _Factors(
        variance, shift_on_main, companion_on_main, cross * shift, beside_main
    )


@inlined
def _solve(factors: _Factors, pull: _Vector, signed: bool) -> tuple[_Vector, float]:
    """The best parameters within their bounds, and what they explain without bounds."""
    pull, variance = _eliminate(factors, pull), factors.variance
    companion = pull.companion * variance.companion
    if not signed:
        companion = max(companion, 0.0)
    shift = pull.shift * variance.shift - factors.companion_on_shift * companion
    shift = min(max(shift, -1.0), 1.0)
    main = pull.main * variance.main - factors.shift_on_main * shift
    main -= factors.companion_on_main * companion
    return _Vector(main, shift, companion), _product(factors, pull, pull)


@inlined
def _deviance(
    rows: Floats, column: Integers, table: Floats, candidate: _Candidate, at: _Vector
) -> float:
    """Infinite if the model of a row is not positive."""
    first, lowest = candidate.first, rows[candidate.first, SIZE]
    deviance = last = 0.0
    for j in range(first, len(rows)):
        if rows[j, SIZE] < lowest:
            continue
        model = _model(table, candidate, at, column[j])[0]
        if model <= 0:
            deviance = np.inf
            break
        now = deviation(rows[j, VALUE] / model) / rows[j, NOISE]
        fresh = rows[j, _FRESH] if j > first else 1.0
        deviance += ((now - rows[j, CORRELATION] * last) * fresh) ** 2
        last = now
    return deviance


@inlined
def _eliminate(factors: _Factors, v: _Vector) -> _Vector:
    """L⁻¹ v."""
    shift = v.shift - factors.shift_on_main * v.main
    companion = v.companion - factors.companion_on_main * v.main
    return _Vector(v.main, shift, companion - factors.companion_on_shift * shift)


@inlined
def _product(factors: _Factors, u: _Vector, v: _Vector) -> float:
    """uᵀ D⁻¹ v: for eliminated vectors, their product with the inverse information."""
    return (
        u.main * v.main * factors.variance.main
        + u.shift * v.shift * factors.variance.shift
        + u.companion * v.companion * factors.variance.companion
    )


@inlined
def _scaled(v: _Vector, factor: float) -> _Vector:
    return _Vector(v.main * factor, v.shift * factor, v.companion * factor)


@inlined
def _added(u: _Vector, v: _Vector, factor: float) -> _Vector:
    """u + factor × v."""
    return _Vector(
        u.main + factor * v.main,
        u.shift + factor * v.shift,
        u.companion + factor * v.companion,
    )
