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

_SERIAL = ("sync", "synchronous", "single-threaded")
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "SLURM_CPUS_PER_TASK",
)
# These give the number of ranks under Open MPI, MPICH and its kin, and srun.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def require_version(version: str) -> None:
    """Refuse a task that another release built."""
    if version != __version__:
        raise RuntimeError(
            f"the worker on {socket.gethostname()} has xautocorr {__version__}, but "
            f"this computation was set up by {version}; install one version on both"
        )


def thread_count() -> int:
    """Return the number of threads that the user or the launcher allows.

    Inside a dask worker, the result is at most that worker's number of threads.
    """
    if dask.config.get("scheduler", None) in _SERIAL:
        return 1
    allowed: int = dask.config.get("num_workers", None) or _from_environment()
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):  # This is not a worker's task.
            worker = sys.modules["distributed"].get_worker()
            allowed = min(allowed, worker.state.nthreads)
    return allowed


def _from_environment() -> int:
    cores: int = dask.system.CPU_COUNT
    if limits := _counts(_THREAD_VARIABLES):
        return min(cores, *limits)
    return 1 if max(_counts(_RANK_VARIABLES), default=1) > 1 else cores


def _counts(names: Sequence[str]) -> list[int]:
    """Return the positive counts that these environment variables are set to.

    OpenMP takes a list, whose first entry is for the outer level.
    """
    texts = (os.environ.get(name, "").partition(",")[0].strip() for name in names)
    return [int(text) for text in texts if text.isdecimal() and int(text) > 0]


def ordered_map(
    function: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[Result]:
    """Map a function over items in order, on as many threads as this process may use.

    This does not go through a dask scheduler, which might send the array to a cluster.
    Only a few results wait at a time.
    """
    n_threads = thread_count()
    if min(n_threads, len(items)) < 2:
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
