"""Arrange the files of a campaign along the dimensions of their parameters.

A campaign is a set of runs at several values of some parameters, such as L and T.
"""

import glob
import os
import re
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xautocorr.formatting import listed
from xautocorr.inputs.warning import option
from xautocorr.readers.series.reading import Nodes
from xautocorr.readers.series.replicas import (
    REPLICA_LABELS,
    joined_coords,
    with_samples,
)

# A field is a name in braces within a pattern of paths, as in seed{seed}.csv.
_FIELD = re.compile(r"\{([^\W\d]\w*)\}")
# All chains lie along this dimension until they are put on the grid of parameters.
_FLAT_DIM = "the chains of a campaign"


def matches(path: str) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each file that matches a pattern, with the values of its fields.

    The pattern L{L}/seed{seed}.csv has the fields L and seed. A plain path yields
    itself.
    """
    literal_texts, names = (
        _FIELD.split(os.path.normpath(path))[::2],
        _FIELD.findall(path),
    )
    if not (names or "*" in path) or os.path.exists(path):
        yield path, {}
        return
    pieces = [[*map(re.escape, text.split("*"))] for text in literal_texts]
    pattern, *rest = (r"[^/\\]*".join(piece) for piece in pieces)
    for k, (name, text) in enumerate(zip(names, rest, strict=True)):
        field = f"(?P={name})" if name in names[:k] else rf"(?P<{name}>[^/\\]+?)"
        pattern += field + text
    files = sorted(
        glob.glob("*".join(map(glob.escape, "*".join(literal_texts).split("*"))))
    )
    file_matches = [match for file in files if (match := re.fullmatch(pattern, file))]
    if not file_matches:
        raise FileNotFoundError(f"no file matches {path}")
    # Sort by length first, so that seed10 comes after seed9.
    for match in sorted(file_matches, key=lambda m: [(len(x), x) for x in m.groups()]):
        yield match.string, match.groupdict()


def require_known_fields(
    fields_of_files: Collection[Mapping[str, str]], by: Sequence[str]
) -> None:
    """Refuse a field that varies, unless it is in `by` or labels replicas or parts."""
    names = {name for fields in fields_of_files for name in fields} - {
        *REPLICA_LABELS,
        "part",
        *by,
    }
    if varying_names := [
        n for n in sorted(names) if len({x.get(n) for x in fields_of_files}) > 1
    ]:
        raise ValueError(
            f"the files differ in {listed(varying_names)}. For a parameter, pass "
            f"{option('by')}; if they are replicas, write * in its place"
        )


def parameters(
    path: str, fields: Mapping[str, str], nodes: Nodes, by: Sequence[str]
) -> tuple[Any, ...]:
    """Return a file's values of the parameters `by`.

    The fields of its path take precedence over its scalar variables and attributes.
    """
    values_by_name: dict[Hashable, Any] = {}
    for run in nodes.values():
        scalars = {k: x.values for k, x in run.variables.items() if x.ndim == 0}
        values_by_name = run.attrs | scalars | values_by_name
    values_by_name |= fields.items()
    if missing_names := [
        name for name in by if np.size(values_by_name.get(name, ())) != 1
    ]:
        raise ValueError(
            f"{path} has no parameter {missing_names[0]!r} among its scalars and "
            f"attributes ({listed([*map(str, values_by_name)]) or 'none'}). To take it "
            "from the path, pass a pattern such as "
            f"'runs/{{{missing_names[0]}}}/seed{{seed}}.csv'"
        )
    return tuple(_parameter_label(np.ravel(values_by_name[name])[0]) for name in by)


def _parameter_label(value: Any) -> Any:
    """Convert a parameter's value to an int, a float or a string, by way of its text.

    So the string "2.3", a float32 2.3 and a float64 2.3 all give the same label.
    """
    text = value.decode() if isinstance(value, bytes) else str(value)
    # Plain int() and float() would read 2_30 as 230, and the name "inf" as a number.
    if re.fullmatch(r"[-+]?\d+", text):
        return int(text)
    return (
        float(text)
        if re.fullmatch(r"[-+]?(\d+\.?|\.\d)\d*([eE][-+]?\d+)?", text)
        else text
    )


def on_a_grid(
    groups: Mapping[tuple[Any, ...], Sequence[tuple[str, xr.Dataset]]],
    by: Sequence[str],
    steps: Hashable,
) -> xr.Dataset:
    """Arrange the runs along the parameters `by` and `replica`, with NaN in the gaps.

    `groups` maps each tuple of parameter values to its files and their runs. `steps` is
    the dimension of the steps.
    """
    runs, labels = [], []
    for point, chains in groups.items():
        files = [
            file for file, run in chains for _ in range(run.sizes.get("replica", 1))
        ]
        labels += [(*point, k, file) for k, file in enumerate(files)]
        runs += [
            (file, run.drop_vars([*by, "file"], errors="ignore"))
            for file, run in chains
        ]
    if reserved_names := {*runs[0][1].dims, "replica", "file"} & set(by):
        raise ValueError(
            f"{reserved_names.pop()!r} cannot be a parameter, as it labels chains or "
            "samples"
        )
    chain_dim = "replica" if "replica" in runs[0][1].dims else None
    flat_coords = joined_coords(runs, steps, chain_dim, "runs of one campaign")
    table = pd.DataFrame(labels, columns=[*by, "replica", "file"])
    for name in by:  # A mixture of numbers and strings cannot be sorted.
        table[name] = (
            table[name].astype(str) if table[name].dtype == object else table[name]
        )
    flat_coords = flat_coords.drop_vars(["replica", "file"], errors="ignore").rename(
        replica=_FLAT_DIM
    )
    flat_coords = flat_coords.assign_coords(
        {k: (_FLAT_DIM, x.to_numpy()) for k, x in table.items()}
    )
    dims: Any = [*by, "replica"]
    grid = flat_coords.set_index({_FLAT_DIM: dims}).unstack(_FLAT_DIM).sortby(list(by))

    # A run's corner is the index of its first chain in each dimension of the grid.
    first_chains = np.cumsum(
        [0, *(run.sizes.get("replica", 1) for _, run in runs[:-1])]
    )
    grid_indices = {
        dim: grid.get_index(dim).get_indexer(table[dim])[first_chains] for dim in dims
    }
    corners = pd.DataFrame(grid_indices).to_dict("records")
    grid = with_samples(grid, [run for _, run in runs], corners, steps)
    grid.attrs = {
        k: v
        for k, v in grid.attrs.items()
        if all(np.array_equal(run.attrs.get(k, ()), v) for _, run in runs)
    }
    return grid.transpose(*dims, ...)
