"""Open one or several files as one run, with the conventions of their code."""

import os
import sys
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import xarray as xr
from rich.console import Console
from rich.progress import track

from xautocorr.formatting import listed
from xautocorr.inputs import padding
from xautocorr.inputs.bookkeeping import CHAIN_DIMS
from xautocorr.inputs.chain_labels import as_tuple
from xautocorr.inputs.options import count
from xautocorr.inputs.warning import naming, option, saying_each_thing_once, warn
from xautocorr.readers import campaigns, choosing
from xautocorr.readers.binary.archives import only_group, open_binary
from xautocorr.readers.binary.unnamed_axes import with_steps
from xautocorr.readers.series import angles, roles, signs
from xautocorr.readers.series.reading import Nodes, Reading, Unwritten
from xautocorr.readers.series.replicas import (
    chain_label,
    require_alike,
    require_one_system,
    side_by_side,
)
from xautocorr.readers.series.restarts import (
    as_parts,
    join_parts,
    series_in,
)
from xautocorr.readers.text.sidecars import coda_spans
from xautocorr.readers.text.text_runs import open_text
from xautocorr.readers.text.text_table import PathLike

# The summary line of `Run.account` shows at most this many notes.
_MAX_NOTES = 10

TextOpener = Callable[[str, Reading], Nodes]
Files = list[tuple[str, Nodes]]


