"""Fit eight candidates at once to one series, by Fisher scoring.

A *candidate* is one of the models in `fit/candidates.py`. A *row* is one observation of
a series: the power of one level, or the scatter of the averages of one group of
replicas. `curves/observations.py` defines both. The model of a row has three
parameters, `main`, `shift` and `companion`:

    main × (the main shape) + companion × (the companion's shape).

The main shape has the timescale 2**(octave + shift), and the companion's is `gap`
octaves below that. Step 4 of docs/method.md has the formulas.

Each candidate has a *lane*, which is one position in the processor's vectors; see
`compiling/tracing.py`. The algebra of the three parameters is unrolled, and
`tests/spectra/fit/plain_fit.py` has the same steps with matrices.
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

# `prepared` adds these fields to a row. The last two concern the variance of the
# samples, which is the sum of the rows' SHARE.
# _COLUMN is the row's column in the table of shapes.
# _INNOVATION_SCALE is 1/√(1 − ρ²), for the correlation ρ with the row before.
# _COVARIANCE_WITH_SUM is the covariance of the row's standardised noise with the sum of
# the shares up to and including this row.
# _VARIANCE_OF_SUM is the variance of the whole sum, and is the same in all rows.
_COLUMN, _INNOVATION_SCALE, _COVARIANCE_WITH_SUM, _VARIANCE_OF_SUM = range(
    SIZE + 1, SIZE + 5
)

# Fisher scoring takes this many steps, of which the first leaves the timescale alone.
N_STEPS = 4
# A row's standard deviation is proportional to its model value. For stability, the
# value used for that falls by at most this factor from one step to the next.
MAX_FALL = 5.0
# Hopeless candidates are dropped early, by estimating a lower bound on their final
# deviance from the squared residual of each linearised step. After a slack is
# subtracted, that residual rarely exceeds this many times (deviance + number of rows).
MAX_RESIDUAL_RATIO = 4.0
# The slack allows for the error of linearising in the timescale. It is this share of
# the target's squared norm, times the fourth power of the step in octaves.
CURVATURE_SLACK = 0.003
# In the first step the timescale may be far off, and the slack is this fixed share of
# the target's squared norm.
FIRST_SLACK = 0.08
# The companion's pivot is at least this share of its diagonal entry. That keeps it
# positive if the two shapes are nearly proportional.
_MIN_PIVOT_SHARE = 1e-12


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
    first_size: Any
    """The bin size of the level `first`."""
    octave: Any
    gap: Any


class Scored(NamedTuple):
    """The result of the fit in each lane."""

    deviance: Any
    """The deviance, which is infinite if the fit failed."""
    deviance_bound: Any
    """The largest of the lower bounds on the deviance that the steps have estimated."""
    weight_error: Any
    """The squared relative error of the main weight."""
    tau_int: Any
    variance: Any
    """The variance of log tau_int."""
    octave: Any
    """The base-2 logarithm of the fitted timescale."""


class _Vector(NamedTuple):
    """One number for each of the three parameters, such as their values."""

    main: Any = 0.0
    shift: Any = 0.0
    companion: Any = 0.0


class _Sums(NamedTuple):
    """The normal equations of the weighted least-squares problem of one step."""

    on_main: _Vector = _Vector()
    on_shift: _Vector = _Vector()
    on_companion: Any = 0.0
    """`on_main`, `on_shift` and `on_companion` are the rows of the upper triangle of
    the normal matrix, which is the Fisher information."""
    right_side: _Vector = _Vector()
    squares: Any = 0.0
    """The squared norm of the whitened target."""
    variance_coupling: _Vector = _Vector()
    """The covariance of `right_side` with the logarithm of the samples' variance."""


class _Factors(NamedTuple):
    """The Fisher information as L D Lᵀ.

    The three fields named `a_on_b` are the entries of L below its unit diagonal.
    """

    variance: _Vector = _Vector()
    """The diagonal of D⁻¹. It is zero for the companion of a candidate that has
    none."""
    shift_on_main: Any = 0.0
    companion_on_main: Any = 0.0
    companion_on_shift: Any = 0.0
    companion_beside_main: Any = 0.0
    """The companion's entry of D if the timescale were known."""


