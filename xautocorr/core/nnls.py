"""Non-negative least squares for many small problems.

This is Lawson and Hanson's active-set method. The columns in use are kept as a QR
factorisation, because the normal equations would square a condition number that is
about 10^8 already.
"""

import numpy as np

from xautocorr.core.compiled import Floats, compiled, subroutine

# A column whose part outside the span of those in use is smaller than this, relative
# to its norm, is rounding noise; so is a gain this small relative to the target.
_ROUNDING = 1e-14
# The method ends after about one step for each row. This only stops a cycle that
# rounding could cause.
_STEPS_PER_ROW = 30


def nnls(columns: Floats, target: Floats) -> Floats:
    """For each problem, the x ≥ 0 that minimises |x @ columns − target|.

    `columns` is (problem, column, row) and `target` is (problem, row).
    """
    columns = np.array(columns, dtype=float, order="C")
    solution = np.zeros(columns.shape[:2])
    _solve_each(columns, np.array(target, dtype=float, order="C"), solution)
    return solution


@compiled
def _solve_each(columns: Floats, target: Floats, solution: Floats) -> None:
    for problem in range(len(columns)):
        solve(columns[problem], target[problem], solution[problem])


@subroutine
def solve(columns: Floats, target: Floats, x: Floats) -> None:
    """Solve one problem into `x`, which starts as zeros. Overwrites the inputs."""
    n_columns, n_rows = columns.shape
    used = np.empty(n_rows, np.int64)
    trial = np.empty(n_rows)
    scale = np.empty(n_columns)
    for j in range(n_columns):
        scale[j] = _norm(columns[j], 0)
    floor = _ROUNDING * _norm(target, 0)

    # Rotations keep the used columns upper triangular. The rows below them then hold
    # the residual, and the part of each other column that could reduce it.
    n_used = 0
    for _ in range(_STEPS_PER_ROW * n_rows):
        best, best_gain = -1, floor
        for j in range(n_columns):
            overlap = 0.0
            for i in range(n_used, n_rows):
                overlap += columns[j, i] * target[i]
            if overlap > 0:
                free = _norm(columns[j], n_used)
                if free > _ROUNDING * scale[j] and overlap > best_gain * free:
                    best, best_gain = j, overlap / free
        if best < 0:
            return
        for i in range(n_rows - 1, n_used, -1):
            _rotate(columns, target, best, i)
        used[n_used] = best
        n_used += 1

        while True:
            # Go towards the unconstrained solution until a weight reaches zero.
            step, blocking = 1.0, -1
            for k in range(n_used - 1, -1, -1):
                rest = target[k]
                for later in range(k + 1, n_used):
                    rest -= columns[used[later], k] * trial[later]
                trial[k] = rest / columns[used[k], k]
                now = x[used[k]]
                if trial[k] < 0 and now <= step * (now - trial[k]):
                    step, blocking = now / (now - trial[k]), k
            for k in range(n_used):
                x[used[k]] = max(x[used[k]] + step * (trial[k] - x[used[k]]), 0.0)
            if blocking < 0:
                break
            x[used[blocking]] = 0.0
            n_used -= 1
            for k in range(blocking, n_used):
                used[k] = used[k + 1]
                _rotate(columns, target, used[k], k + 1)


@subroutine
def _norm(vector: Floats, start: int) -> float:
    total = 0.0
    for i in range(start, len(vector)):
        total += vector[i] * vector[i]
    return float(np.sqrt(total))


@subroutine
def _rotate(columns: Floats, target: Floats, column: int, row: int) -> None:
    """Rotate `row` and the one above so that `column` has a zero in `row`."""
    upper, lower = columns[column, row - 1], columns[column, row]
    if lower == 0:
        return
    radius = np.hypot(upper, lower)
    cos, sin = upper / radius, lower / radius
    for j in range(len(columns)):
        upper, lower = columns[j, row - 1], columns[j, row]
        columns[j, row - 1] = cos * upper + sin * lower
        columns[j, row] = cos * lower - sin * upper
    columns[column, row] = 0.0
    upper, lower = target[row - 1], target[row]
    target[row - 1] = cos * upper + sin * lower
    target[row] = cos * lower - sin * upper