class Run(NamedTuple):
    """The samples of one or several files, as `open_runs` returns them."""

    nodes: Nodes
    """The dataset of each group, by its path. This is not a DataTree, which cannot hold
    a group that is shorter than its parent."""
    steps: Hashable
    """The dimension of the steps, which every variable has."""
    account: str
    """One line for the user that says what was recognised and done, or an empty string
    if there is nothing to say."""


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
    by: str | Iterable[str] | None = None,
    sign: str | Literal[False] | None = None,
    times_sign: bool | None = None,
    restarts: bool = False,
    unwritten: Unwritten = None,
    log_weights: str | None = None,
) -> xr.Dataset | xr.DataTree:
    """Open any supported file with its code's conventions, as the command line does.

    Warm-up, unwritten rows and steps that a restart repeats are dropped. Weights and a
    sign become coordinates, which the analysis applies. Angles get the attribute
    `period`, which it applies too. A file that can be read in two ways is refused until
    an option decides. One line on stderr says what was recognised and done.

    Parameters
    ----------
    paths
        A file, or several. Files whose steps continue each other are joined; others go
        along `replica`. A pattern such as "L{L}/seed{seed}.csv" means all that match.
    by
        Parameters that become dimensions: fields of the pattern, or scalars or
        attributes of the files. Files that agree in them are replicas, and the
        coordinate `file` names each. A field that varies must be among them, unless it
        is seed, replica, chain, walker, run, file or part.
    dim, group
        The dimension of the steps, if there is a choice; and the only group to open.
    weights, log_weights
        The variable that holds the weights, or False for none; or the one that holds
        their natural logarithms.
    sign, times_sign
        The variable that holds a sign s, or False for none; and whether the others
        hold x·s rather than x, which must be said if s has fractions. Averages are
        then ⟨x s⟩/⟨s⟩ for all variables, and `average_sign` shows ⟨s⟩. Products are
        divided by s, so do not average the variables without their sign.
    restarts
        Take every step that stalls or goes back, though not to the very start, for a
        restart. By default a doubtful case is refused, or keeps its rows.
    unwritten
        Whether the chunks that an archive lacks are "missing", or "samples" that equal
        its fill value. By default the data decides, and a doubtful case is refused.
    period
        The periods of variables, in place of those in the file. A period of None says
        that the variable is not an angle.
    stop
        Keep only this many samples of each chain, after any warm-up that is marked.
    literal
        Apply no convention: keep all rows, and take every file for a replica.
    quiet
        Print nothing.
    delimiter, decimal, encoding
        The format of a text table, where it cannot be inferred; see `open_table`.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        A tree if the file has groups, or runs that stay apart. Archives are lazy. The
        attributes `rows_in_files`, `rows_kept` and `rows_left_out` account for the rows
        of tables and logs, and of archives that lose any. Unnamed axes get names such
        as `phony_dim_1`. The steps of pyerrors are the numbers of its configurations,
        so `discard` counts from the lowest such number among all replicas.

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
    all_paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    reading = Reading(
        delimiter, decimal, encoding, literal, restarts=restarts, unwritten=unwritten
    )
    run = open_runs(
        [os.path.expanduser(path) for path in all_paths],
        dim,
        group=group,
        weights=weights,
        log_weights=log_weights,
        period=period,
        stop=stop,
        sign=sign,
        times_sign=times_sign,
        reading=reading,
        by=[*map(str, as_tuple(by))],
        quiet=quiet,
    )
    if run.account and not quiet:
        print(f"xautocorr: {run.account}", file=sys.stderr)
    if list(run.nodes) == ["/"]:
        opened: xr.Dataset | xr.DataTree = run.nodes["/"]
    else:
        opened = _tree(run.nodes)
    opened.attrs = {**opened.attrs, **reading.row_counts()}
    return opened


def _tree(nodes: Nodes) -> xr.DataTree:
    try:
        return xr.DataTree.from_dict(nodes)
    except ValueError as error:
        raise ValueError(
            f"the groups {listed(list(nodes))} do not fit into one tree; open one "
            f"at a time with group=. {str(error).splitlines()[0]}"
        ) from None


@saying_each_thing_once()
def open_runs(
    paths: Sequence[str],
    dim: str | None = None,
    replica_dims: Collection[str] = (),
    variables: Collection[str] = (),
    group: str | None = None,
    *,
    weights: roles.WeightsName = None,
    log_weights: str | None = None,
    sign: roles.WeightsName = None,
    times_sign: bool | None = None,
    period: angles.Periods | None = None,
    stop: int | None = None,
    reading: Reading | None = None,
    by: Sequence[str] = (),
    also: Collection[str] = (),
    quiet: bool = False,
    open_text: TextOpener = open_text,
) -> Run:
    """Open the files, and keep the numeric variables that lie along the steps.

    If `variables` names any, only those are kept, together with any that `also` names.
    The names in `also` need not exist. The other options are those of `open_run`.
    """
    reading = reading or Reading()
    file_matches = [match for path in paths for match in campaigns.matches(path)]
    paths, fields = (
        _without_sidecars([path for path, _ in file_matches]),
        dict(file_matches),
    )
    _require_distinct(paths)
    campaigns.require_known_fields(fields.values(), by)
    if weights is not None and log_weights is not None:
        raise ValueError(f"pass either {option('weights')} or {option('log_weights')}")
    name = Path(paths[0]).stem if len(paths) == 1 else "x"
    steps: Hashable = None
    files: Files = []
    chain_labels, parameter_values = [], []
    tracked_paths: Iterable[str] = paths
    if len(paths) > 1 and not quiet and (console := Console(stderr=True)).is_terminal:
        tracked_paths = track(paths, "Reading", console=console, transient=True)
    for path in tracked_paths:
        reading.file = path
        n_rows_before, n_left_out_before = reading.n_rows, reading.left_out.total()
        with naming(path):
            nodes = open_binary(path, group, name, reading)
        if nodes is None:
            nodes = only_group(open_text(path, reading), group, path, reading)
        elif reading.delimiter or reading.decimal or reading.encoding:
            warn(
                f"{path}: it is no text, so {option('delimiter')}, {option('decimal')} "
                f"and {option('encoding')} do not apply to it"
            )
        chain_labels.append(chain_label(nodes) if len(paths) > 1 else frozenset())
        parameter_values.append(
            campaigns.parameters(path, fields[path], nodes, by) if by else ()
        )
        try:
            if dim is None:
                choosing.refuse_result(nodes)
            nodes, detected_dim = with_steps(nodes, dim, replica_dims, reading)
            nodes = nodes if reading.literal else roles.with_labels_as_variables(nodes)
            nodes = roles.with_weights(nodes, log_weights or weights, sign, reading)
            nodes = signs.with_sign(nodes, sign, times_sign, reading)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        all_names = choosing.names_in(nodes) if period else set()
        nodes = choosing.select(nodes, variables, [*also, signs.AVERAGE_NAME], path)
        steps = steps or choosing.step_dim(nodes, detected_dim, replica_dims)
        nodes = choosing.keep_along_steps(nodes, steps, path, bool(variables), reading)
        unchosen_names = all_names and all_names - choosing.names_in(nodes)
        periods = {k: v for k, v in (period or {}).items() if k not in unchosen_names}
        nodes = angles.with_periods(nodes, periods, reading)
        # Only tables and logs add to `n_rows`, and their restarts are resolved already.
        if reading.n_rows == n_rows_before:
            reading.n_steps += reading.left_out.total() - n_left_out_before
            nodes = {
                node: _without_repeats(run, steps, reading)
                for node, run in nodes.items()
            }
        files.append((path, nodes))
    nodes = files[0][1]
    if by or len(files) > 1:
        nodes = _combine_files(
            files, chain_labels, parameter_values, by, steps, replica_dims, reading
        )
    if log_weights is not None:
        nodes = {
            k: roles.with_weights_from_logs(run, steps, by) for k, run in nodes.items()
        }
    # Several files that prove to be parts of one run have no dimension `replica`, so it
    # need not exist.
    pooled_dims = [d for d in replica_dims if d != "replica" or len(files) == 1]
    choosing.check_pooling(nodes, steps, pooled_dims)
    if stop is not None:
        first_steps = {steps: slice(count("stop", stop, 1))}
        nodes = {
            k: padding.shortened(x.isel(first_steps), steps) for k, x in nodes.items()
        }
    return Run(nodes, steps, _account(paths, reading))


def _without_repeats(run: xr.Dataset, steps: Hashable, reading: Reading) -> xr.Dataset:
    """Drop the steps that a restart repeats from a group of an archive.

    If the steps go back to their start, as for a new series, the group is left whole.
    They may only be unwritten, since unwritten steps read as zeros.
    """
    reading.n_steps += run.sizes[steps]
    trial_reading = reading.fresh_copy()
    try:
        series = [run] if reading.literal else series_in(run, steps, trial_reading)
    except ValueError as error:
        raise ValueError(f"{reading.file}: {error}") from None
    if len(series) > 1:
        return run
    for note in trial_reading.notes:
        reading.note(note)
    reading.left_out += trial_reading.left_out
    return series[0]


def _without_sidecars(paths: Sequence[str]) -> list[str]:
    """Drop the files that only name the columns or the rows of other files.

    A pattern such as CODA* matches those too.
    """
    if not paths:
        raise ValueError("there are no files to open")
    chains = [
        p for p in paths if not (p.endswith(".paramnames") or coda_spans(Path(p)))
    ]
    if not chains:
        raise ValueError(f"{paths[0]} only has names; pass the chains beside it")
    return chains


def _require_distinct(paths: Sequence[str]) -> None:
    """Refuse a file that is named twice, even by way of a link."""
    path_by_identity: dict[object, str] = {}
    for path in paths:
        file_stat = os.stat(path) if os.path.exists(path) else None
        has_inode = file_stat and file_stat.st_ino
        identity = (
            (file_stat.st_dev, file_stat.st_ino)
            if file_stat and has_inode
            else path.rstrip("/")
        )
        if identity in path_by_identity:
            raise ValueError(
                f"{path_by_identity[identity]} and {path} are the same file, whose "
                "samples would count twice; name it once"
            )
        path_by_identity[identity] = path


def _chain_dim(
    runs: Sequence[tuple[str, xr.Dataset]], replica_dims: Collection[str]
) -> str | None:
    """Return the dimension along which to join files that hold several chains each.

    That is `replica`, or a dimension of chains whose labels differ between the files.
    Return None if there is neither.
    """
    first = runs[0][1]
    for dim in (*CHAIN_DIMS, *replica_dims):
        if all(dim in run.dims for _, run in runs) and (
            dim == "replica"
            or any(not first[dim].variable.equals(run[dim].variable) for _, run in runs)
        ):
            return dim
    return None


def _combine_files(
    files: Files,
    chain_labels: Sequence[frozenset[object]],
    parameter_values: Sequence[tuple[Any, ...]],
    by: Sequence[str],
    steps: Hashable,
    replica_dims: Collection[str],
    reading: Reading,
) -> Nodes:
    """Combine several files as parts of one run, as replicas, or as a campaign.

    For each file, `chain_labels` has the labels that it gives its chain, and
    `parameter_values` has its values of the parameters `by`.
    """
    first_path, first_nodes = files[0]
    files_at_point: dict[tuple[Any, ...], list[int]] = {}
    for k, (path, nodes) in enumerate(files):
        files_at_point.setdefault(parameter_values[k], []).append(k)
        if set(nodes) != set(first_nodes):
            raise ValueError(
                f"{first_path} and {path} cannot be replicas: their groups differ. If "
                "they are the logs of one run, join them in their order, as with cat"
            )
    combined_nodes = {}
    for node in first_nodes:
        runs = [(path, nodes[node]) for path, nodes in files]
        groups = {
            point: _with_parts_joined(
                [runs[k] for k in indices],
                [chain_labels[k] for k in indices],
                steps,
                reading,
            )
            for point, indices in files_at_point.items()
        }
        chains = groups[parameter_values[0]]
        if by:
            combined_nodes[node] = campaigns.on_a_grid(groups, by, steps)
            reading.note(
                f"put {len(runs)} files at {len(groups)} values of {', '.join(by)}"
            )
        elif len(chains) == 1:
            combined_nodes[node] = chains[0][1]
        else:
            chain_dim = _chain_dim(chains, replica_dims)
            combined_nodes[node] = side_by_side(chains, steps, chain_dim)
            reading.note(f"put {len(runs)} files along {chain_dim or 'replica'!r}")
    return combined_nodes


def _with_parts_joined(
    runs: Sequence[tuple[str, xr.Dataset]],
    chain_labels: Sequence[frozenset[object]],
    steps: Hashable,
    reading: Reading,
) -> Sequence[tuple[str, xr.Dataset]]:
    """Join the files of one system if they are parts of one run, else return them."""
    if reading.literal:
        return runs
    parts = as_parts(runs, steps, chain_labels, reading)
    relation = "replicas" if parts is None else "parts of one run"
    require_one_system(runs, relation)
    if parts is None:
        return runs
    require_alike(runs, {steps}, relation)
    reading.note(f"joined {len(runs)} files whose steps go on into one run")
    return [(parts[0][0], join_parts([run for _, run in parts], steps, reading))]


def _account(paths: Sequence[str], reading: Reading) -> str:
    """Return the line that says what was recognised in the files, and what was done."""
    notes = list(reading.notes)
    if reading.left_out:
        text = "kept {rows_kept} of {rows_in_files} rows, and left out {rows_left_out}"
        notes.append(text.format(**reading.row_counts()))
    if not notes:
        return ""
    shown_notes = (
        notes
        if len(notes) <= _MAX_NOTES
        else [*notes[: _MAX_NOTES - 2], "…", notes[-1]]
    )
    line = f"{listed(list(paths), 1)}: {'; '.join(shown_notes)}"
    return "".join(c if c.isprintable() else "?" for c in line)
