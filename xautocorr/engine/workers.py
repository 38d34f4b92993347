"""This module runs work on threads without dask, and checks the version of workers."""

import collections
import contextlib
import os
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import dask
import dask.system

from xautocorr import __version__

Item = TypeVar("Item")
Result = TypeVar("Result")

_SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "SLURM_CPUS_PER_TASK",
)
# These give the number of MPI ranks under Open MPI, MPICH and its derivatives, and
# srun.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def require_version(version: str) -> None:
    """Refuse a task that was built by another version of xautocorr than this one."""
    if version != __version__:
        raise RuntimeError(
            f"the worker on {socket.gethostname()} has xautocorr {__version__}, but "
            f"this computation was set up by {version}; install one version on both"
        )


def thread_count() -> int:
    """Return the number of threads that the user or the launcher allows.

    Inside a dask worker, the result is at most that worker's number of threads.
    """
    if dask.config.get("scheduler", None) in _SERIAL_SCHEDULERS:
        return 1
    n_threads: int = dask.config.get("num_workers", None) or _threads_from_environment()
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):  # This is not a worker's task.
            worker = sys.modules["distributed"].get_worker()
            n_threads = min(n_threads, worker.state.nthreads)
    return n_threads


def _threads_from_environment() -> int:
    """Return the number of cores, capped by any of the `_THREAD_VARIABLES`.

    If none is set and this process is one of several MPI ranks, return 1, because the
    ranks share the cores.
    """
    cores: int = dask.system.CPU_COUNT
    if limits := _counts(_THREAD_VARIABLES):
        return min(cores, *limits)
    return 1 if max(_counts(_RANK_VARIABLES), default=1) > 1 else cores


def _counts(names: Sequence[str]) -> list[int]:
    """Return the positive counts that these environment variables are set to.

    OMP_NUM_THREADS may be a list such as "4,2" for nested loops. The first entry
    counts.
    """
    texts = (os.environ.get(name, "").partition(",")[0].strip() for name in names)
    return [int(text) for text in texts if text.isdecimal() and int(text) > 0]


def ordered_map(
    function: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[Result]:
    """Map a function over items in order, on as many threads as this process may use.

    This does not go through a dask scheduler, which might send the data to a cluster.
    To bound the memory, only about two items for each thread are submitted ahead.
    """
    n_threads = thread_count()
    if min(n_threads, len(items)) < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(n_threads) as pool:
        futures: collections.deque[Future[Result]] = collections.deque()
        for item in items:
            futures.append(pool.submit(function, item))
            if len(futures) > 2 * n_threads:
                yield futures.popleft().result()
        while futures:
            yield futures.popleft().result()
