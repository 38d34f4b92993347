"""Non-negative least squares for many small problems.

This is Lawson and Hanson's active-set method. The columns in use are kept as a QR
factorisation, because the normal equations would square a condition number that is
about 10^8 already.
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

# A column whose part outside the span of those in use is smaller than this, relative
# to its norm, is rounding noise; so is a gain this small relative to the target.
_ROUNDING = 1e-14
# The method ends after about one step for each row. This only stops a cycle that
# rounding could cause.
_STEPS_PER_ROW = 30
# These name the rows of the work array.
_OVERLAP, _FREE, _FLOOR, _TRIAL, _NORMAL = range(5)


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
    systems: Floats, n_columns: Integers, solution: Floats, work: Floats, used: Integers
) -> None:
    """Solve each system, whose last column is the target. This overwrites them."""
    n_problems, n_rows, width = systems.shape
    overlap, free = row_of(work, _OVERLAP), row_of(work, _FREE)
    floor, trial = row_of(work, _FLOOR), row_of(work, _TRIAL)
    for problem in range(n_problems):
        system, x = row_of(systems, problem), row_of(solution, problem)
        # The used columns are kept upper triangular. The rows below them then hold the
        # residual, and the part of each other column that could reduce it.
        n_used = 0
        for step in range(_STEPS_PER_ROW * n_rows):
            _measure(system, width, n_used, n_rows, step, work)
            best, gain = -1, floor[width - 1]
            for j in range(n_columns[problem]):
                square = overlap[j] * abs(overlap[j])
                if (square > gain * free[j]) & (free[j] > floor[j]):
                    best, gain = j, square / free[j]
            if best < 0:
                break
            _reflect(system, width, n_used, n_rows, best, work)
            used[n_used] = best
            n_used += 1

            # Go towards the unconstrained solution; drop a weight that reaches zero.
            while True:
                share, blocking = 1.0, -1
                for k in range(n_used - 1, -1, -1):
                    rest = system[k * width + width - 1]
                    for later in range(k + 1, n_used):
                        rest -= system[k * width + used[later]] * trial[later]
                    trial[k] = unconstrained = rest / system[k * width + used[k]]
                    current = x[used[k]]
                    if (unconstrained < 0) & (
                        current <= share * (current - unconstrained)
                    ):
                        share, blocking = current / (current - unconstrained), k
                for k in range(n_used):
                    moved = x[used[k]] + share * (trial[k] - x[used[k]])
                    x[used[k]] = moved if (moved > 0) & (k != blocking) else 0.0
                if blocking < 0:
                    break
                n_used -= 1
                for k in range(blocking, n_used):
                    used[k] = used[k + 1]
                    _reflect(system, width, k, k + 2, used[k], work)


@traced(types.void)
def _measure(
    system: Value, width: Any, top: Any, stop: Any, step: Any, work: Array
) -> None:
    """Write each column's products with the target and itself, in rows [top, stop)."""
    floor = work.row(_FLOOR)
    for block in each(width // LANES):
        at, overlap, free = block * LANES, Kept(0.0), Kept(0.0)
        for i in each(stop - top):
            row = system.at((top + i) * width)
            overlap.value += row.load(at) * row[width - 1]
            free.value += row.load(at) * row.load(at)
        work.row(_OVERLAP).store(at, overlap.value)
        work.row(_FREE).store(at, free.value)
        floor.store(at, where(step == 0, _ROUNDING**2 * free.value, floor.load(at)))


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
