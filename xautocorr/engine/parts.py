"""This module defines a reduction: blocks become *parts*, which merge and are finished.

A part is the partial result for a range of steps.
"""

import abc
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from xautocorr.engine.blocks import Block, checked
from xautocorr.engine.tiles import Tile

# A merge task takes as many parts as fit in this many bytes, within these limits.
_MERGE_BYTES = 2**26
_MIN_FAN_IN, _MAX_FAN_IN = 2, 16
# This many NaN are reduced at a time, if a reduction has no shortcut for them.
_BLANKS = 2**21

Part = TypeVar("Part")


class Output(NamedTuple):
    """An output describes one array that a reduction gives."""

    finish: Callable[[Any], NDArray[Any]]
    shape: tuple[int, ...]
    dtype: type


class Reduction(abc.ABC, Generic[Part]):
    """A reduction turns the blocks of chains into a result for each chain."""

    shape: tuple[int, ...]
    """These axes replace the steps in the result."""
    dtype: type = float
    n_pooled: int = 0
    """Finished parts also merge along this many of the chains' last axes, which then
    have the length 1."""

    @abc.abstractmethod
    def chunk(self, block: Block) -> Part:
        """Reduce one block."""

    @abc.abstractmethod
    def merge(self, parts: Sequence[Part]) -> Part:
        """Join the parts of adjacent blocks, given in any order."""

    def blank(self, block: Block) -> Part:
        """Reduce a block that is all NaN. It takes no memory, and may be very long."""
        *chains, length = block.values.shape
        size = max(_BLANKS // max(math.prod(chains), 1), 1)
        part = self.chunk(block.steps(0, size))
        for start in range(size, length, size):
            part = self.merge([part, self.chunk(block.steps(start, start + size))])
        return part

    def finish(self, part: Part) -> NDArray[Any]:
        """Turn the part that covers all steps into the result."""
        return np.asarray(part)

    def outputs(self) -> list[Output]:
        """List the arrays that are made from the final part. Usually there is one."""
        return [Output(self.finish, self.shape, self.dtype)]

    def part_size(self) -> int:
        """Return the numbers in a part for each chain.

        Smaller blocks are joined first.
        """
        return math.prod(self.shape)


class _Waiting(NamedTuple):
    """These adjacent blocks are smaller than their parts, so they stay unreduced."""

    blocks: tuple[Block, ...]


# This holds a part for each reduction of a pass, or the blocks that wait to be reduced.
Parts: TypeAlias = tuple[Any, ...] | _Waiting


@dataclass(frozen=True)
class Pass:
    """A pass is the reductions that share one reading of chains of this length."""

    reductions: tuple[Reduction[Any], ...]
    length: int
    signed: bool
    dtypes: tuple[np.dtype[Any], ...]
    """These are the types of the values, and of any weights."""

    def outputs(self) -> list[tuple[int, Reduction[Any], Output]]:
        """List each output with the index of its reduction, and that reduction."""
        return [(k, r, x) for k, r in enumerate(self.reductions) for x in r.outputs()]

    def bytes_per_chain(self) -> int:
        return 8 * sum(max(math.prod(r.shape), r.part_size()) for r in self.reductions)

    def fan_in(self, n_chains: int) -> int:
        """Return how many parts one task merges, if each part has this many chains."""
        affordable = _MERGE_BYTES // max(self.bytes_per_chain() * n_chains, 1)
        return min(max(affordable, _MIN_FAN_IN), _MAX_FAN_IN)

    def finish(self, parts: Parts) -> list[NDArray[Any]]:
        """Make every output from the parts that cover all steps."""
        return [output.finish(parts[k]) for k, _, output in self.outputs()]

    def of_tile(
        self,
        tile: Tile,
        arrays: Sequence[NDArray[Any]],
        known: Mapping[str, NDArray[Any]],
    ) -> Parts:
        """Reduce what was read of a tile, with NaN for the other steps it covers."""
        steps, covered = tile.steps, tile.covered
        blocks = [Block.of(arrays, steps.start, known)] if arrays else []
        for start, stop in (covered.start, steps.start), (steps.stop, covered.stop):
            if start < stop or not (blocks or covered):
                shape = (*map(len, tile.chains), stop - start)
                blocks.append(Block.blank(shape, self.dtypes, start, known))
        return self.merge([self.chunk(block) for block in blocks])

    def chunk(self, block: Block) -> Parts:
        if block.weights is not None and not (self.signed or block.is_blank):
            checked(block.weights)
        return self.merge([_Waiting((block,))])

    def merge(self, parts: Sequence[Parts]) -> Parts:
        waiting = [part for part in parts if isinstance(part, _Waiting)]
        if len(waiting) == len(parts):
            joined = _Waiting(tuple(b for part in waiting for b in part.blocks))
            return joined if self._is_small(joined.blocks) else self._reduced(joined)
        if len(parts) == 1:
            return parts[0]
        by_reduction = zip(*map(self._reduced, parts), strict=True)
        return tuple(
            r.merge(pieces)
            for r, pieces in zip(self.reductions, by_reduction, strict=True)
        )

    def _is_small(self, blocks: Sequence[Block]) -> bool:
        n_steps = sum(block.values.shape[-1] for block in blocks)
        size = max(reduction.part_size() for reduction in self.reductions)
        return n_steps < self.length and n_steps * blocks[0].itemsize < 8 * size

    def _reduced(self, parts: Parts) -> tuple[Any, ...]:
        if not isinstance(parts, _Waiting):
            return parts
        block = Block.joined(parts.blocks)
        if block.is_blank:
            return tuple(reduction.blank(block) for reduction in self.reductions)
        return tuple(reduction.chunk(block) for reduction in self.reductions)
