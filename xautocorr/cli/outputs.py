"""Write results whole or not at all, and never in place of something else."""

import contextlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr
import zarr

import xautocorr
from xautocorr.plotting import pyplot
from xautocorr.plotting.overview import Overview
from xautocorr.states.stored import atomic

# This attribute marks a store as an earlier result, which may be replaced.
_VERSION_ATTR = "xautocorr_version"
# This attribute lists the folders of the result's groups and arrays. A store that has
# gained others since is not replaced.
_MEMBERS_ATTR = "xautocorr_members"
# This title in the metadata of an image marks it as a page from an earlier `plot`,
# which may be replaced.
_PAGE_TITLE = "xautocorr overview"
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
# A zarr store must not be given a name with one of these suffixes of other formats.
NON_ZARR_SUFFIXES = (".nc", ".h5", ".csv", ".json", *_FIGURE_SUFFIXES)


def store_path(output: str, inputs: Sequence[str]) -> Path:
    """Check that the place for a zarr store is free, or holds an earlier result."""
    target = apart_from(inputs, output)
    if target.suffix in NON_ZARR_SUFFIXES:
        raise ValueError(
            f"the result is a zarr store, so {output} would be misnamed; end the name "
            "in .zarr"
        )
    _require_replaceable(target)
    return target


def figure_path(output: str, inputs: Sequence[str]) -> Path:
    """Return the path for a figure, after checking it and that matplotlib loads."""
    target = apart_from(inputs, output)
    if target.suffix.lower() not in _FIGURE_SUFFIXES or target.is_dir():
        raise ValueError(
            f"the output must be a file that ends in one of {_FIGURE_SUFFIXES}"
        )
    pyplot().switch_backend("agg")
    return target


def write_store(result: xr.DataTree, target: Path) -> None:
    result.attrs[_VERSION_ATTR] = xautocorr.__version__
    with atomic.replacing(target) as new:
        require_distinct(result.to_dict(), new.parent)
        result.to_zarr(new, zarr_format=2, consolidated=False)
        members = sorted({_folder(name) for name in atomic.files(new)})
        zarr.open_group(new, mode="r+").attrs[_MEMBERS_ATTR] = members
        zarr.consolidate_metadata(new)
        _require_replaceable(target)  # Again, as computing may have taken hours.


def write_figure(result: xr.DataTree, target: Path, **options: Any) -> None:
    figure = xautocorr.plot(result, **options)
    with atomic.replacing(target) as new:
        figure.savefig(new, dpi=150)
    pyplot().close(figure)


def write_pages(overview: Overview, target: Path, inputs: Sequence[str]) -> None:
    """Write one PDF, or else a file for each page: figure.png, figure-2.png, …"""
    if target.suffix.lower() == ".pdf":
        from matplotlib.backends.backend_pdf import PdfPages

        with atomic.replacing(target) as new, PdfPages(new) as document:
            for figure in overview.pages():
                document.savefig(figure)
        return
    page_numbers = range(2, overview.n_pages + 1)
    later_paths = [
        target.with_stem(f"{target.stem}-{number}") for number in page_numbers
    ]
    for path in later_paths:
        figure_path(str(path), inputs)
        # The user did not name these files, so they may replace only earlier pages.
        if path.exists() and _PAGE_TITLE.encode() not in path.read_bytes()[:4096]:
            raise FileExistsError(
                f"will not overwrite {path}, which is no earlier page; move it away, "
                "or choose another output"
            )
    with contextlib.ExitStack() as stack:
        for path, figure in zip([target, *later_paths], overview.pages(), strict=True):
            new = stack.enter_context(atomic.replacing(path))
            figure.savefig(new, dpi=110, metadata={"Title": _PAGE_TITLE})
    if later_paths:
        range_end = f" to {later_paths[-1].name}" * (len(later_paths) > 1)
        click.echo(
            f"xautocorr: the figure goes on in {later_paths[0].name}{range_end}",
            err=True,
        )


def apart_from(inputs: Sequence[str], output: str) -> Path:
    """Return the output's resolved path, unless it contains or lies inside an input."""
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


def _require_replaceable(target: Path) -> None:
    contents = atomic.contents(target)
    if not contents and not target.is_file():
        return
    attrs = _attrs(atomic.current(target))
    if _VERSION_ATTR not in attrs:
        raise FileExistsError(
            f"will not overwrite {target}, which is not an earlier result; choose "
            "another output"
        )
    if not (members := set(attrs.get(_MEMBERS_ATTR) or ())):
        raise FileExistsError(
            f"will not overwrite {target}, an earlier result that does not list its "
            "parts; remove it, or choose another output"
        )
    for name in sorted(contents):
        if _folder(name) not in members or not atomic.is_zarr_file(name):
            raise FileExistsError(
                f"will not overwrite {target}: it holds {name}, which is no part of "
                "the earlier result; move that away, or choose another output"
            )


def require_distinct(nodes: Mapping[str, xr.Dataset], scratch: Path) -> None:
    """Refuse names that differ only in case, if the file system ignores case.

    `scratch` is an existing folder on that file system, on which this is tested.
    """
    if not scratch.with_name(scratch.name.swapcase()).exists():
        return
    spellings: dict[str, str] = {}
    for group, node in nodes.items():
        for path in (group, *(f"{group}/{name}" for name in node.variables)):
            if spellings.setdefault(path.casefold(), path) != path:
                raise ValueError(
                    f"this file system ignores case, so {spellings[path.casefold()]} "
                    f"and {path} cannot go into one store; analyse them apart"
                )


def _attrs(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / ".zattrs").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _folder(name: str) -> str:
    return name.rpartition("/")[0]
