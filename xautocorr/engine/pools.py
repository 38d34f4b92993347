"""Passes over the pooled samples of each series, in memory or block by block.

Unlike `reduce_steps`, a pass is given what earlier ones found, and may yield objects.
All that it does with a block is one task. With several, dask would finish one of them
on every block first, and hold all the samples meanwhile.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.states.samples import as_float
from xautocorr.engine.rereading import read_again
from xautocorr.engine.source import Array

# Parts in one merge task.
_FAN_IN = 8
# The positions of one replica are this far from those of the next.
_REPLICA_STRIDE = 2**44


class Block(NamedTuple):
    """Samples (*series, *replicas, step), NaN where they are cut or have no weight."""

    values: Floats
    weights: Floats | None
    n_series: int
    start: int
    origins: Integers
    """Added to its steps, these give each sample of a series a position of its own."""
    begin: Integers | None

    def steps(self) -> Integers:
        return np.arange(self.start, self.start + self.values.shape[-1])

    def series(self) -> "itertools.product[tuple[int, ...]]":
        return _indices(self.values.shape[: self.n_series])


class Job(Protocol):
    """What a pass does for one of its results."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes that replace the steps, or none for an object for each series."""

    def chunk(self, block: Block, /, *known: Any) -> Any:
        """Reduce a block, given what is known of its series or chains."""

    def merge(self, parts: Sequence[Any]) -> Any:
        """Join the parts of adjacent blocks, given in any order."""

    def finish(self, part: Any) -> NDArray[Any]:
        """Turn the part that covers all steps into the result."""


class Valid(NamedTuple):
    """The finite samples of one series in one block, if they have a finite weight."""

    values: Floats
    weights: Floats | None
    positions: Callable[[], Integers]


