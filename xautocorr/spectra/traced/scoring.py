"""Fit eight candidates at once to one series, by Fisher scoring.

The model of a row is main × shape + companion × the companion's shape. The shape has
the timescale 2**(octave + shift), and the companion is faster by a fixed gap. Each
candidate has a *lane*, which is one position in the processor's vectors. The algebra of
the three parameters is unrolled; `tests/spectra/fit/plain_fit.py` has the same steps
with matrices.
"""

from typing import Any, NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.compiling.tracing import (
    LANES,
    Array,
    Kept,
    Value,
    each,
    gather_pairs,
    places,
    where,
)
from xautocorr.spectra.curves.observations import (
    CORRELATION,
    GUESS,
    NOISE,
    SHARE,
    SIZE,
    VALUE,
    Observations,
    deviation,
)
from xautocorr.spectra.fit.shapes import FIRST_OCTAVE, NODES_PER_OCTAVE, Shape

# `prepared` adds these fields to a row.
_COLUMN, _FRESH, _LEAD, _SHARED = range(SIZE + 1, SIZE + 5)

# Fisher scoring takes this many steps, of which the first leaves the timescale alone.
STEPS = 4
# A row's model, which sets its noise, falls by at most this factor in a step.
MAX_FALL = 5.0
# The residual of a linearised fit is rarely this many times its final deviance, plus
# this share of the target's square for a step of one octave.
MARGIN, CURVATURE = 4.0, 0.003
# This share replaces `CURVATURE` in the first step, whose timescale may be well off.
FIRST_SLACK = 0.08
# This share keeps a pivot positive where rounding leaves nothing of it.
_ROUNDING = 1e-12


class Problem(NamedTuple):
    """One series, and a candidate in each lane."""

    rows: Array
    """The rows from `prepared` that the series has, of shape (row, field)."""
    table: Array
    """The shapes, as `shapes.table` tabulates them."""
    models: Value
    """The memory for the previous step's model of each row and lane."""
    octave_prior: Any
    shape: Any
    companion: Any
    first: Any
    lowest: Any
    """The bin size of the level `first`."""
    octave: Any
    gap: Any


class Scored(NamedTuple):
    """The result of the fit in each lane."""

    deviance: Any
    """The deviance, which is infinite if the fit failed."""
    least: Any
    """The highest of the steps' estimates of a lower bound on the deviance."""
    weight_error: Any
    """The squared relative error of the main weight."""
    tau_int: Any
    variance: Any
    octave: Any


class _Vector(NamedTuple):
    """One number for each of the three parameters, such as their values."""

    main: Any = 0.0
    shift: Any = 0.0
    companion: Any = 0.0


class _Sums(NamedTuple):
    """The weighted least-squares problem that stands for the likelihood nearby."""

    on_main: _Vector = _Vector()
    on_shift: _Vector = _Vector()
    on_companion: Any = 0.0
    """These three are the rows of its normal matrix."""
    pull: _Vector = _Vector()
    squares: Any = 0.0
    """`pull` is its right-hand side, and `squares` is the square of its target."""
    with_variance: _Vector = _Vector()
    """The covariance of that right-hand side with the logarithm of the variance."""


class _Factors(NamedTuple):
    """The Fisher information as L D Lᵀ."""

    variance: _Vector = _Vector()
    """The diagonal of D⁻¹. A zero holds the companion at zero."""
    shift_on_main: Any = 0.0
    companion_on_main: Any = 0.0
    companion_on_shift: Any = 0.0
    companion_beside_main: Any = 0.0
    """The companion's entry of D if the timescale were known."""


def prepared(observed: Observations) -> Floats:
    """Return the rows (series, row, field) with the added fields, absent rows last.

    tau_int is a ratio to the variance, which is a sum of the rows and so shares their
    noise. A row's `_LEAD` is its correlation with that sum up to itself, times the
    sum's error. `_SHARED` is the squared relative error of the whole sum.
    """
    rows = np.empty((*observed.column.shape, _SHARED + 1))
    rows[..., :_COLUMN], rows[..., _COLUMN] = observed.rows, observed.column
    present = np.isfinite(rows[..., NOISE])
    order = np.argsort(~present, axis=1, kind="stable")
    rows = np.ascontiguousarray(rows[np.arange(len(rows))[:, None], order])
    rho, noise = rows[..., CORRELATION], rows[..., NOISE]
    spread = rows[..., SHARE] * np.where(np.isfinite(noise), noise, 0.0)
    lead = spread.copy()
    for j in range(1, rows.shape[1]):
        lead[:, j] += lead[:, j - 1] * rho[:, j]
    rows[..., _FRESH], rows[..., _LEAD] = 1 / np.sqrt(1 - rho**2), lead
    rows[..., _SHARED] = np.cumsum(spread * (2 * lead - spread), axis=1)[:, -1:]
    return rows