def prepared(observed: Observations) -> Floats:
    """Return the rows (series, row, field) with the added fields, absent rows last.

    tau_int is a ratio to the variance of the samples. That variance is a weighted sum
    of the rows, so its noise is correlated with that of the fit. `_COVARIANCE_WITH_SUM`
    and `_VARIANCE_OF_SUM` let `fit` allow for this in the error of tau_int.
    """
    rows = np.empty((*observed.column.shape, _VARIANCE_OF_SUM + 1))
    rows[..., :_COLUMN], rows[..., _COLUMN] = observed.rows, observed.column
    has_data = np.isfinite(rows[..., NOISE])
    order = np.argsort(~has_data, axis=1, kind="stable")
    rows = np.ascontiguousarray(rows[np.arange(len(rows))[:, None], order])
    rho, noise = rows[..., CORRELATION], rows[..., NOISE]
    share_noise = rows[..., SHARE] * np.where(np.isfinite(noise), noise, 0.0)
    covariance_with_sum = share_noise.copy()
    for j in range(1, rows.shape[1]):
        covariance_with_sum[:, j] += covariance_with_sum[:, j - 1] * rho[:, j]
    rows[..., _INNOVATION_SCALE], rows[..., _COVARIANCE_WITH_SUM] = (
        1 / np.sqrt(1 - rho**2),
        covariance_with_sum,
    )
    rows[..., _VARIANCE_OF_SUM] = np.cumsum(
        share_noise * (2 * covariance_with_sum - share_noise), axis=1
    )[:, -1:]
    return rows


def fit(problem: Problem) -> Scored:
    """Fit the candidate in each lane. Call this only from a traced function."""
    loop_state: Kept[Any] = Kept((_Vector(), _Factors(), _Vector(), 0.0))
    for step in each(N_STEPS):
        parameters, _, _, deviance_bound = loop_state.value
        new_parameters, factors, variance_coupling, bound = _step(
            problem, parameters, step == 0
        )
        loop_state.value = (
            new_parameters,
            factors,
            variance_coupling,
            np.maximum(bound, deviance_bound),
        )
    parameters, factors, variance_coupling, deviance_bound = loop_state.value
    curve, prior_variance = (
        _Curve(problem, parameters),
        problem.octave_prior * problem.octave_prior,
    )
    deviance = (
        _deviance(problem, curve) + parameters.shift * parameters.shift / prior_variance
    )

    # The last column of the table is tau_int.
    tau_int, slopes = curve.at(problem.table.shape[2] - 1)
    gradient = _eliminate(factors, _scaled(slopes, 1 / tau_int))
    variance = problem.rows.data[_VARIANCE_OF_SUM] + _product(
        factors, gradient, gradient
    )
    variance -= 2 * _product(factors, gradient, _eliminate(factors, variance_coupling))
    companion_on_main = factors.companion_on_main
    weight_error = (
        factors.variance.main
        + companion_on_main * companion_on_main / factors.companion_beside_main
    )
    return Scored(
        deviance=where(parameters.main > 0, deviance, np.inf),
        deviance_bound=deviance_bound,
        weight_error=weight_error / (parameters.main * parameters.main),
        tau_int=tau_int,
        variance=np.maximum(variance, 0.0),
        octave=problem.octave + parameters.shift,
    )


def first_bound(problem: Problem) -> Any:
    """Return the bound on the deviance from the first step of the fit.

    Call this only from a traced function.
    """
    zero = problem.first - problem.first
    return _step(problem, _Vector(zero, zero, zero), zero == 0)[-1]


def _step(
    problem: Problem, parameters: _Vector, is_first: Any
) -> tuple[_Vector, _Factors, _Vector, Any]:
    """Take one step of Fisher scoring.

    Return the new parameters, the factors of the information, the field
    `variance_coupling` of `_Sums`, and an estimated lower bound on the final deviance.
    """
    sums = _linearise(problem, parameters, is_first)
    factors = _factorise(sums, problem)
    new_parameters, explained_squares = _solve(
        factors, sums.right_side, problem.companion == Shape.EDGE
    )
    squared_step = (new_parameters.shift - parameters.shift) * (
        new_parameters.shift - parameters.shift
    )
    slack = where(is_first, FIRST_SLACK, CURVATURE_SLACK * squared_step * squared_step)
    residual = sums.squares - explained_squares - slack * sums.squares
    deviance_bound = np.maximum(
        residual / MAX_RESIDUAL_RATIO - problem.rows.shape[0], 0.0
    )
    deviance_bound = where(
        new_parameters.main - new_parameters.main == 0, deviance_bound, np.inf
    )
    return new_parameters, factors, sums.variance_coupling, deviance_bound


