"""Arrays of functions of averages: their values, their slopes and their probes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.estimates.algebra.primaries import (
    N_PROBES,
    REACH,
    Primaries,
    check_names,
    marks_of,
)
from xautocorr.log_binning.bin_sums import Numbers

# The value, the values at the probes, and those at the opposite probes.
N_POINTS = 1 + 2 * N_PROBES
# The step of a numerical derivative, in standard errors, and at least in units of the
# value, so that rounding leaves it six digits.
_STEP, _LEAST_STEP = 1e-3, 1e-10
# The share by which the probes may miss what the slopes predict. A square does at 2.6
# errors from its minimum, and a ratio at 6 from its pole.
_BENT = 0.5
# The rounding of a long calculation.
_ROUNDING = 1e-11

Basis: TypeAlias = tuple[Primaries, ...]
Jacobian: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Expansion:
    """Nothing here is changed in place."""

    points: Numbers
    """(..., point) The true function, at the averages and at each probe of them."""
    jacobian: Jacobian
    """Sparse rows: the slopes of each entry, in C order, on the averages of `basis`."""
    basis: Basis

    @classmethod
    def of(cls, operand: Any) -> "Expansion":
        """Plain numbers are exact."""
        if isinstance(operand, Expansion):
            return operand
        value = np.asarray(operand)
        value = value.astype(complex if value.dtype.kind == "c" else float)
        points = np.broadcast_to(value[..., None], (*value.shape, N_POINTS))
        return cls(points, sparse.csr_array((value.size, 0)), ())

    @classmethod
    def of_primaries(cls, value: Floats, primaries: Primaries) -> "Expansion":
        """The averages themselves."""
        jacobian = sparse.eye_array(len(value), format="csr")
        return cls(value[:, None] + _moves(primaries.shifts), jacobian, (primaries,))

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
        """An array of the entries in these rows."""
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
        """Under a real-linear function of each entry, such as `np.real`."""
        jacobian = self.jacobian.copy()
        jacobian.data = np.array(function(jacobian.data))
        jacobian.eliminate_zeros()
        return Expansion(function(self.points), jacobian, self.basis)

    def parts(self) -> list[tuple[complex, "Expansion"]]:
        """Real arrays, each with the unit that it counts."""
        if np.isrealobj(self.points):
            return [(1, self)]
        return [(1, self.mapped(np.real)), (1j, self.mapped(np.imag))]

    def predicted(self) -> Numbers:
        """(..., point) How far the slopes say that each point is from the value."""
        shifts = [np.zeros((0, N_PROBES)), *(block.shifts for block in self.basis)]
        moves = _moves(self.jacobian @ np.concatenate(shifts))
        return moves.reshape(self.points.shape)

    def spread(self) -> Floats:
        """The error of each entry, roughly."""
        return np.asarray(
            np.hypot.reduce(np.abs(self.predicted()), -1)
            / (REACH * (2 * N_PROBES) ** 0.5)
        )

    def is_nonlinear(self) -> Booleans:
        """Whether an entry jumps, has a pole or turns within its arguments' errors."""
        predicted = self.predicted()
        missed = self.points - self.points[..., :1] - predicted
        missed, reach = (np.hypot.reduce(np.abs(x), -1) for x in (missed, predicted))
        return np.asarray(~(missed <= _BENT * reach + _ROUNDING * np.abs(self.value)))

    def equals(self, other: "Expansion") -> Booleans:
        """Whether entries have the same values, and move alike with their averages."""
        ours, theirs = self.predicted(), other.predicted()
        alike = np.isclose(
            ours, theirs, 0, _ROUNDING * abs(ours).max(-1, keepdims=True), True
        )
        return np.asarray((self.value == other.value) & alike.all(-1))

    def step(self) -> Floats:
        """The step of a numerical derivative in each entry; 0 for an exact one."""
        spread = self.spread()
        step = np.maximum(_STEP * spread, _LEAST_STEP * np.abs(self.value))
        return np.where((spread > 0) & np.isfinite(step), step, 0.0)


def flattened(operands: Iterable[Any]) -> Expansion:
    """The entries of some arrays, one after the other."""
    flat = [Expansion.of(operand).reshape(-1) for operand in operands]
    if len(flat) == 1:
        return flat[0]
    basis, jacobians = _on_one_basis(flat)
    points = np.concatenate([one.points for one in flat])
    return Expansion(points, sparse.vstack(jacobians, format="csr"), basis)


