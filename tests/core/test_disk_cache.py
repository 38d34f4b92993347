import importlib
import pkgutil
import sys
from pathlib import Path

import numba
import pytest

from xautocorr.core.disk_cache import fingerprint

SOURCES = {
    "__init__": "",
    "constants": "import numpy as np\nA = 1\nB = 10\nTABLE = np.array([100])\nIDLE = 5",
    "extension": """
from numba.extending import overload
def stub(x): ...
@overload(stub)
def _stub(x):
    return lambda x: x + 1000
""",
    "callee": """
from xautocorr.core.compiled import subroutine
from tiny import constants
from tiny.constants import A, TABLE
from tiny.extension import stub
@subroutine
def inner(x, more=20000):
    return stub(x) + A + constants.B + TABLE[0] + more + 300000
def plain():
    return "idle"
""",
    "caller": """
from xautocorr.core.compiled import compiled
from tiny import callee
@compiled
def outer(x):
    return callee.inner(x)
""",
}
VALUE = 321111


def forget():
    for name in [name for name in sys.modules if name.split(".")[0] == "tiny"]:
        del sys.modules[name]


@pytest.fixture(autouse=True)
def _tiny_package(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    Path("tiny").mkdir()
    for name, source in SOURCES.items():
        Path(f"tiny/{name}.py").write_text(source)
    yield
    forget()


def imported():
    """The function as a new process would find it."""
    forget()
    importlib.invalidate_caches()
    return importlib.import_module("tiny.caller").outer


def run():
    """The value, and whether the code came from the cache."""
    outer = imported()
    return outer(0), bool(outer.stats.cache_hits)


def edit(name, old, new):
    Path(f"tiny/{name}.py").write_text(SOURCES[name].replace(old, new))


def cache_files(pattern="*"):
    return list(Path("tiny/__pycache__").glob(pattern))


@pytest.mark.parametrize(
    ("name", "old", "new", "change"),
    [
        ("callee", "300000", "400000", 100000),
        ("callee", "20000", "30000", 10000),
        ("extension", "1000", "2000", 1000),
        ("constants", "[100]", "[200]", 100),
        ("constants", "B = 10", "B = 20", 10),
        ("constants", "A = 1", "A = 2", 1),
    ],
)
def test_a_change_in_another_file_is_compiled(name, old, new, change):
    assert run() == (VALUE, False)
    n_files = len(cache_files())
    edit(name, old, new)
    assert run() == (VALUE + change, False)
    assert run() == (VALUE + change, True)
    assert len(cache_files()) == n_files


def test_other_edits_keep_the_cache():
    run()
    edit("constants", "IDLE = 5", "IDLE = 6")
    edit("callee", "idle", "busy")
    assert run() == (VALUE, True)


def test_a_process_that_outlives_an_upgrade_leaves_no_old_code():
    old = imported()
    edit("callee", "300000", "400000")
    assert old(0) == VALUE
    assert run() == (VALUE + 100000, False)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", "*.sha256"])
def test_a_damaged_file_is_rebuilt(pattern):
    run()
    for damage in (lambda _: b"", lambda b: b[:-20] + bytes([b[-20] ^ 1]) + b[-19:]):
        (file,) = cache_files(pattern)
        file.write_bytes(damage(file.read_bytes()))
        assert run() == (VALUE, False)
        assert run() == (VALUE, True)


def test_a_full_disk_costs_only_the_cache(monkeypatch):
    def full(*args):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.replace", full)
    assert run() == (VALUE, False)


def test_the_key_of_the_kernel_covers_its_extensions(monkeypatch):
    from xautocorr.core.traced import kernel, lanes

    entries = [
        f for f in vars(kernel).values() if "compile" in getattr(f, "__dict__", ())
    ]
    entries = [f for f in entries if numba.extending.is_jitted(f)]
    before = [fingerprint(f) for f in entries]
    monkeypatch.setattr(lanes, "LANES", 4)
    assert [fingerprint(f) for f in entries] != before


@pytest.mark.parametrize(
    ("entry", "module", "name"),
    [
        ("traced.screening.run_each", "traced.scoring", "MARGIN"),
        ("traced.screening.run_each", "traced.scoring", "NODES_PER_OCTAVE"),
        ("traced.screening.run_each", "traced.tracing", "_COMPARISONS"),
        ("traced.nnls._solve_each", "traced.nnls", "_ROUNDING"),
        ("traced.kernel._accumulate", "traced.streaks", "_HELD"),
    ],
)
def test_the_key_covers_what_is_traced(monkeypatch, entry, module, name):
    function = pkgutil.resolve_name(f"xautocorr.core.{entry}")
    before = fingerprint(function)
    monkeypatch.setattr(f"xautocorr.core.{module}.{name}", 0)
    assert fingerprint(function) != before


def test_without_a_writable_folder_each_process_compiles(monkeypatch):
    # Permissions do not stop root, but a file in the place of each folder does.
    (blocked := Path("tiny/__pycache__").resolve()).touch()
    for name in ("XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(name, str(blocked))
    assert [run(), run()] == [(VALUE, False)] * 2