class _Curve:
    """The model at one value of the parameters, between two nodes of the table."""

    def __init__(self, problem: Problem, parameters: _Vector) -> None:
        _, n_nodes, n_columns, _ = problem.table.shape
        position = (problem.octave + parameters.shift - FIRST_OCTAVE) * NODES_PER_OCTAVE
        companion_position = np.maximum(position - problem.gap * NODES_PER_OCTAVE, 0.0)
        self.parameters, self.pitch, self.nodes = parameters, 2 * n_columns, []
        for shape, x in (
            (problem.shape, position),
            (problem.companion, companion_position),
        ):
            node = np.floor(x)
            lower_node = places(
                problem.table.data, (shape * n_nodes + node) * self.pitch
            )
            self.nodes.append((lower_node, x - node))

    def at(self, column: Any) -> tuple[Any, _Vector]:
        """Return the model of a column, and its slope along each parameter."""
        interpolated = []
        for lower_node, fraction in self.nodes:
            ends = (
                gather_pairs(lower_node, 2 * column + offset)
                for offset in (0, self.pitch)
            )
            interpolated += [
                low + (high - low) * fraction for low, high in zip(*ends, strict=True)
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
    return row, row[SIZE] >= problem.first_size, j > problem.first


def _linearise(problem: Problem, parameters: _Vector, uses_guess: Any) -> _Sums:
    """Build the normal equations for the model, linearised at these parameters.

    With `uses_guess`, the noise of the rows is scaled by their GUESS, not by the model.
    """
    curve, loop_state = _Curve(problem, parameters), Kept((_Sums(), _Vector(), 0.0))
    for j in each(problem.rows.shape[0]):
        sums, previous_slopes, previous_target = loop_state.value
        row, is_fitted, has_previous = _row(problem, j)
        model, slopes = curve.at(row[_COLUMN].whole())
        lowest_model = problem.models.load(j * LANES) * (1 / MAX_FALL)
        model = where(uses_guess, row[GUESS], np.maximum(model, lowest_model))
        problem.models.store(j * LANES, model)

        # Express the slopes and the target in units of the row's noise.
        scale = where(is_fitted, 1 / (model * row[NOISE]), 0.0)
        scaled_slopes = _scaled(slopes, scale)
        scaled_target = (row[VALUE] + slopes.shift * parameters.shift) * scale
        share = where(has_previous, row[SHARE] * row[NOISE], row[_COVARIANCE_WITH_SUM])

        # Subtract what the row shares with the one before, to make them independent.
        rho, innovation_scale = (
            row[CORRELATION],
            where(has_previous, row[_INNOVATION_SCALE], 1.0),
        )
        whitened = _scaled(
            _added(scaled_slopes, previous_slopes, 0 - rho), innovation_scale
        )
        target = (scaled_target - rho * previous_target) * innovation_scale
        sums = _Sums(
            _added(sums.on_main, whitened, whitened.main),
            _added(sums.on_shift, whitened, whitened.shift)._replace(main=0.0),
            sums.on_companion + whitened.companion * whitened.companion,
            _added(sums.right_side, whitened, target),
            sums.squares + target * target,
            _added(sums.variance_coupling, scaled_slopes, share),
        )
        loop_state.value = sums, scaled_slopes, scaled_target
    return loop_state.value[0]


def _factorise(sums: _Sums, problem: Problem) -> _Factors:
    """Add the prior of the shift to the information, and factorise it."""
    on_main, on_shift, on_companion = sums[:3]
    main = 1 / on_main.main
    shift_on_main, companion_on_main = on_main.shift * main, on_main.companion * main
    shift_information = np.maximum(on_shift.shift - shift_on_main * on_main.shift, 0.0)
    shift = 1 / (shift_information + 1 / (problem.octave_prior * problem.octave_prior))
    cross = on_shift.companion - shift_on_main * on_main.companion
    min_pivot = where(
        problem.companion == Shape.NOTHING, np.inf, _MIN_PIVOT_SHARE * on_companion
    )
    companion_beside_main = np.maximum(
        on_companion - companion_on_main * on_main.companion, min_pivot
    )
    companion = 1 / np.maximum(companion_beside_main - cross * cross * shift, min_pivot)
    variance = _Vector(main, shift, companion)
    return _Factors(
        variance, shift_on_main, companion_on_main, cross * shift, companion_beside_main
    )


def _solve(
    factors: _Factors, right_side: _Vector, allows_negative: Any
) -> tuple[_Vector, Any]:
    """Solve the normal equations, clipping each parameter to its range.

    Also return the sum of squares that the unclipped solution would explain. The
    companion's weight may be negative only with `allows_negative`.
    """
    right_side, variance = _eliminate(factors, right_side), factors.variance
    companion = right_side.companion * variance.companion
    companion = where(allows_negative, companion, np.maximum(companion, 0.0))
    shift = right_side.shift * variance.shift - factors.companion_on_shift * companion
    # This clips NaN too, so that the shift never indexes outside the table of shapes.
    shift = np.minimum(np.maximum(shift, -1.0), 1.0)
    main = right_side.main * variance.main - factors.shift_on_main * shift
    main -= factors.companion_on_main * companion
    return _Vector(main, shift, companion), _product(factors, right_side, right_side)


def _deviance(problem: Problem, curve: _Curve) -> Any:
    """Return the deviance, which is infinite if the model of a row is not positive."""
    loop_state = Kept((0.0, 0.0))
    for j in each(problem.rows.shape[0]):
        deviance, previous_misfit = loop_state.value
        row, is_fitted, has_previous = _row(problem, j)
        model = where(is_fitted, curve.at(row[_COLUMN].whole())[0], row[VALUE])
        misfit = deviation(where(model > 0, row[VALUE] / model, 1.0)) / row[NOISE]
        whitened = (misfit - row[CORRELATION] * previous_misfit) * where(
            has_previous, row[_INNOVATION_SCALE], 1.0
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
