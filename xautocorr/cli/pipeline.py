"""The analysis behind every command: open, compute and show progress."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.callbacks import Callback
from rich.console import Console
from rich.progress import Progress

from xautocorr.core.status import Status
from xautocorr.labels.inputs.containers import Key, child_paths
from xautocorr.labels.results.advice import warn_if_flagged
from xautocorr.labels.results.dataframes import leaves
from xautocorr.readers.runs import Run, open_runs

_CONNECT_SECONDS = 10

Analysis = Callable[..., Any]


def analyse(
    function: Analysis,
    *,
    paths: Sequence[str],
    dim: str | None,
    replica_dim: Sequence[str],
    var: Sequence[str],
    group: str | None,
    scheduler: str | None,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    **options: Any,
) -> xr.DataTree:
    """The computed result of `summary`, or of a function that is called like it."""
    with _cluster(scheduler), _progress(), warnings.catch_warnings():
        # Flags are counted below, once lazy and eager results are both known.
        warnings.filterwarnings("ignore", r"\d+ of \d+ series flagged")
        run = open_runs(
            paths,
            dim,
            replica_dim,
            var,
            group,
            delimiter="\t" if delimiter == r"\t" else delimiter,
            decimal=decimal,
            encoding=encoding,
        )
        result: xr.DataTree = _each_group(function, run, replica_dim, options).compute()
        _bridge_gaps(result, function, run, replica_dim, options)
    statuses = (leaf["status"] for leaf in leaves(result).values())
    warn_if_flagged(statuses, bridged=True)
    return result


def _bridge_gaps(
    result: xr.DataTree,
    function: Analysis,
    run: Run,
    replica_dim: Sequence[str],
    options: dict[str, Any],
) -> None:
    """Analyse the series with gaps again, under equal weights, so that bins span them.

    They keep the flag, since samples may not be missing by chance.
    """
    for path, node in run.nodes.items():
        ones = xr.DataArray(
            np.broadcast_to(True, node.sizes[run.steps]), dims=[run.steps]
        )
        children = child_paths({Key(path, name): None for name in node.data_vars})
        for key, child in children.items():
            plain = result[child].to_dataset()
            gapped = plain["status"] & Status.GAPS.value > 0
            if gapped.any():
                pooled = [dim for dim in replica_dim if dim in node[key.name].dims]
                bridged = function(
                    node[key.name],
                    run.steps,
                    replica_dim=pooled,
                    weights=ones,
                    **options,
                )
                result[child] = bridged.compute().where(gapped, plain)


def _each_group(
    function: Analysis, run: Run, replica_dim: Sequence[str], options: dict[str, Any]
) -> xr.DataTree:
    """One lazy tree of results, from groups that need not align with each other."""
    results = {}
    for path, node in run.nodes.items():
        pooled = [dim for dim in replica_dim if dim in node.dims]
        tree = function(node, run.steps, replica_dim=pooled, **options)
        for name, leaf in tree.children.items():
            results[f"{path.rstrip('/')}/{name}"] = leaf.to_dataset()
    return xr.DataTree.from_dict(results)


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            '--scheduler needs: pip install "xautocorr[cluster]"'
        ) from None
    with Client(address, timeout=_CONNECT_SECONDS):
        yield


@contextlib.contextmanager
def _progress() -> Iterator[None]:
    """A bar on a terminal. It counts local tasks, and otherwise just moves."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield
        return
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task("Analysing", total=None)

        def advance(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            left = sum(len(state[stage]) for stage in ("waiting", "ready", "running"))
            done = len(state["finished"])
            bar.update(task, completed=done, total=done + left)

        with Callback(posttask=advance):
            yield
