"""From files to one run, as the code that wrote them means it."""

import os
import sys
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import xarray as xr

from xautocorr.inputs.options import count
from xautocorr.inputs.warning import option, warn
from xautocorr.readers import choosing
from xautocorr.readers.binary.archives import only_group, open_binary
from xautocorr.readers.binary.unnamed_axes import with_steps
from xautocorr.readers.series import angles, restarts, roles
from xautocorr.readers.series.reading import Nodes, Reading, listed
from xautocorr.readers.series.replicas import (
    CHAIN_DIMS,
    chain_label,
    require_alike,
    side_by_side,
)
from xautocorr.readers.text.sidecars import coda_spans
from xautocorr.readers.text.text_runs import open_text
from xautocorr.readers.text.text_table import PathLike

# The most remarks in the line that says what was done.
_NOTES = 10

Files = list[tuple[str, Nodes]]


class Run(NamedTuple):
    nodes: Nodes
    """Not a DataTree, which cannot hold a group that is shorter than its parent."""
    steps: Hashable
    """The dimension that every variable has."""
    account: str
    """What was recognised and done, in one line. Empty if nothing was."""


def open_run(
    paths: PathLike | Iterable[PathLike],
    *,
    dim: str | None = None,
    group: str | None = None,
    weights: str | Literal[False] | None = None,
    period: Mapping[str, float | None] | None = None,
    stop: int | None = None,
    literal: bool = False,
    quiet: bool = False,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> xr.Dataset | xr.DataTree:
    """Open any supported file with its code's conventions, as the command line does.

    Warm-up, unwritten rows and steps that a restart repeats are dropped. Weights become
    a coordinate, which the analysis applies. Angles get the attribute `period`, which
    you pass on as `period=`. One line on stderr says what was recognised and done.

    Parameters
    ----------
    paths
        A file, or several. Those whose steps continue each other are joined; others go
        along `replica`.
    dim, group
        The dimension of the steps, if there is a choice; and the only group to open.
    weights
        The variable that holds the weights, or False for none.
    period
        The periods of variables, in place of the file's. None is for no angle.
    stop
        Keep only this many samples of each chain.
    literal
        Apply no convention: keep all rows, and take every file for a replica.
    quiet
        Print nothing.
    delimiter, decimal, encoding
        For a text table that does not show them, as in `open_table`.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        A tree if the file has groups, or runs that stay apart. Archives are lazy.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "chain.1.txt")
    ...     _ = file.write_text("# weight minuslogpost x\\n3 0.1 1.0\\n1 0.7 5.0\\n")
    ...     run = xautocorr.open_run(file, quiet=True)
    >>> float(run.x.weighted(run.weight).mean())
    2.0
    """
    several = [paths] if isinstance(paths, str | os.PathLike) else paths
    run = open_runs(
        [os.path.expanduser(path) for path in several],
        dim,
        group=group,
        weights=weights,
        period=period,
        stop=stop,
        reading=Reading(delimiter, decimal, encoding, literal),
    )
    if run.account and not quiet:
        print(f"xautocorr: {run.account}", file=sys.stderr)
    if list(run.nodes) == ["/"]:
        return run.nodes["/"]
    try:
        return xr.DataTree.from_dict(run.nodes)
    except ValueError as error:
        raise ValueError(
            f"the groups {listed(list(run.nodes))} do not fit into one tree; open one "
            f"at a time with group=. {str(error).splitlines()[0]}"
        ) from None


def open_runs(
    paths: Sequence[str],
    dim: str | None = None,
    replica_dims: Collection[str] = (),
    variables: Collection[str] = (),
    group: str | None = None,
    *,
    weights: roles.WeightsName = None,
    period: roles.Periods | None = None,
    stop: int | None = None,
    reading: Reading | None = None,
) -> Run:
    """The numeric variables along the dimension of the steps, and that dimension."""
    reading = reading or Reading()
    paths = _without_sidecars(paths)
    _require_distinct(paths)
    name = Path(paths[0]).stem if len(paths) == 1 else "x"
    steps: Hashable = None
    files: Files = []
    labels = []
    for path in paths:
        nodes = open_binary(path, group, name, reading)
        if nodes is None:
            nodes = only_group(open_text(path, reading), group, path)
        elif reading.delimiter or reading.decimal or reading.encoding:
            warn(
                f"{path} is no text, so {option('delimiter')}, {option('decimal')} and "
                f"{option('encoding')} do not apply to it"
            )
        if len(paths) > 1:
            labels.append(chain_label(nodes))
        try:
            if dim is None:
                choosing.refuse_result(nodes)
            nodes, found = with_steps(nodes, dim, replica_dims, reading)
            nodes = roles.with_weights(nodes, weights, reading)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        offered = choosing.names_in(nodes)
        nodes = choosing.select(nodes, variables, path)
        steps = steps or choosing.step_dim(nodes, found, replica_dims)
        nodes = choosing.along(nodes, steps, path, bool(variables), reading)
        unchosen = offered - choosing.names_in(nodes)
        periods = {k: v for k, v in (period or {}).items() if k not in unchosen}
        nodes = roles.with_periods(nodes, periods, reading)
        if not reading.literal:
            angles.suggest_periods(nodes, steps, period or {})
            nodes = {
                node: restarts.without_repeats(run, steps, reading)
                for node, run in nodes.items()
            }
        files.append((path, nodes))
    nodes = (
        files[0][1]
        if len(files) == 1
        else _together(files, labels, steps, replica_dims, reading)
    )
    # Files that prove to be parts of one run leave nothing to pool.
    pooled = [d for d in replica_dims if d != "replica" or len(files) == 1]
    choosing.check_pooling(nodes, steps, pooled)
    if stop is not None:
        kept = {steps: slice(count("stop", stop, 1))}
        nodes = {node: run.isel(kept) for node, run in nodes.items()}
    return Run(nodes, steps, _account(paths, reading.notes))


def _without_sidecars(paths: Sequence[str]) -> list[str]:
    """A pattern such as CODA* also matches the file of names."""
    if not paths:
        raise ValueError("there are no files to open")
    chains = [
        p for p in paths if not (p.endswith(".paramnames") or coda_spans(Path(p)))
    ]
    if not chains:
        raise ValueError(f"{paths[0]} only has names; pass the chains beside it")
    return chains


def _require_distinct(paths: Sequence[str]) -> None:
    seen: dict[object, str] = {}
    for path in paths:
        status = os.stat(path) if os.path.exists(path) else None
        known = status and status.st_ino
        identity = (
            (status.st_dev, status.st_ino) if status and known else path.rstrip("/")
        )
        if identity in seen:
            raise ValueError(
                f"{seen[identity]} and {path} are the same file, whose samples would "
                "count twice; name it once"
            )
        seen[identity] = path


def _chain_dim(
    runs: Sequence[tuple[str, xr.Dataset]], pooled: Collection[str]
) -> str | None:
    """The dimension of the chains, if files hold different ones or have `replica`."""
    first = runs[0][1]
    for dim in (*CHAIN_DIMS, *pooled):
        if all(dim in run.dims for _, run in runs) and (
            dim == "replica"
            or any(not first[dim].variable.equals(run[dim].variable) for _, run in runs)
        ):
            return dim
    return None


def _together(
    files: Files,
    labels: Sequence[frozenset[object]],
    steps: Hashable,
    pooled: Collection[str],
    reading: Reading,
) -> Nodes:
    """Several files as parts of one run, or else as replicas."""
    first_path, first = files[0]
    for path, nodes in files:
        if set(nodes) != set(first):
            raise ValueError(
                f"{first_path} and {path} cannot be replicas: their groups differ"
            )
    together = {}
    for node in first:
        runs = [(path, nodes[node]) for path, nodes in files]
        order = (
            None if reading.literal else restarts.order_of_parts(runs, steps, labels)
        )
        if order is None:
            along = _chain_dim(runs, pooled)
            restarts.warn_of_copies(runs, steps)
            together[node] = side_by_side(runs, steps, along)
            reading.note(f"put {len(runs)} files along {along or 'replica'!r}")
        else:
            require_alike(runs, {steps}, "parts of one run")
            reading.note(f"joined {len(runs)} files whose steps go on into one run")
            together[node] = restarts.joined(
                [runs[i][1] for i in order], steps, reading
            )
    return together


def _account(paths: Sequence[str], notes: list[str]) -> str:
    if not notes:
        return ""
    shown = notes if len(notes) <= _NOTES else [*notes[: _NOTES - 2], "…", notes[-1]]
    line = f"{listed(list(paths), 1)}: {'; '.join(shown)}"
    return "".join(c if c.isprintable() else "?" for c in line)
