"""Results on disk: whole or not at all, and never in place of something else."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

import xautocorr
from xautocorr.labels.states.atomic import replacing
from xautocorr.plotting import pyplot

# The attribute by which an earlier result is known, and so may be replaced.
_WRITER = "xautocorr_version"
_FIGURES = (".png", ".pdf", ".svg")


def store_path(output: str, inputs: Sequence[str]) -> Path:
    """Check that the place for a zarr store is free, or holds an earlier result."""
    target = _apart_from(inputs, output)
    if target.suffix in (".nc", ".h5", ".csv", ".json", *_FIGURES):
        raise ValueError(f"the result is a zarr store, so {output} would be misnamed")
    if target.exists() and not _is_result(target):
        raise FileExistsError(
            f"will not overwrite {output}, which is not an earlier result"
        )
    return target


def figure_path(output: str, inputs: Sequence[str]) -> Path:
    """Check the place for a figure, and that one can be drawn."""
    target = _apart_from(inputs, output)
    if target.suffix.lower() not in _FIGURES or target.is_dir():
        raise ValueError(f"the output must be a file that ends in one of {_FIGURES}")
    pyplot().switch_backend("agg")
    return target


def write_store(result: xr.DataTree, target: Path) -> None:
    result.attrs[_WRITER] = xautocorr.__version__
    with replacing(target) as new:
        result.to_zarr(new, zarr_format=2)


def write_figure(result: xr.DataTree, target: Path, **options: Any) -> None:
    figure = xautocorr.plot(result, **options)
    with replacing(target) as new:
        figure.savefig(new, dpi=150)
    pyplot().close(figure)


def _apart_from(inputs: Sequence[str], output: str) -> Path:
    if "://" in output:
        raise ValueError(f"the output must be a local path, not {output}")
    target = Path(output).resolve()
    for path in inputs:
        source = Path(path.removeprefix("file://")).resolve()
        if target.is_relative_to(source) or source.is_relative_to(target):
            raise ValueError(
                f"the output {output} would overwrite or change the input {path}"
            )
    return target


def _is_result(target: Path) -> bool:
    try:
        return _WRITER in json.loads((target / ".zattrs").read_bytes())
    except (OSError, ValueError):
        return target.is_dir() and not any(target.iterdir())