def fit(problem: Problem) -> Scored:
    """Fit the candidate in each lane. Call this only from a traced function."""
    loop_state: Kept[Any] = Kept((_Vector(), _Factors(), _Vector(), 0.0))
    for step in each(STEPS):
        at, _, _, least = loop_state.value
        new, factors, with_variance, bound = _step(problem, at, step == 0)
        loop_state.value = new, factors, with_variance, np.maximum(bound, least)
    at, factors, with_variance, least = loop_state.value
    curve, prior = _Curve(problem, at), problem.octave_prior * problem.octave_prior
    deviance = _deviance(problem, curve) + at.shift * at.shift / prior

    # The last column of the table is tau_int.
    tau_int, slopes = curve.at(problem.table.shape[2] - 1)
    gradient = _eliminate(factors, _scaled(slopes, 1 / tau_int))
    variance = problem.rows.data[_SHARED] + _product(factors, gradient, gradient)
    variance -= 2 * _product(factors, gradient, _eliminate(factors, with_variance))
    on_main = factors.companion_on_main
    weight_error = (
        factors.variance.main + on_main * on_main / factors.companion_beside_main
    )
    return Scored(
        deviance=where(at.main > 0, deviance, np.inf),
        least=least,
        weight_error=weight_error / (at.main * at.main),
        tau_int=tau_int,
        variance=np.maximum(variance, 0.0),
        octave=problem.octave + at.shift,
    )


def first_bound(problem: Problem) -> Any:
    """Return `Scored.least` after one step. Call this only from a traced function."""
    zero = problem.first - problem.first
    return _step(problem, _Vector(zero, zero, zero), zero == 0)[-1]


def _step(
    problem: Problem, at: _Vector, is_first: Any
) -> tuple[_Vector, _Factors, _Vector, Any]:
    """Take one step of Fisher scoring.

    Return the new parameters, the factors of the information, `_Sums.with_variance`,
    and an estimate of a lower bound on the final deviance.
    """
    sums = _linearise(problem, at, is_first)
    factors = _factorise(sums, problem)
    new, explained = _solve(factors, sums.pull, problem.companion == Shape.EDGE)
    moved = (new.shift - at.shift) * (new.shift - at.shift)
    slack = where(is_first, FIRST_SLACK, CURVATURE * moved * moved)
    residual = sums.squares - explained - slack * sums.squares
    least = np.maximum(residual / MARGIN - problem.rows.shape[0], 0.0)
    least = where(new.main - new.main == 0, least, np.inf)
    return new, factors, sums.with_variance, least


class _Curve:
    """The model at one value of the parameters, between two nodes of the table."""

    def __init__(self, problem: Problem, at: _Vector) -> None:
        _, n_nodes, n_columns, _ = problem.table.shape
        position = (problem.octave + at.shift - FIRST_OCTAVE) * NODES_PER_OCTAVE
        faster = np.maximum(position - problem.gap * NODES_PER_OCTAVE, 0.0)
        self.parameters, self.pitch, self.nodes = at, 2 * n_columns, []
        for shape, x in (problem.shape, position), (problem.companion, faster):
            node = np.floor(x)
            below = places(problem.table.data, (shape * n_nodes + node) * self.pitch)
            self.nodes.append((below, x - node))

    def at(self, column: Any) -> tuple[Any, _Vector]:
        """Return the model of a column, and its slope along each parameter."""
        interpolated = []
        for below, part in self.nodes:
            ends = (gather_pairs(below, 2 * column + up) for up in (0, self.pitch))
            interpolated += [
                low + (high - low) * part for low, high in zip(*ends, strict=True)
            ]
        main, main_slope, companion_shape, companion_slope = interpolated
        weight, _, companion = self.parameters
        slope = weight * main_slope + companion * companion_slope
        return weight * main + companion * companion_shape, _Vector(
            main, slope, companion_shape
        )


def _row(problem: Problem, j: Any) -> tuple[Value, Any, Any]:
    """Return row j, and masks of the lanes that fit it and the row before it."""
    row = problem.rows.data.at(j * problem.rows.shape[1])
    return row, row[SIZE] >= problem.lowest, j > problem.first


