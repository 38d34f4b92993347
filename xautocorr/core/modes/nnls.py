"""Non-negative least squares for many small problems.

This is Lawson and Hanson's active-set method. The columns in use are kept as a QR
factorisation, because the normal equations would square a condition number that is
about 10^8 already.
"""

import math

import numpy as np

from xautocorr.core.compiled import Floats, Integers, compiled, subroutine

# A column whose part outside the span of those in use is smaller than this, relative
# to its norm, is rounding noise; so is a gain this small relative to the target.
_ROUNDING = 1e-14
# The method ends after about one step for each row. This only stops a cycle that
# rounding could cause.
_STEPS_PER_ROW = 30


def nnls(matrix: Floats, target: Floats) -> Floats:
    """For each problem, the x ≥ 0 that minimises |matrix @ x − target|.

    `matrix` is (problem, row, column) and `target` is (problem, row).
    """
    systems = np.concatenate([matrix, np.asarray(target)[..., None]], 2, dtype=float)
    solution = np.zeros((len(systems), systems.shape[2] - 1))
    _solve_each(np.ascontiguousarray(systems), solution)
    return solution


@compiled
def _solve_each(systems: Floats, solution: Floats) -> None:
    for problem in range(len(systems)):
        solve(systems[problem], solution[problem])


@subroutine
def solve(system: Floats, x: Floats) -> None:
    """Solve [matrix | target] into `x`, which starts as zeros. Overwrites `system`."""
    n_rows, n = system.shape[0], len(x)
    used = np.empty(n_rows, np.int64)
    work = np.empty((4, n + 1))
    overlap, free, floor = work[0], work[1], work[2]
    trial = np.empty(n_rows)

    # The used columns are kept upper triangular. The rows below them then hold the
    # residual, and the part of each other column that could reduce it.
    n_used = 0
    for step in range(_STEPS_PER_ROW * n_rows):
        for j in range(n + 1):
            overlap[j] = free[j] = 0.0
        for i in range(n_used, n_rows):
            row, residual = system[i], system[i, n]
            for j in range(n + 1):
                overlap[j] += row[j] * residual
                free[j] += row[j] * row[j]
        if step == 0:
            for j in range(n + 1):
                floor[j] = _ROUNDING**2 * free[j]
        best, gain = -1, floor[n]
        for j in range(n):
            if overlap[j] * abs(overlap[j]) > gain * free[j] and free[j] > floor[j]:
                best, gain = j, overlap[j] ** 2 / free[j]
        if best < 0:
            return
        _reflect(system, best, n_used, n_rows, work[3])
        used[n_used] = best
        n_used += 1

        while True:
            blocking = _advance(system, used, n_used, x, trial)
            if blocking < 0:
                break
            n_used -= 1
            for k in range(blocking, n_used):
                used[k] = used[k + 1]
                _reflect(system, used[k], k, k + 2, work[3])


@subroutine
def _advance(
    system: Floats, used: Integers, n_used: int, x: Floats, trial: Floats
) -> int:
    """Go towards the unconstrained solution; say which weight reaches zero, or −1."""
    step, blocking = 1.0, -1
    for k in range(n_used - 1, -1, -1):
        rest = system[k, len(x)]
        for later in range(k + 1, n_used):
            rest -= system[k, used[later]] * trial[later]
        trial[k] = rest / system[k, used[k]]
        now = x[used[k]]
        if trial[k] < 0 and now <= step * (now - trial[k]):
            step, blocking = now / (now - trial[k]), k
    for k in range(n_used):
        moved = x[used[k]] + step * (trial[k] - x[used[k]])
        x[used[k]] = moved if moved > 0 and k != blocking else 0.0
    return blocking


@subroutine
def _reflect(system: Floats, column: int, top: int, stop: int, dot: Floats) -> None:
    """Householder's reflection of rows [top, stop) that clears `column` below `top`."""
    squares = 0.0
    for i in range(top, stop):
        squares += system[i, column] ** 2
    diagonal = -math.copysign(math.sqrt(squares), system[top, column])
    head = system[top, column] - diagonal
    for j in range(len(dot)):
        dot[j] = 0.0
    for i in range(top, stop):
        row = system[i]
        normal = (head if i == top else row[column]) / (head * diagonal)
        for j in range(len(dot)):
            dot[j] += normal * row[j]
    for i in range(top, stop):
        row = system[i]
        normal = head if i == top else row[column]
        for j in range(len(dot)):
            row[j] += normal * dot[j]
        row[column] = diagonal if i == top else 0.0
