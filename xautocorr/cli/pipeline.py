"""Open the files of a command, and show progress while it works."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import click
from dask.callbacks import Callback
from rich.console import Console
from rich.progress import Progress

from xautocorr.cli.jobs import Job
from xautocorr.cli.kept_state import KeptState
from xautocorr.formatting import listed, printable
from xautocorr.inputs.bookkeeping import CHAIN_DIMS, DRAW
from xautocorr.inputs.chain_labels import Discard
from xautocorr.inputs.containers import Key
from xautocorr.inputs.warning import option, reporting_later
from xautocorr.readers.binary.binning_files import code_of, open_binning
from xautocorr.readers.choosing import dims_of
from xautocorr.readers.runs import Run, TextOpener, open_runs
from xautocorr.readers.series.reading import Reading, Unwritten
from xautocorr.readers.text.text_runs import open_text
from xautocorr.verdicts import samplers

_CONNECT_SECONDS = 10


@contextlib.contextmanager
def started(
    *,
    scheduler: str | None,
    discard: Discard,
    pool: bool,
    state: str | None = None,
    sample_options: Mapping[str, Any] | None = None,
    bookkeeping: bool = True,
    **inputs: Any,
) -> Iterator[Job]:
    """Open the files, and yield the `Job` that the options describe.

    A progress bar shows within the context, so compute there and print afterwards.

    `sample_options` has the command's options that need the samples, and so are refused
    for a file that has only binning tables. If `bookkeeping` is False, a sampler's
    diagnostics are left out, unless the options select them.
    """
    # The caller gives one warning of all flags, once it has the results of all groups.
    with cluster(scheduler), reporting_later():
        options = {
            "discard": discard,
            "pool": pool,
            "state": state,
            **(sample_options or {}),
        }
        job = _job_of_binning_tables(**inputs, **options)
        if job is None:
            kept_state, run = KeptState(state), opened(**inputs)
            if not (
                bookkeeping or inputs["var"] or inputs["group"] or inputs["literal"]
            ):
                run = _without_bookkeeping(run)
            job = Job(
                run,
                _dims_to_pool(run, inputs["replica_dim"], pool),
                discard,
                kept_state=kept_state,
            )
        with progress("Analysing"):
            yield job


def opened(
    *,
    paths: Sequence[str],
    dim: str | None,
    var: Sequence[str],
    group: str | None,
    weights: str | None,
    log_weights: str | None,
    sign: str | None,
    times_sign: bool | None,
    restarts: bool,
    unwritten: Unwritten,
    period: Mapping[str, float | None],
    stop: int | None,
    literal: bool,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    by: Sequence[str] = (),
    also: Sequence[str] = (),
    replica_dim: Sequence[str] = (),
    quiet: bool = False,
    spool: Path | None = None,
    open_text: TextOpener = open_text,
) -> Run:
    """Open the run, and say on stderr how the files were interpreted."""
    delimiter = "\t" if delimiter == r"\t" else delimiter
    run = open_runs(
        paths,
        dim,
        replica_dim,
        var,
        group,
        weights=False if weights == "none" else weights,
        log_weights=log_weights,
        sign=False if sign == "none" else sign,
        times_sign=times_sign,
        period=period,
        stop=stop,
        reading=Reading(
            delimiter, decimal, encoding, literal, spool, restarts, unwritten
        ),
        by=by,
        also=also,
        quiet=quiet,
        open_text=open_text,
    )
    if run.account and not quiet:
        click.echo(f"xautocorr: {run.account}", err=True)
    return run


def keys_of(run: Run) -> list[Key]:
    return [Key(path, name) for path, node in run.nodes.items() for name in node]


def without(run: Run, keys: Collection[Key]) -> Run:
    """Drop these variables from a run, and the groups that they leave empty."""
    nodes = {
        path: node.drop_vars([key.name for key in keys if key.node == path])
        for path, node in run.nodes.items()
    }
    return run._replace(nodes={path: x for path, x in nodes.items() if x.data_vars})


def _without_bookkeeping(run: Run) -> Run:
    """Drop a sampler's diagnostics, such as its step size, and say so on stderr."""
    keys = keys_of(run)
    diagnostic_keys = samplers.bookkeeping_among(keys)
    is_sampler = run.steps == DRAW or samplers.has_a_record(keys)
    if not (is_sampler and 0 < len(diagnostic_keys) < len(keys)):
        return run
    remaining_run = without(run, diagnostic_keys)
    names = (
        x.path if x.node in remaining_run.nodes else x.node[1:]
        for x in keys
        if x in diagnostic_keys
    )
    click.echo(
        f"xautocorr: left out the sampler's bookkeeping, which {option('var')} or "
        f"{option('group')} shows: {printable(listed([*dict.fromkeys(names)]))}",
        err=True,
    )
    return remaining_run


def _dims_to_pool(run: Run, replica_dims: Sequence[str], pool: bool) -> list[str]:
    """Return the dimensions to pool, from `--replica-dim` and `--pool`."""
    other_dims = [str(dim) for dim in dims_of(run.nodes) if dim != run.steps]
    pooled = [
        dim for dim in other_dims if dim in replica_dims or (pool and dim in CHAIN_DIMS)
    ]
    if pool and other_dims and not pooled:
        raise ValueError(
            f"--pool knows chains by the names {listed(list(CHAIN_DIMS))}; choose "
            f"{option('replica_dim')} from {other_dims}"
        )
    return pooled


def _job_of_binning_tables(
    paths: Sequence[str], var: Sequence[str], group: str | None, **options: Any
) -> Job | None:
    """Return the job of a file that has binning tables in place of samples, or None."""
    code = code_of(paths[0]) if len(paths) == 1 else None
    if code is None or (code == "ALPS" and group):  # A group may hold samples.
        return None
    for name, value in options.items():
        if value:
            raise ValueError(
                f"{paths[0]} has sums over bins and no samples, so it cannot take "
                f"{option(name)}"
            )
    tables = open_binning(paths[0], group=group)
    if unknown_names := set(var) - set(tables):
        raise ValueError(
            f"there is no {min(unknown_names)!r}, only {listed(list(tables), 20)}"
        )
    click.echo(
        f"xautocorr: {paths[0]}: {code} result; took its binning tables", err=True
    )
    selected_tables = {name: tables[name] for name in tables if name in var or not var}
    return Job(Run({}, None, ""), tables=selected_tables)


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[None]:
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
def progress(title: str) -> Iterator[None]:
    """Show a progress bar on a terminal.

    It counts the tasks of dask's local scheduler. For other work it only shows
    activity.
    """
    console = Console(stderr=True)
    if not console.is_terminal:
        yield
        return
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task(title, total=None)

        def advance(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            n_left = sum(len(state[stage]) for stage in ("waiting", "ready", "running"))
            n_done = len(state["finished"])
            bar.update(task, completed=n_done, total=n_done + n_left)

        with Callback(posttask=advance):
            yield
