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
from xautocorr.readers.series.replicas import LABELS, joined_coords, with_samples

_FIELD = re.compile(r"\{([^\W\d]\w*)\}")
# All chains lie along this dimension until they are put on the grid of parameters.
_FLAT = "the chains of a campaign"


def matches(path: str) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each file that matches a pattern, with the values of its fields.

    The pattern L{L}/seed{seed}.csv has the fields L and seed. A plain path yields
    itself.
    """
    texts, names = _FIELD.split(os.path.normpath(path))[::2], _FIELD.findall(path)
    if not (names or "*" in path) or os.path.exists(path):
        yield path, {}
        return
    pieces = [[*map(re.escape, text.split("*"))] for text in texts]
    pattern, *rest = (r"[^/\\]*".join(piece) for piece in pieces)
    for k, (name, text) in enumerate(zip(names, rest, strict=True)):
        field = f"(?P={name})" if name in names[:k] else rf"(?P<{name}>[^/\\]+?)"
        pattern += field + text
    files = sorted(glob.glob("*".join(map(glob.escape, "*".join(texts).split("*")))))
    matched = [match for file in files if (match := re.fullmatch(pattern, file))]
    if not matched:
        raise FileNotFoundError(f"no file matches {path}")
    # Sort by length first, so that seed10 comes after seed9.
    for match in sorted(matched, key=lambda m: [(len(x), x) for x in m.groups()]):
        yield match.string, match.groupdict()


def require_known_fields(
    fields_of_files: Collection[Mapping[str, str]], by: Sequence[str]
) -> None:
    """Refuse a field that varies, unless it is in `by` or labels replicas or parts."""
    names = {name for fields in fields_of_files for name in fields} - {
        *LABELS,
        "part",
        *by,
    }
    if varied := [
        n for n in sorted(names) if len({x.get(n) for x in fields_of_files}) > 1
    ]:
        raise ValueError(
            f"the files differ in {listed(varied)}. For a parameter, pass "
            f"{option('by')}; if they are replicas, write * in its place"
        )


def parameters(
    path: str, fields: Mapping[str, str], nodes: Nodes, by: Sequence[str]
) -> tuple[Any, ...]:
    """Return a file's values of the parameters `by`.

    The fields of its path take precedence over its scalar variables and attributes.
    """
    known: dict[Hashable, Any] = {}
    for run in nodes.values():
        scalars = {k: x.values for k, x in run.variables.items() if x.ndim == 0}
        known = run.attrs | scalars | known
    known |= fields.items()
    if lacking := [name for name in by if np.size(known.get(name, ())) != 1]:
        raise ValueError(
            f"{path} has no parameter {lacking[0]!r} among its scalars and attributes "
            f"({listed([*map(str, known)]) or 'none'}). To take it from the path, "
            f"pass a pattern such as 'runs/{{{lacking[0]}}}/seed{{seed}}.csv'"
        )
    return tuple(_label(np.ravel(known[name])[0]) for name in by)


def _label(value: Any) -> Any:
    """Convert a parameter's value to an int, a float or a string, by way of its text.

    That makes 2.3 the same label as a string, in single and in double precision.
    """
    text = value.decode() if isinstance(value, bytes) else str(value)
    # Python's own rules would read 2_30 as 230, and a name such as "inf".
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

    `groups` maps each tuple of parameter values to its files and their runs.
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
    if taken := {*runs[0][1].dims, "replica", "file"} & set(by):
        raise ValueError(
            f"{taken.pop()!r} cannot be a parameter, as it labels chains or samples"
        )
    along = "replica" if "replica" in runs[0][1].dims else None
    flat = joined_coords(runs, steps, along, "runs of one campaign")
    table = pd.DataFrame(labels, columns=[*by, "replica", "file"])
    for name in by:  # Numbers and words do not sort together.
        table[name] = (
            table[name].astype(str) if table[name].dtype == object else table[name]
        )
    flat = flat.drop_vars(["replica", "file"], errors="ignore").rename(replica=_FLAT)
    flat = flat.assign_coords({k: (_FLAT, x.to_numpy()) for k, x in table.items()})
    dims: Any = [*by, "replica"]
    grid = flat.set_index({_FLAT: dims}).unstack(_FLAT).sortby(list(by))

    firsts = np.cumsum([0, *(run.sizes.get("replica", 1) for _, run in runs[:-1])])
    places = {dim: grid.get_index(dim).get_indexer(table[dim])[firsts] for dim in dims}
    corners = pd.DataFrame(places).to_dict("records")
    grid = with_samples(grid, [run for _, run in runs], corners, steps)
    grid.attrs = {
        k: v
        for k, v in grid.attrs.items()
        if all(np.array_equal(run.attrs.get(k, ()), v) for _, run in runs)
    }
    return grid.transpose(*dims, ...)