def rearranged(move: Callable[..., Any], *operands: Any) -> Expansion:
    """The result of a function that only moves entries, found from its row numbers."""
    each = [Expansion.of(operand) for operand in operands]
    offsets = np.cumsum([0, *(one.value.size for one in each)])
    rows = move(*(one.rows + at for one, at in zip(each, offsets, strict=False)))
    return flattened(each).take(rows)


def chained(points: Numbers, terms: Sequence[tuple[Any, Expansion]]) -> Expansion:
    """A function with these points, by the chain rule.

    Each term has an argument and the slopes on it: a sparse matrix (entry of the
    result, entry of the argument), or an array if entries only depend on their own.
    """
    shape, slopes, arguments = points.shape[:-1], [], []
    for slope, argument in terms:
        if not sparse.issparse(slope):
            diagonal = np.broadcast_to(slope, shape).ravel()
            at = np.arange(len(diagonal) + 1)
            slope = sparse.csr_array((diagonal, at[:-1], at), (len(diagonal),) * 2)
            argument = argument.broadcast(shape)
        slopes.append(sparse.csr_array(slope))
        arguments.append(argument)
    basis, jacobians = _on_one_basis(arguments)
    first, *others = (a @ b for a, b in zip(slopes, jacobians, strict=True))
    return Expansion(points, sum(others, first), basis)


def flagged(x: Expansion, status: Numbers) -> Expansion:
    """With these flags on its entries, and on all that is calculated from those."""
    status = np.broadcast_to(status, x.shape).ravel()
    if not status.any():
        return x
    rows = np.flatnonzero(status)
    marks = Expansion.of_primaries(np.zeros(len(rows)), marks_of(status[rows]))
    return chained(
        x.points, [(1.0, x), (sparse.eye_array(len(status)).tocsc()[:, rows], marks)]
    )


def differentiated(evaluate: Callable[[Numbers], Numbers], x: Expansion) -> Expansion:
    """A function from arrays (trial, entry) to (trial, ...), of a flat argument.

    Slopes are central differences, in one entry after the other.
    """
    points = np.moveaxis(evaluate(x.points.T), 0, -1)
    n_in, n_out = x.value.size, points[..., 0].size
    # Trials at a time, so that they take some 30 MB.
    batch = max(2**21 // max(n_in, n_out, 1), 1)
    terms = []
    for unit, part in x.parts():
        step = part.step()
        columns = [sparse.csr_array((0, n_out))]
        varied = np.flatnonzero(step)
        for some in (varied[i : i + batch] for i in range(0, len(varied), batch)):
            trials = np.tile(x.value, (2, len(some), 1))
            up, down = trials[:, np.arange(len(some)), some] + np.outer(
                [unit, -unit], step[some]
            )
            trials[:, np.arange(len(some)), some] = up, down
            above, below = evaluate(trials.reshape(-1, n_in)).reshape(2, -1, n_out)
            # An entry that is not finite has no slopes, and no error either.
            change = np.where(np.isfinite(points[..., 0]).ravel(), above - below, 0.0)
            columns.append(sparse.csr_array(change / np.abs(up - down)[:, None]))
        terms.append((sparse.vstack(columns).T, part.take(varied)))
    return chained(points, terms)


def _moves(shifts: Numbers) -> Numbers:
    return np.concatenate([np.zeros((len(shifts), 1)), shifts, -shifts], axis=1)


def _on_one_basis(arrays: Sequence[Expansion]) -> tuple[Basis, list[Jacobian]]:
    """All their primaries, and each one's slopes on those."""
    bases = list(dict.fromkeys(array.basis for array in arrays))
    basis = tuple(dict.fromkeys(block for own in bases for block in own))
    if basis not in bases:
        check_names(basis)
    ends = np.cumsum([0, *map(len, basis)])
    columns = {block: np.arange(ends[k], ends[k + 1]) for k, block in enumerate(basis)}

    def moved(array: Expansion) -> Jacobian:
        old = array.jacobian
        if array.basis == basis:
            return old
        new = np.concatenate([ends[:0], *(columns[block] for block in array.basis)])
        parts = old.data, new[old.indices], old.indptr
        return sparse.csr_array(parts, (old.shape[0], ends[-1]), copy=True)

    return basis, [moved(array) for array in arrays]
