import gc
import shutil
import subprocess
from pathlib import Path

import dask
import pytest
from hypothesis import settings

# The first example of a test may have to wait for the compiler.
settings.register_profile("default", deadline=None, derandomize=True)
settings.load_profile("default")

DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_collection_finish():
    """Spare the garbage collector the imported modules, which saves a few percent."""
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    """The folder of other codes' output, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("the public simulation output in ../shared/data is absent")
    return DATA


@pytest.fixture(scope="session")
def lammps():
    """Runs an input script in a folder, where it leaves log.lammps."""
    if (program := shutil.which("lmp")) is None:
        pytest.skip(
            "there is no lmp on PATH; `make lammps` installs it for `make test`"
        )

    def run(script, folder="."):
        command = [program, "-screen", "none"]
        subprocess.run(command, input=script, text=True, cwd=folder, check=True)

    return run


@pytest.fixture
def no_compute():
    """Fail the test if it computes a dask array."""

    def refuse(*args, **kwargs):
        pytest.fail("a dask array was computed")

    with dask.config.set(scheduler=refuse):
        yield


@pytest.fixture(params=["eager", "dask"])
def through(request):
    """Leaves data in memory, or cuts it into uneven dask chunks along the steps."""

    def prepare(data):
        if request.param == "eager":
            return data
        return data.chunk({"step": data.sizes["step"] // 3 + 1})

    return prepare


@pytest.fixture(autouse=True)
def no_wait_for_appends(monkeypatch):
    """Most tests open an archive that they have just finished."""
    monkeypatch.setattr("xautocorr.readers.binary.zarr_stores.APPEND_SECONDS", 0)