@dataclass(frozen=True)
class PerSeries:
    """The job that makes an object of each series, from its samples in any order."""

    of_valid: Callable[..., Any]
    join: Callable[[Sequence[Any]], Any]
    shape: tuple[int, ...] = ()

    def chunk(self, block: Block, /, *known: Any) -> NDArray[Any]:
        def positions(kept: Any) -> Integers:
            return np.asarray((block.origins + block.steps()).ravel()[kept])

        parts = _objects(block.values.shape, block.n_series)
        for i in block.series():
            values = block.values[i].ravel()
            weights = None if block.weights is None else block.weights[i].ravel()
            valid = np.isfinite(values)
            if weights is not None:
                valid &= np.isfinite(weights)
            kept: Any = slice(None) if valid.all() else valid
            weights = None if weights is None else weights[kept]
            own = Valid(values[kept], weights, functools.partial(positions, kept))
            parts[i].reshape(1)[0] = self.of_valid(own, *(x[i].item() for x in known))
        return parts

    def merge(self, parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
        return _each(lambda *own: self.join(own), 0, *parts)

    def finish(self, part: NDArray[Any]) -> NDArray[Any]:
        return part


@dataclass(frozen=True)
class Pool:
    """Samples or `zipped` records (*series, *replicas, step).

    What is known of each series is an array with as many axes. Those of the replicas
    have length 1, and the last holds one object or some numbers.
    """

    samples: Array
    n_series: int
    begin: Array | None = None
    """(*series, *replicas) The first step of each chain that counts."""

    @property
    def size(self) -> int:
        """Places for samples in each series."""
        return math.prod(self.samples.shape[self.n_series :])

    @property
    def is_weighted(self) -> bool:
        return self.samples.dtype.names is not None

    def run(self, *work: tuple[Job, Sequence[Array]]) -> list[Array]:
        """One pass, with the result of each job. It starts once all is known."""
        jobs = tuple(job for job, _ in work)
        known: list[Any] = [array for _, arrays in work for array in arrays]
        counts = tuple(len(arrays) for _, arrays in work)
        chunk = functools.partial(_chunk, jobs, counts, self.n_series)
        shape = (1,) * self.n_series + self.samples.shape[self.n_series : -1] + (1,)
        origins = np.arange(math.prod(shape)).reshape(shape) * _REPLICA_STRIDE
        begin: list[Any] = [] if self.begin is None else [self.begin[..., None]]
        if not isinstance(self.samples, da.Array):
            parts = chunk(self.samples, np.zeros(1, int), origins, *known, *begin)
            return [job.finish(part) for job, part in zip(jobs, parts, strict=True)]

        *chains, steps = self.samples.chunks
        begin = [da.asarray(x).rechunk((*chains, 1)) for x in begin]
        (samples,) = read_again([self.samples], known + begin)
        options: Any = {"meta": np.empty((0,) * len(shape)), "dtype": float}
        blocks = da.map_blocks(
            chunk,
            samples,
            da.from_array(np.cumsum([0, *steps[:-1]]), 1),
            da.from_array(
                origins, (*shape[: self.n_series], *chains[self.n_series :], 1)
            ),
            *known,
            *begin,
            chunks=(*chains, (1,) * len(steps)),
            **options,
        )
        merged = _tree(functools.partial(_merge, jobs), blocks, len(chains))
        return [self._result(merged, k, job) for k, job in enumerate(jobs)]

    def _result(self, merged: da.Array, k: int, job: Job) -> da.Array:
        chunks = list(merged.chunks[:-1])
        replicas = () if job.shape else range(self.n_series, len(chunks))
        for axis in replicas:
            chunks[axis] = (1,) * len(chunks[axis])
        shape = job.shape or (1,)
        result: da.Array = da.map_blocks(
            functools.partial(_finish, job, k),
            merged,
            new_axis=range(merged.ndim, len(chunks) + len(shape)),
            chunks=(*chunks, *((n,) for n in shape)),
            meta=np.empty((0,) * (len(chunks) + len(shape)), _dtype(job.shape)),
        )
        for axis in replicas:
            result = _tree(job.merge, result, axis)
        return result


def each(function: Callable[..., Any], *known: Array, width: int = 0) -> Array:
    """A function of what is known of each series: an object, or `width` numbers."""
    call: Any = functools.partial(_each, function, width)
    if not isinstance(known[0], da.Array):
        return np.asarray(call(*known))
    chunks = known[0].chunks[:-1]
    mapped: da.Array = da.map_blocks(
        call,
        *(da.asarray(x).rechunk((*chunks, -1)) for x in known),
        chunks=(*chunks, (width or 1,)),
        meta=np.empty((0,) * known[0].ndim, _dtype(width)),
    )
    return mapped


def _each(
    function: Callable[..., Any], width: int, *known: NDArray[Any]
) -> NDArray[Any]:
    shape = known[0].shape[:-1]
    result: NDArray[Any] = np.empty((*shape, width or 1), _dtype(width))
    for i in _indices(shape):
        own = (x[i][0] if x.dtype == object else x[i] for x in known)
        result[(*i, slice(None) if width else 0)] = function(*own)
    return result


def _chunk(
    jobs: Sequence[Job],
    counts: Sequence[int],
    n_series: int,
    samples: NDArray[Any],
    start: Integers,
    origins: Integers,
    *others: NDArray[Any],
) -> tuple[Any, ...]:
    values, weights = np.asanyarray(samples), None
    if values.dtype.names:
        weights = values["weight"]
        values = np.where(weights == 0, np.nan, values["sample"])
    elif values.dtype != float or np.ma.isMaskedArray(values):
        values = as_float(values)
    block = Block(values, weights, n_series, start.item(), origins, None)
    for begin in others[sum(counts) :]:
        cut = block.steps() < begin
        block = block._replace(
            values=np.where(cut, np.nan, values),
            weights=None if weights is None else np.where(cut, 0.0, weights),
            begin=begin[..., 0],
        )
    known = iter(others)
    return tuple(
        job.chunk(block, *itertools.islice(known, count))
        for job, count in zip(jobs, counts, strict=True)
    )


def _merge(jobs: Sequence[Job], parts: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
    by_job = zip(jobs, zip(*parts, strict=True), strict=True)
    return tuple(job.merge(own) for job, own in by_job)


def _finish(job: Job, k: int, parts: tuple[Any, ...]) -> NDArray[Any]:
    return job.finish(parts[k])


def _tree(merge: Callable[..., Any], parts: da.Array, axis: int) -> da.Array:
    merged: da.Array = da.reduction(
        parts,
        _keep,
        functools.partial(_merge_some, merge),
        axis=axis,
        keepdims=True,
        split_every=_FAN_IN,
        concatenate=False,
        name="merge",
        meta=np.empty((0,) * parts.ndim, parts.dtype),
        dtype=parts.dtype,
    )
    return merged


def _keep(part: Any, axis: object, keepdims: bool) -> Any:
    return part


def _merge_some(
    merge: Callable[..., Any], parts: Any, axis: object, keepdims: bool
) -> Any:
    if not isinstance(parts, list):
        return parts
    return merge(parts) if len(parts) > 1 else parts[0]


def _objects(shape: tuple[int, ...], n_series: int) -> NDArray[Any]:
    return np.empty(shape[:n_series] + (1,) * (len(shape) - n_series), object)


def _dtype(has_numbers: object) -> type:
    return float if has_numbers else object


def _indices(shape: tuple[int, ...]) -> "itertools.product[tuple[int, ...]]":
    return itertools.product(*map(range, shape))
