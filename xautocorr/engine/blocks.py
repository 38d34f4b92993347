"""Hold the samples that a reduction works on, before and after they are read.

`Samples` describes whole chains that are unread, with the axes (*chains, step). Here
*chains stands for any number of axes that list chains. A `Block` is a piece of those
chains in memory.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Integers
from xautocorr.engine.source import Array, Slabbed, Source, unmasked


@dataclass(frozen=True)
class Samples:
    """These are the samples of chains that have not been read yet."""

    values: Source
    weights: Source | None = None
    """The weights are a source of the same kind, shape and chunks as the values."""
    begin: Array | None = None
    """This is the index of each chain's first sample after its burn-in, with the shape
    (*chains). Earlier samples count as discarded."""
    signed: bool = False
    """This says whether the weights may be negative or complex."""
    residual: Array | None = None
    """This is (bias / error bar)² for the part of each chain's transient that an
    automatic cut has left. The shape is (*chains)."""
    wanted: Integers | None = None
    """If only some ranges of steps are needed, these are their starts and stops, with
    the shape (*chains, range, 2). Steps outside the ranges may be left unread, and then
    count as NaN."""

    @property
    def length(self) -> int:
        return int(self.values.shape[-1])

    @property
    def sources(self) -> list[Source]:
        return [x for x in (self.values, self.weights) if x is not None]

    @property
    def is_lazy(self) -> bool:
        return not isinstance(self.values, Slabbed)

    @property
    def grain(self) -> tuple[int, ...] | None:
        """Return the shape of the stored chunks, for a file read without dask."""
        grains = (x.grain for x in self.sources if isinstance(x, Slabbed) and x.grain)
        return next(grains, None)

    @property
    def cuts(self) -> dict[str, Array]:
        """Return `begin` and `residual` by name, leaving out any that is None."""
        by_name = {"begin": self.begin, "residual": self.residual}
        return {name: array for name, array in by_name.items() if array is not None}

    def with_cuts(self, view: Callable[[Any], Any]) -> Self:
        """Apply a function to each of the `cuts`."""
        new_cuts: dict[str, Any] = {name: view(x) for name, x in self.cuts.items()}
        return replace(self, **new_cuts)

    def viewed(self, view: Callable[[Source], Source]) -> Self:
        """Return a copy with `view` applied to the values and to the weights."""
        weights = None if self.weights is None else view(self.weights)
        return replace(self, values=view(self.values), weights=weights)


class Block(NamedTuple):
    """A block holds a range of the steps of several chains in memory."""

    values: NDArray[Any]
    weights: NDArray[Any] | None
    start: int
    """This is the index of the block's first step."""
    known: Mapping[str, NDArray[Any]]
    """These arrays have an entry for each chain of the block. They are the results of
    earlier passes, and `Samples.begin` and `Samples.residual` under those names."""

    @classmethod
    def of(
        cls,
        arrays: Sequence[NDArray[Any]],
        start: int,
        known: Mapping[str, NDArray[Any]],
    ) -> "Block":
        """Make a block from a list of the values and, if there are any, the weights."""
        values, *weights = map(np.asanyarray, arrays)
        return cls(values, unmasked(weights[0]) if weights else None, start, known)

    @classmethod
    def blank(
        cls,
        shape: tuple[int, ...],
        dtypes: Sequence[np.dtype[Any]],
        start: int,
        known: Mapping[str, NDArray[Any]],
    ) -> "Block":
        """Make a block of NaN that takes no memory, to stand in for unread steps.

        Each of `dtypes` is promoted to a type that can hold NaN.
        """
        nans = (np.full((), np.nan, np.result_type(x, np.float32)) for x in dtypes)
        return cls.of([np.broadcast_to(nan, shape) for nan in nans], start, known)

    @property
    def is_blank(self) -> bool:
        """Return whether the block repeats a single NaN, as one from `blank` does."""
        arrays = [x for x in (self.values, self.weights) if x is not None]
        return all(
            x.size and not any(x.strides) and np.isnan(x.flat[0]) is np.True_
            for x in arrays
        )

    def steps(self, lo: int, hi: int) -> "Block":
        weights = None if self.weights is None else self.weights[..., lo:hi]
        return Block(self.values[..., lo:hi], weights, self.start + lo, self.known)

    @staticmethod
    def joined(blocks: Sequence["Block"]) -> "Block":
        """Concatenate adjacent blocks, given in any order."""
        first, *later_blocks = blocks = sorted(blocks, key=lambda block: block.start)
        if not later_blocks:
            return first
        weights = [block.weights for block in blocks if block.weights is not None]
        return first._replace(
            values=_concatenated([unmasked(block.values) for block in blocks]),
            weights=_concatenated(weights) if weights else None,
        )

    @property
    def begin(self) -> Integers | None:
        """Return the index of each chain's first sample after the cut, or None."""
        return self.known["begin"][..., 0] if "begin" in self.known else None

    @property
    def itemsize(self) -> int:
        """Return the bytes that one step of a chain takes, with its weight."""
        return sum(x.itemsize for x in (self.values, self.weights) if x is not None)


def checked_weights(weights: NDArray[Any]) -> NDArray[Any]:
    """Return the weights without a mask, or raise an error if one is negative."""
    weights = unmasked(weights)
    if (lowest := np.fmin.reduce(weights, axis=None, initial=0)) < 0:
        raise ValueError(
            f"weights must not be negative, but one is {lowest:g}; for signs use "
            "sign= or --sign, and take the exponential of log-weights"
        )
    return weights


def _concatenated(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Concatenate along the steps, which become the slowest axis in memory.

    The values of all chains at one step are then contiguous, and are copied together.
    """
    return np.moveaxis(np.concatenate([np.moveaxis(x, -1, 0) for x in arrays]), 0, -1)
