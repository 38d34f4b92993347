"""Represent arrays of functions of averages by their values, slopes and probes.

An *entry* is one element of such an array. Its *slopes* are its derivatives with
respect to the averages, and form its *row* of the Jacobian. The *basis* lists the
blocks of averages (`Primaries`) that the columns of the Jacobian refer to.

A *probe* is a set of averages that another run might have given. Each function is also
evaluated at the probes, which shows where the linear approximation fails. The *points*
of an entry are its value and its results at the probes.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.estimates.algebra.primaries import (
    N_PROBES,
    PROBE_SCALE,
    Primaries,
    check_names,
    marks_of,
)
from xautocorr.log_binning.bin_sums import Numbers

# An entry's points are its value, its results at the probes, and its results at the
# probes with their deviations reversed.
N_POINTS = 1 + 2 * N_PROBES
# The step of a numerical derivative is this many standard errors of the argument.
_STEP_IN_ERRORS = 1e-3
# The step is at least this fraction of the argument's value, so that rounding leaves
# the derivative six correct digits.
_MIN_RELATIVE_STEP = 1e-10
# An entry is nonlinear if its results at the probes miss the linear prediction by more
# than this fraction of the predicted change, both as root mean squares. x² reaches this
# limit when x is 2.6 standard errors from zero, and 1/x when x is 6 from zero.
_MAX_NONLINEARITY = 0.5
# Relative differences below this are put down to the rounding of a long calculation.
_RELATIVE_ROUNDING = 1e-11

Basis: TypeAlias = tuple[Primaries, ...]
Jacobian: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Expansion:
    """An array of functions of averages, to first order. It is never modified."""

    points: Numbers
    """The exact function at the averages and at each probe, of shape (..., point)."""
    jacobian: Jacobian
    """A sparse matrix with a row for each entry, in C order, and a column for each
    average of `basis`."""
    basis: Basis

    @classmethod
    def of(cls, operand: Any) -> "Expansion":
        """Convert an operand to an expansion. Plain numbers count as exact."""
        if isinstance(operand, Expansion):
            return operand
        value = np.asarray(operand)
        value = value.astype(complex if value.dtype.kind == "c" else float)
        points = np.broadcast_to(value[..., None], (*value.shape, N_POINTS))
        return cls(points, sparse.csr_array((value.size, 0)), ())

    @classmethod
    def of_primaries(cls, value: Floats, primaries: Primaries) -> "Expansion":
        """Return the expansion whose entries are the primary averages themselves."""
        jacobian = sparse.eye_array(len(value), format="csr")
        return cls(
            value[:, None] + _point_offsets(primaries.shifts), jacobian, (primaries,)
        )

    @property
    def value(self) -> Numbers:
        return self.points[..., 0]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points.shape[:-1]

    @property
    def rows(self) -> Integers:
        """The row of each entry in the Jacobian."""
        return np.arange(self.jacobian.shape[0]).reshape(self.shape)

    def take(self, rows: Any) -> "Expansion":
        """Return the entries in these rows of the Jacobian, in the shape of `rows`."""
        points = self.points.reshape(-1, N_POINTS)[rows]
        return Expansion(points, self.jacobian[np.ravel(rows)], self.basis)

    def reshape(self, *shape: int) -> "Expansion":
        shape = np.empty(self.shape, "V0").reshape(shape).shape
        points = self.points.reshape(*shape, N_POINTS)
        return Expansion(points, self.jacobian, self.basis)

    def broadcast(self, shape: tuple[int, ...]) -> "Expansion":
        if shape == self.shape:
            return self
        return self.take(np.broadcast_to(self.rows, shape))

    def mapped(self, function: Callable[[Numbers], Numbers]) -> "Expansion":
        """Apply a function that is linear over the reals, such as `np.real`."""
        jacobian = self.jacobian.copy()
        jacobian.data = np.array(function(jacobian.data))
        jacobian.eliminate_zeros()
        return Expansion(function(self.points), jacobian, self.basis)

    def parts(self) -> list[tuple[complex, "Expansion"]]:
        """Return the real part and any imaginary part, as pairs (1 or 1j, part)."""
        if np.isrealobj(self.points):
            return [(1, self)]
        return [(1, self.mapped(np.real)), (1j, self.mapped(np.imag))]

    def predicted(self) -> Numbers:
        """Predict from the slopes how far each point lies from the value.

        The shape is (..., point).
        """
        shifts = [np.zeros((0, N_PROBES)), *(block.shifts for block in self.basis)]
        offsets = _point_offsets(self.jacobian @ np.concatenate(shifts))
        return offsets.reshape(self.points.shape)

    def spread(self) -> Floats:
        """Estimate each entry's error roughly, from its linear change at the probes."""
        return np.asarray(
            np.hypot.reduce(np.abs(self.predicted()), -1)
            / (PROBE_SCALE * (2 * N_PROBES) ** 0.5)
        )

    def is_nonlinear(self) -> Booleans:
        """Mark entries with a jump, pole or turning point within the inputs' errors."""
        predicted = self.predicted()
        misfit = self.points - self.points[..., :1] - predicted
        misfit, linear_change = (
            np.hypot.reduce(np.abs(x), -1) for x in (misfit, predicted)
        )
        return np.asarray(
            ~(
                misfit
                <= _MAX_NONLINEARITY * linear_change
                + _RELATIVE_ROUNDING * np.abs(self.value)
            )
        )

    def equals(self, other: "Expansion") -> Booleans:
        """Mark the entries that have both the same value and the same noise."""
        changes, other_changes = self.predicted(), other.predicted()
        is_same_change = np.isclose(
            changes,
            other_changes,
            0,
            _RELATIVE_ROUNDING * abs(changes).max(-1, keepdims=True),
            True,
        )
        return np.asarray((self.value == other.value) & is_same_change.all(-1))

    def step(self) -> Floats:
        """Return each entry's step for a numerical derivative, or 0 if it is exact."""
        spread = self.spread()
        step = np.maximum(
            _STEP_IN_ERRORS * spread, _MIN_RELATIVE_STEP * np.abs(self.value)
        )
        return np.where((spread > 0) & np.isfinite(step), step, 0.0)


