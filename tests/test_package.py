import ast
import subprocess
import sys
from pathlib import Path

import pytest

import xautocorr

PACKAGE = Path(xautocorr.__file__).parent


def imported(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("layer", "own", "foreign"),
    [
        ("core", {"core"}, {"dask", "xarray", "zarr", "pandas"}),
        ("graph", {"core", "graph"}, {"xarray", "zarr", "pandas"}),
        ("labels", {"core", "graph", "labels"}, {"matplotlib", "click", "rich"}),
    ],
)
def test_imports_point_down(layer, own, foreign):
    names = [n.split(".") for f in (PACKAGE / layer).glob("*.py") for n in imported(f)]
    assert {name[1] for name in names if name[0] == "xautocorr"} <= own
    assert not {name[0] for name in names} & foreign


def test_importing_loads_no_compiler():
    program = "import sys, xautocorr; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "xautocorr.accessor" in loaded
    assert not {"numba", "matplotlib", "zarr"} & set(loaded)


@pytest.mark.parametrize("name", xautocorr.__all__)
def test_every_export_is_documented(name):
    assert getattr(xautocorr, name).__doc__
    manual = Path(__file__).parents[1] / "docs/api.md"
    assert name in manual.read_text(encoding="utf-8")
