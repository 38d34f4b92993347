"""Non-negative least squares for many small problems.

This is Lawson and Hanson's active-set method. The columns *in use* are those whose
coefficient is positive. They are kept as a QR factorisation, because the normal
equations would square a condition number that is about 10^8 already.
`compiling/tracing.py` explains the vector arithmetic of the `traced` functions.
"""

from typing import Any

import numpy as np
from numba import types

from xautocorr.compiling.compiled import Floats, Integers, compiled
from xautocorr.compiling.tracing import (
    LANES,
    Array,
    Kept,
    Value,
    each,
    row_of,
    traced,
    where,
)

# A column counts as linearly dependent if its part outside the span of the columns in
# use is below this share of its norm. The method stops when no column can explain more
# than this share of the target's norm.
_ROUNDING_ERROR = 1e-14
# The method normally ends after about one step for each row of the matrix. This limit
# only stops a cycle that rounding could cause.
_MAX_STEPS_PER_ROW = 30
# These index the vectors in the array `work`.
# _OVERLAP is the product of each column with the residual.
# _FREE_NORM is the squared norm of each column's part outside the span of those in use.
# _FLOOR is the value below which _FREE_NORM is rounding noise.
# _TRIAL is the unconstrained least-squares solution for the columns in use.
# _NORMAL is the normal vector of a Householder reflection.
_OVERLAP, _FREE_NORM, _FLOOR, _TRIAL, _NORMAL = range(5)


def nnls(matrix: Floats, target: Floats, n_columns: Integers | None = None) -> Floats:
    """Return for each problem the x ≥ 0 that minimises |matrix @ x − target|.

    `matrix` is (problem, row, column) and `target` is (problem, row). `n_columns` keeps
    each problem to its first columns.
    """
    n_problems, n_rows, n = matrix.shape
    systems = np.zeros((n_problems, n_rows, (n // LANES + 1) * LANES))
    systems[..., :n], systems[..., -1] = matrix, target
    solution = np.zeros((n_problems, n))
    limits = np.full(n_problems, n if n_columns is None else n_columns, np.int64)
    work = np.empty((_NORMAL + 1, max(systems.shape[1:])))
    _solve_each(systems, limits, solution, work, np.empty(n_rows, np.int64))
    return solution


@compiled
def _solve_each(
    systems: Floats,
    n_columns: Integers,
    solution: Floats,
    work: Floats,
    used_columns: Integers,
) -> None:
    """Solve each system, whose last column is the target. This overwrites them."""
    n_problems, n_rows, width = systems.shape
    overlap, free_norm = row_of(work, _OVERLAP), row_of(work, _FREE_NORM)
    floor, trial = row_of(work, _FLOOR), row_of(work, _TRIAL)
    for problem in range(n_problems):
        system, x = row_of(systems, problem), row_of(solution, problem)
        # The used columns are kept upper triangular. The rows below them then hold the
        # residual, and the part of each other column that could reduce it.
        n_used = 0
        for step in range(_MAX_STEPS_PER_ROW * n_rows):
            _write_products(system, width, n_used, n_rows, step, work)
            best_column, gain = -1, floor[width - 1]
            for j in range(n_columns[problem]):
                signed_square = overlap[j] * abs(overlap[j])
                if (signed_square > gain * free_norm[j]) & (free_norm[j] > floor[j]):
                    best_column, gain = j, signed_square / free_norm[j]
            if best_column < 0:
                break
            _reflect(system, width, n_used, n_rows, best_column, work)
            used_columns[n_used] = best_column
            n_used += 1

            # Move towards the unconstrained solution, but stop where a coefficient
            # reaches zero. Drop that column, and repeat.
            while True:
                step_fraction, blocking_index = 1.0, -1
                for k in range(n_used - 1, -1, -1):
                    right_side = system[k * width + width - 1]
                    for later in range(k + 1, n_used):
                        right_side -= (
                            system[k * width + used_columns[later]] * trial[later]
                        )
                    trial[k] = unconstrained = (
                        right_side / system[k * width + used_columns[k]]
                    )
                    current = x[used_columns[k]]
                    if (unconstrained < 0) & (
                        current <= step_fraction * (current - unconstrained)
                    ):
                        step_fraction, blocking_index = (
                            current / (current - unconstrained),
                            k,
                        )
                for k in range(n_used):
                    new_value = x[used_columns[k]] + step_fraction * (
                        trial[k] - x[used_columns[k]]
                    )
                    x[used_columns[k]] = (
                        new_value if (new_value > 0) & (k != blocking_index) else 0.0
                    )
                if blocking_index < 0:
                    break
                n_used -= 1
                for k in range(blocking_index, n_used):
                    used_columns[k] = used_columns[k + 1]
                    _reflect(system, width, k, k + 2, used_columns[k], work)


@traced(types.void)
def _write_products(
    system: Value, width: Any, top: Any, stop: Any, step: Any, work: Array
) -> None:
    """Write each column's products with the target and itself, in rows [top, stop)."""
    floor = work.row(_FLOOR)
    for block in each(width // LANES):
        offset, overlap, free_norm = block * LANES, Kept(0.0), Kept(0.0)
        for i in each(stop - top):
            row = system.at((top + i) * width)
            overlap.value += row.load(offset) * row[width - 1]
            free_norm.value += row.load(offset) * row.load(offset)
        work.row(_OVERLAP).store(offset, overlap.value)
        work.row(_FREE_NORM).store(offset, free_norm.value)
        floor.store(
            offset,
            where(step == 0, _ROUNDING_ERROR**2 * free_norm.value, floor.load(offset)),
        )


@traced(types.void)
def _reflect(
    system: Value, width: Any, top: Any, stop: Any, column: Any, work: Array
) -> None:
    """Clear `column` below `top`, by a Householder reflection of rows [top, stop)."""
    rows, n, normal = system.at(top * width), stop - top, work.row(_NORMAL)
    squares = Kept(0.0)
    for i in each(n):
        normal[i], rows[i * width + column] = rows[i * width + column], 0.0
        squares.value += normal[i] * normal[i]
    diagonal = 0 - np.copysign(np.sqrt(squares.value), normal[0])
    normal[0] = head = normal[0] - diagonal
    scale = 1 / (head * diagonal)
    for block in each(width // LANES):
        block_columns, dot = rows.at(block * LANES), Kept(0.0)
        for i in each(n):
            dot.value += normal[i] * block_columns.load(i * width)
        dot.value *= scale
        for i in each(n):
            block_columns.store(
                i * width, block_columns.load(i * width) + normal[i] * dot.value
            )
    rows[column] = diagonal