def flattened(operands: Iterable[Any]) -> Expansion:
    """Concatenate the entries of several arrays into one flat expansion."""
    flat = [Expansion.of(operand).reshape(-1) for operand in operands]
    if len(flat) == 1:
        return flat[0]
    basis, jacobians = _on_one_basis(flat)
    points = np.concatenate([array.points for array in flat])
    return Expansion(points, sparse.vstack(jacobians, format="csr"), basis)


def rearranged(move: Callable[..., Any], *operands: Any) -> Expansion:
    """Apply a function that only selects or reorders entries, such as `np.stack`.

    `move` is called on integer arrays that number the entries of all operands, and the
    entries are then gathered by the numbers that it returns.
    """
    arrays = [Expansion.of(operand) for operand in operands]
    offsets = np.cumsum([0, *(array.value.size for array in arrays)])
    rows = move(
        *(array.rows + offset for array, offset in zip(arrays, offsets, strict=False))
    )
    return flattened(arrays).take(rows)


def chained(points: Numbers, terms: Sequence[tuple[Any, Expansion]]) -> Expansion:
    """Build the expansion of a function from its points, by the chain rule.

    Each term is a pair (slopes, argument). The slopes are a sparse matrix of shape
    (entry of the result, entry of the argument), or an array for an elementwise
    function.
    """
    shape, slopes, arguments = points.shape[:-1], [], []
    for slope, argument in terms:
        if not sparse.issparse(slope):
            diagonal = np.broadcast_to(slope, shape).ravel()
            indptr = np.arange(len(diagonal) + 1)
            slope = sparse.csr_array(
                (diagonal, indptr[:-1], indptr), (len(diagonal),) * 2
            )
            argument = argument.broadcast(shape)
        slopes.append(sparse.csr_array(slope))
        arguments.append(argument)
    basis, jacobians = _on_one_basis(arguments)
    first_product, *other_products = (
        a @ b for a, b in zip(slopes, jacobians, strict=True)
    )
    return Expansion(points, sum(other_products, first_product), basis)


