"""Define the protocol of a reduction along the steps of chains.

A reduction turns each block of samples into a *part*, which is the partial result for
that range of steps. Parts of adjacent ranges are merged, and the part that covers all
steps is *finished*: converted to the output arrays. A *pass* runs several reductions on
one reading of the samples.
"""

import abc
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from xautocorr.engine.blocks import Block, checked_weights
from xautocorr.engine.tiles import Tile

# A merge task takes as many parts as fit in this many bytes.
_MERGE_BYTES = 2**26
# Whatever the size of the parts, a task merges a number of them within these limits.
_MIN_FAN_IN, _MAX_FAN_IN = 2, 16
# `Reduction.blank` reduces this many NaN at a time, which bounds the memory it needs.
_BLANK_BLOCK_SAMPLES = 2**21

Part = TypeVar("Part")


class Output(NamedTuple):
    """An output describes one array that a reduction gives."""

    finish: Callable[[Any], NDArray[Any]]
    """This function makes the array from the part that covers all steps."""
    shape: tuple[int, ...]
    dtype: type


class Reduction(abc.ABC, Generic[Part]):
    """A reduction turns the blocks of chains into a result for each chain."""

    shape: tuple[int, ...]
    """This is the shape of the result for one chain."""
    dtype: type = float
    n_pooled: int = 0
    """The results of different chains are merged too, along the last `n_pooled` axes of
    the chains. Those axes have the length 1 in the output."""

    @abc.abstractmethod
    def chunk(self, block: Block) -> Part:
        """Reduce one block."""

    @abc.abstractmethod
    def merge(self, parts: Sequence[Part]) -> Part:
        """Join the parts of adjacent blocks, given in any order."""

    def blank(self, block: Block) -> Part:
        """Reduce a block of NaN from `Block.blank`, which may be very long.

        This default reduces it piece by piece. A subclass may know a shortcut.
        """
        *chains, length = block.values.shape
        size = max(_BLANK_BLOCK_SAMPLES // max(math.prod(chains), 1), 1)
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
        """Return how many numbers a part holds for each chain.

        Reducing a block with fewer samples than this would make it larger, so `Pass`
        first joins such a block with its neighbours.
        """
        return math.prod(self.shape)


class _WaitingBlocks(NamedTuple):
    """These adjacent blocks stay unreduced, as their parts would take more memory."""

    blocks: tuple[Block, ...]


# This holds a part for each reduction of a pass, or the blocks that wait to be reduced.
Parts: TypeAlias = tuple[Any, ...] | _WaitingBlocks


@dataclass(frozen=True)
class Pass:
    """A pass is a set of reductions that share one reading of the samples."""

    reductions: tuple[Reduction[Any], ...]
    length: int
    """This is the number of steps in each chain."""
    signed: bool
    """This says whether the weights may be negative or complex."""
    dtypes: tuple[np.dtype[Any], ...]
    """These are the types of the values, and of any weights."""

    def outputs(self) -> list[tuple[int, Reduction[Any], Output]]:
        """List each output with the index of its reduction, and that reduction."""
        return [(k, r, x) for k, r in enumerate(self.reductions) for x in r.outputs()]

    def bytes_per_chain(self) -> int:
        return 8 * sum(max(math.prod(r.shape), r.part_size()) for r in self.reductions)

    def fan_in(self, n_chains: int) -> int:
        """Return how many parts one task merges, if each part has this many chains."""
        n_parts_that_fit = _MERGE_BYTES // max(self.bytes_per_chain() * n_chains, 1)
        return min(max(n_parts_that_fit, _MIN_FAN_IN), _MAX_FAN_IN)

    def finish(self, parts: Parts) -> list[NDArray[Any]]:
        """Make every output from the parts that cover all steps."""
        return [output.finish(parts[k]) for k, _, output in self.outputs()]

    def of_tile(
        self,
        tile: Tile,
        arrays: Sequence[NDArray[Any]],
        known: Mapping[str, NDArray[Any]],
    ) -> Parts:
        """Reduce the `arrays` that were read for a tile. Its unread steps are NaN.

        `known` is as in `Block`.
        """
        steps, covered = tile.steps, tile.covered
        blocks = [Block.of(arrays, steps.start, known)] if arrays else []
        for start, stop in (covered.start, steps.start), (steps.stop, covered.stop):
            if start < stop or not (blocks or covered):
                shape = (*map(len, tile.chains), stop - start)
                blocks.append(Block.blank(shape, self.dtypes, start, known))
        return self.merge([self.chunk(block) for block in blocks])

    def chunk(self, block: Block) -> Parts:
        if block.weights is not None and not (self.signed or block.is_blank):
            checked_weights(block.weights)
        return self.merge([_WaitingBlocks((block,))])

    def merge(self, parts: Sequence[Parts]) -> Parts:
        waiting = [part for part in parts if isinstance(part, _WaitingBlocks)]
        if len(waiting) == len(parts):
            joined = _WaitingBlocks(tuple(b for part in waiting for b in part.blocks))
            return joined if self._should_wait(joined.blocks) else self._reduced(joined)
        if len(parts) == 1:
            return parts[0]
        by_reduction = zip(*map(self._reduced, parts), strict=True)
        return tuple(
            r.merge(pieces)
            for r, pieces in zip(self.reductions, by_reduction, strict=True)
        )

    def _should_wait(self, blocks: Sequence[Block]) -> bool:
        """Return whether the blocks should wait for more steps before they are reduced.

        They wait if they take fewer bytes than a part, unless they are the whole chain.
        """
        n_steps = sum(block.values.shape[-1] for block in blocks)
        size = max(reduction.part_size() for reduction in self.reductions)
        return n_steps < self.length and n_steps * blocks[0].itemsize < 8 * size

    def _reduced(self, parts: Parts) -> tuple[Any, ...]:
        if not isinstance(parts, _WaitingBlocks):
            return parts
        block = Block.joined(parts.blocks)
        if block.is_blank:
            return tuple(reduction.blank(block) for reduction in self.reductions)
        return tuple(reduction.chunk(block) for reduction in self.reductions)
