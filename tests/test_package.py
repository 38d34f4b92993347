import ast
import collections
import subprocess
import sys
from pathlib import Path

import pytest

import xautocorr

PACKAGE = Path(xautocorr.__file__).parent

# From the bottom up. A folder may import only those before it.
FOLDERS = [
    *("compiling", "log_binning", "spectra", "checks", "engine", "inputs", "results"),
    *("states", "joint", "ranks", "estimates", "solvers", "mbar", "verdicts"),
    *("analysis", "models", "readers", "plotting", "cli"),
]
# The lowest folder that may import each library.
LOWEST_USER = {"dask": "engine", "xarray": "inputs", "pandas": "inputs"}
LOWEST_USER |= {
    "zarr": "states",
    "matplotlib": "plotting",
    "click": "cli",
    "rich": "readers",
}


def imported(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_folder_has_its_place():
    assert {file.parent.name for file in PACKAGE.glob("*/*.py")} == set(FOLDERS)


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_point_down(folder):
    above = FOLDERS[FOLDERS.index(folder) + 1 :]
    for file in (PACKAGE / folder).rglob("*.py"):
        for name in imported(file):
            library, part, *_ = [*name.split("."), ""]
            needs = part if library == "xautocorr" else LOWEST_USER.get(library)
            assert needs not in above, (file, name)


def test_only_traced_code_has_pointers():
    for file in PACKAGE.rglob("*.py"):
        names = {name.partition("compiling.tracing.")[2] for name in imported(file)}
        assert file.parent.name == "traced" or names <= {"", "LANES"}, file


def test_folders_are_small_and_file_names_unique():
    files = [file for file in PACKAGE.rglob("*.py") if file.name != "__init__.py"]
    names = collections.Counter(file.name for file in files)
    assert [name for name, count in names.items() if count > 1] == []
    assert max(collections.Counter(file.parent for file in files).values()) <= 13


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
