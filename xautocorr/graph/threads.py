"""Threads for work on arrays that have no dask graph."""

import collections
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import dask
import dask.system

Item = TypeVar("Item")
Result = TypeVar("Result")


def ordered_map(
    function: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[Result]:
    """Like `map`, on as many threads as dask's configuration allows.

    This does not go through a dask scheduler, which might send the array to a cluster.
    Only a few results wait at a time.
    """
    serial = dask.config.get("scheduler", None) in (
        "sync",
        "synchronous",
        "single-threaded",
    )
    n_threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    if serial or min(n_threads, len(items)) < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(n_threads) as pool:
        waiting: collections.deque[Future[Result]] = collections.deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 2 * n_threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