def _linearise(problem: Problem, at: _Vector, guessing: Any) -> _Sums:
    curve, loop_state = _Curve(problem, at), Kept((_Sums(), _Vector(), 0.0))
    for j in each(problem.rows.shape[0]):
        sums, previous, previous_target = loop_state.value
        row, counts, follows = _row(problem, j)
        model, slopes = curve.at(row[_COLUMN].whole())
        lowest_model = problem.models.load(j * LANES) * (1 / MAX_FALL)
        model = where(guessing, row[GUESS], np.maximum(model, lowest_model))
        problem.models.store(j * LANES, model)

        # Express the slopes and the target in units of the row's noise.
        scale = where(counts, 1 / (model * row[NOISE]), 0.0)
        scaled = _scaled(slopes, scale)
        scaled_target = (row[VALUE] + slopes.shift * at.shift) * scale
        share = where(follows, row[SHARE] * row[NOISE], row[_LEAD])

        # Subtract what the row shares with the one before, to make them independent.
        rho, fresh = row[CORRELATION], where(follows, row[_FRESH], 1.0)
        whitened = _scaled(_added(scaled, previous, 0 - rho), fresh)
        target = (scaled_target - rho * previous_target) * fresh
        sums = _Sums(
            _added(sums.on_main, whitened, whitened.main),
            _added(sums.on_shift, whitened, whitened.shift)._replace(main=0.0),
            sums.on_companion + whitened.companion * whitened.companion,
            _added(sums.pull, whitened, target),
            sums.squares + target * target,
            _added(sums.with_variance, scaled, share),
        )
        loop_state.value = sums, scaled, scaled_target
    return loop_state.value[0]


def _factorise(sums: _Sums, problem: Problem) -> _Factors:
    """Add the prior of the shift to the information, and factorise it."""
    on_main, on_shift, on_companion = sums[:3]
    main = 1 / on_main.main
    shift_on_main, companion_on_main = on_main.shift * main, on_main.companion * main
    known = np.maximum(on_shift.shift - shift_on_main * on_main.shift, 0.0)
    shift = 1 / (known + 1 / (problem.octave_prior * problem.octave_prior))
    cross = on_shift.companion - shift_on_main * on_main.companion
    least = where(problem.companion == Shape.NOTHING, np.inf, _ROUNDING * on_companion)
    beside = np.maximum(on_companion - companion_on_main * on_main.companion, least)
    companion = 1 / np.maximum(beside - cross * cross * shift, least)
    variance = _Vector(main, shift, companion)
    return _Factors(variance, shift_on_main, companion_on_main, cross * shift, beside)


def _solve(factors: _Factors, pull: _Vector, signed: Any) -> tuple[_Vector, Any]:
    """Return the best bounded parameters, and the squares explained without bounds."""
    pull, variance = _eliminate(factors, pull), factors.variance
    companion = pull.companion * variance.companion
    companion = where(signed, companion, np.maximum(companion, 0.0))
    shift = pull.shift * variance.shift - factors.companion_on_shift * companion
    shift = np.minimum(np.maximum(shift, -1.0), 1.0)  # Even NaN stays in the table.
    main = pull.main * variance.main - factors.shift_on_main * shift
    main -= factors.companion_on_main * companion
    return _Vector(main, shift, companion), _product(factors, pull, pull)


def _deviance(problem: Problem, curve: _Curve) -> Any:
    """Return the deviance, which is infinite if the model of a row is not positive."""
    loop_state = Kept((0.0, 0.0))
    for j in each(problem.rows.shape[0]):
        deviance, previous_misfit = loop_state.value
        row, counts, follows = _row(problem, j)
        model = where(counts, curve.at(row[_COLUMN].whole())[0], row[VALUE])
        misfit = deviation(where(model > 0, row[VALUE] / model, 1.0)) / row[NOISE]
        whitened = (misfit - row[CORRELATION] * previous_misfit) * where(
            follows, row[_FRESH], 1.0
        )
        loop_state.value = (
            where(model > 0, deviance + whitened * whitened, np.inf),
            misfit,
        )
    return loop_state.value[0]


def _eliminate(factors: _Factors, v: _Vector) -> _Vector:
    """Return L⁻¹ v."""
    shift = v.shift - factors.shift_on_main * v.main
    companion = v.companion - factors.companion_on_main * v.main
    return _Vector(v.main, shift, companion - factors.companion_on_shift * shift)


def _product(factors: _Factors, u: _Vector, v: _Vector) -> Any:
    """Return uᵀ D⁻¹ v.

    For vectors from `_eliminate`, this is their product with the inverse information.
    """
    return sum(a * b * c for a, b, c in zip(u, v, factors.variance, strict=True))


def _scaled(v: _Vector, factor: Any) -> _Vector:
    return _Vector(*(x * factor for x in v))


def _added(u: _Vector, v: _Vector, factor: Any) -> _Vector:
    """Return u + factor × v."""
    return _Vector(*(x + factor * y for x, y in zip(u, v, strict=True)))