def flagged(x: Expansion, status: Numbers) -> Expansion:
    """Attach flags to the entries, which pass them on to all later results."""
    status = np.broadcast_to(status, x.shape).ravel()
    if not status.any():
        return x
    rows = np.flatnonzero(status)
    marks = Expansion.of_primaries(np.zeros(len(rows)), marks_of(status[rows]))
    return chained(
        x.points, [(1.0, x), (sparse.eye_array(len(status)).tocsc()[:, rows], marks)]
    )


def differentiated(evaluate: Callable[[Numbers], Numbers], x: Expansion) -> Expansion:
    """Apply a numerical function to a flat expansion, by central differences.

    A *trial* is one vector of values for the entries of `x`. `evaluate` maps an array
    (trial, entry) to the results (trial, ...). It is called on the points of `x`, and
    on trials in which one entry at a time is stepped up or down.
    """
    points = np.moveaxis(evaluate(x.points.T), 0, -1)
    n_in, n_out = x.value.size, points[..., 0].size
    # This many entries are varied at a time, so that their trials take some 30 MB.
    batch_size = max(2**21 // max(n_in, n_out, 1), 1)
    terms = []
    for unit, part in x.parts():
        step = part.step()
        columns = [sparse.csr_array((0, n_out))]
        noisy_entries = np.flatnonzero(step)
        for entries in (
            noisy_entries[i : i + batch_size]
            for i in range(0, len(noisy_entries), batch_size)
        ):
            trials = np.tile(x.value, (2, len(entries), 1))
            x_up, x_down = trials[:, np.arange(len(entries)), entries] + np.outer(
                [unit, -unit], step[entries]
            )
            trials[:, np.arange(len(entries)), entries] = x_up, x_down
            f_up, f_down = evaluate(trials.reshape(-1, n_in)).reshape(2, -1, n_out)
            # A result that is not finite gets zero slopes, as it has no error bar.
            change = np.where(np.isfinite(points[..., 0]).ravel(), f_up - f_down, 0.0)
            columns.append(sparse.csr_array(change / np.abs(x_up - x_down)[:, None]))
        terms.append((sparse.vstack(columns).T, part.take(noisy_entries)))
    return chained(points, terms)


def _point_offsets(shifts: Numbers) -> Numbers:
    """Turn deviations (entry, probe) into offsets (entry, point) from the value."""
    return np.concatenate([np.zeros((len(shifts), 1)), shifts, -shifts], axis=1)


def _on_one_basis(arrays: Sequence[Expansion]) -> tuple[Basis, list[Jacobian]]:
    """Return the union of the arrays' bases, and each array's Jacobian on it."""
    bases = list(dict.fromkeys(array.basis for array in arrays))
    basis = tuple(dict.fromkeys(block for blocks in bases for block in blocks))
    if basis not in bases:
        check_names(basis)
    ends = np.cumsum([0, *map(len, basis)])
    columns = {block: np.arange(ends[k], ends[k + 1]) for k, block in enumerate(basis)}

    def on_common_basis(array: Expansion) -> Jacobian:
        jacobian = array.jacobian
        if array.basis == basis:
            return jacobian
        new_columns = np.concatenate(
            [ends[:0], *(columns[block] for block in array.basis)]
        )
        csr_arrays = jacobian.data, new_columns[jacobian.indices], jacobian.indptr
        return sparse.csr_array(csr_arrays, (jacobian.shape[0], ends[-1]), copy=True)

    return basis, [on_common_basis(array) for array in arrays]
