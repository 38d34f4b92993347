"""Any run as a zarr archive, without holding its text in memory."""

import re
import tempfile
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray as xr
from dask.base import compute

from xautocorr.cli import outputs, pipeline
from xautocorr.readers.binary.stored_groups import NAME
from xautocorr.readers.binary.zarr_stores import ORDER
from xautocorr.readers.text.spooling import CHUNK_ROWS
from xautocorr.storage import atomic

# What some file system or zarr itself does not allow in the name of an array.
_UNFIT = re.compile(r'[/\\:*?"<>|\x00-\x1f]|^[._]{2}|^\.|[. ]$')


def convert(output: str, **inputs: Any) -> None:
    """The numbers of a text wait in a scratch file beside the output."""
    target = outputs.apart_from(inputs["paths"], output)
    _require_free(target)
    if target.suffix.lower() in outputs.OTHER_KINDS:
        raise ValueError(f"the archive is a zarr store, so {output} would be misnamed")
    with (
        atomic.replacing(target) as new,
        tempfile.TemporaryDirectory(dir=new.parent) as spool,
    ):
        run = pipeline.opened(**inputs, spool=Path(spool))
        nodes = {path: _storable(node, run.steps) for path, node in run.nodes.items()}
        outputs.require_distinct(nodes, new.parent)
        writes = [
            nodes[path].to_zarr(
                new,
                group=path,
                mode="a",
                zarr_format=2,
                consolidated=False,
                compute=False,
            )
            for path in sorted(nodes)
        ]
        with pipeline.progress("Writing"):
            compute(*writes)
        _require_free(target)  # Again, as reading may have taken hours.


def _require_free(target: Path) -> None:
    if target.is_file() or atomic.contents(target):
        raise FileExistsError(
            f"will not overwrite {target}; remove it, or name another"
        )


def _storable(node: xr.Dataset, steps: Hashable) -> xr.Dataset:
    """With names that a store allows, and chunks that are long along the steps."""
    node, taken, names = node.drop_encoding(), set(node.variables), {}
    for name, variable in node.variables.items():
        # A coordinate's name goes into a list that spaces separate.
        fit = _UNFIT.sub("_", str(name))
        fit = fit.replace(" ", "_") if name in node.coords else fit
        if fit != name and name not in node.dims:
            while fit in taken:
                fit += "_"
            taken.add(fit)
            names[name], variable.attrs[NAME] = fit, name
    node = node.rename_vars(names)
    node.attrs = {ORDER: list(node.data_vars)}
    rows = max(min(node.sizes[steps], CHUNK_ROWS), 1)
    for variable in node.variables.values():
        room, sides = max(CHUNK_ROWS // rows, 1), {steps: rows}
        for dim in (dim for dim in reversed(variable.dims) if dim != steps):
            sides[dim] = max(min(variable.sizes[dim], room), 1)
            room //= sides[dim]
        if steps in variable.dims:
            variable.encoding["chunks"] = tuple(sides[dim] for dim in variable.dims)
            if variable.chunks:
                variable.data = variable.data.rechunk(variable.encoding["chunks"])
    return node
