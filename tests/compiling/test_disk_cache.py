import importlib
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest

from xautocorr.compiling import disk_cache

SOURCES = {
    "__init__": "",
    "constants": "import numpy as np\nA = 1\nB = 10\nTABLE = np.array([100])",
    "extension": """
from numba.extending import overload
def stub(x): ...
@overload(stub)
def _stub(x):
    return lambda x: x + 1000
""",
    "callee": """
from xautocorr.compiling.compiled import subroutine
from tiny import constants
from tiny.constants import A, TABLE
from tiny.extension import stub
@subroutine
def inner(x, more=20000):
    return stub(x) + A + constants.B + TABLE[0] + more + 300000
""",
    "caller": """
from xautocorr.compiling.compiled import compiled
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
    disk_cache._digest_at_import.cache_clear()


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
    return outer(0), bool(outer.dispatcher.stats.cache_hits)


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


def test_a_change_in_a_shared_folder_is_compiled(monkeypatch):
    assert all(folder.is_dir() for folder in disk_cache._SHARED_FOLDERS)
    (shared := Path("shared").resolve()).joinpath("traced").mkdir(parents=True)
    monkeypatch.setattr(disk_cache, "_SHARED_FOLDERS", (shared,))
    assert [run(), run()] == [(VALUE, False), (VALUE, True)]
    (shared / "traced/kernel.py").write_text("FIELDS = 9")
    assert run() == (VALUE, False)


def test_another_release_compiles_anew(monkeypatch):
    run()
    monkeypatch.setattr(disk_cache, "__version__", "99")
    assert run() == (VALUE, False)


def test_a_process_that_outlives_an_upgrade_leaves_the_new_cache_alone():
    old = imported()
    edit("callee", "300000", "400000")
    assert run() == (VALUE + 100000, False)
    files = sorted(cache_files())
    assert old(0) == VALUE
    assert sorted(cache_files()) == files
    assert run() == (VALUE + 100000, True)


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (numba.config, "CPU_NAME", "generic"),
        (numba.config, "CPU_FEATURES", ""),
        (disk_cache.llvm, "get_host_cpu_name", lambda: "generic"),
        (disk_cache.llvm, "get_host_cpu_features", disk_cache.llvm.FeatureMap),
    ],
)
def test_kinds_of_processor_share_no_file(monkeypatch, owner, name, value):
    run()
    before = {file: file.read_bytes() for file in cache_files()}
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, value)
        other = imported()
    assert (other(0), bool(other.dispatcher.stats.cache_hits)) == (VALUE, False)
    assert len(cache_files()) == 2 * len(before)
    assert {file: file.read_bytes() for file in before} == before
    assert run() == (VALUE, True)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda content: b"", id="empty"),
        pytest.param(lambda content: content[:-20], id="cut short"),
        pytest.param(lambda content: bytes(len(content)), id="zeros"),
    ],
)
def test_a_damaged_file_is_rebuilt(pattern, damage):
    run()
    (file,) = cache_files(pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert [run(), run()] == [(VALUE, False), (VALUE, True)]


def test_a_full_disk_costs_only_the_cache(monkeypatch):
    def full(*args):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.replace", full)
    assert run() == (VALUE, False)


def test_threads_make_the_first_call_together():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(imported(), [0] * 4)) == [VALUE] * 4
    assert run() == (VALUE, True)


def test_the_users_cache_folder_is_used_and_left_as_it_is(monkeypatch):
    folder = Path("cache").resolve()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder))
    Path("tiny/mine.py").write_text(
        "import numba\n@numba.njit(cache=True)\ndef own(): return 1"
    )
    assert run() == (VALUE, False)
    assert importlib.import_module("tiny.mine").own() == 1
    edit("constants", "A = 1", "A = 2")
    assert run() == (VALUE + 1, False)
    own = importlib.import_module("tiny.mine").own
    assert (own(), bool(own.stats.cache_hits)) == (1, True)
    assert (len(list(folder.rglob("*.nbc"))), cache_files()) == (2, [])


def test_without_a_writable_folder_each_process_compiles(monkeypatch):
    # Permissions do not stop root, but a file in the place of each folder does.
    (blocked := Path("tiny/__pycache__").resolve()).touch()
    for name in ("XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(name, str(blocked))
    assert [run(), run()] == [(VALUE, False)] * 2
