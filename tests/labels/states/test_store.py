import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support import ar, assert_same_state
from xautocorr import State

VERSION_1 = Path(__file__).parent / "state-version-1.zarr"


def version_1_run():
    """What the stored fixture was made from, with no random generator to change."""
    step = np.arange(1000)
    wave = np.sin(step**2.0 % 997 + np.arange(2)[:, None]).cumsum(axis=1) / 10
    wave[1, 700:] = np.nan
    return xr.Dataset(
        {
            "energy": (("replica", "step"), wave, {"units": "eV"}),
            "phase": ("step", np.exp(1j * wave[0])),
        },
        {"replica": ["a", "b"], "step": 10 * step},
    )


@pytest.fixture
def saved(tmp_path):
    ar(0.5, 1000, 2).assign_coords(replica=[3, 4]).autocorr.state("step").save(
        tmp_path / "s"
    )
    return tmp_path / "s"


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_format_version_1_opens_whole():
    run, stored = version_1_run(), State.load(VERSION_1)
    options = {"replica_dim": "replica", "discard": 10}
    for state, stop in [
        (stored, 800),
        (run.autocorr.state("step", resume=stored), 1000),
    ]:
        expected = run.isel(step=slice(stop)).autocorr.state("step", **options)
        for name in run:
            assert_same_state(state[name], expected[name])
    assert stored["energy"].summary().average.units == "eV"
    assert stored["energy"].summary().sample_spacing == 10


def test_labels_and_options_survive(tmp_path, through):
    coords = {
        "replica": ["a", "b"],
        "day": ("replica", pd.date_range("2020", periods=2)),
        "beta": ((), 0.5, {"units": "1/eV"}),
    }
    x = ar(0.5, 1000, 2).assign_coords(coords).assign_attrs(units="eV")
    run = through(xr.Dataset({"z": x * 1j, "dH/dl": x, 5: x}))
    tree = xr.DataTree.from_dict({"/": run[["z"]], "a/b": run[["z"]]})
    for data in (run, tree, run.z.rename(None)):
        for options in ({}, {"replica_dim": "replica", "discard": 7, "skipna": False}):
            state = data.autocorr.state("step", offset=2**40, **options)
            state.save(tmp_path / "s")
            xr.testing.assert_identical(
                State.load(tmp_path / "s").spectrum(), state.spectrum().compute()
            )
    assert os.listdir(tmp_path) == ["s"]


def test_plain_xarray_opens_it(saved):
    stored = xr.open_zarr(saved)
    assert stored.xautocorr_format_version == 1
    bins = stored.state_levels.fields.split().index("bins")
    np.testing.assert_array_equal(
        stored.state_levels.sel(replica=4)[0, :3, bins], [1000, 500, 250]
    )


@pytest.mark.parametrize(
    "damage", [Path.unlink, lambda f: f.write_bytes(f.read_bytes()[:-3])]
)
def test_any_damaged_file_is_reported(saved, damage):
    for file, content in contents(saved).items():
        if file.name != ".zmetadata":  # Only other readers use it.
            damage(file)
            with pytest.raises(ValueError, match="damaged"):
                State.load(saved)
            file.write_bytes(content)


def test_a_newer_store_is_neither_read_nor_overwritten(saved):
    state = State.load(saved)
    attrs = json.loads((saved / ".zattrs").read_text())
    (saved / ".zattrs").write_text(json.dumps(attrs | {"xautocorr_format_version": 2}))
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        State.load(saved)
    with pytest.raises(FileExistsError, match="version 2"):
        state.save(saved)


def test_only_a_state_is_overwritten(saved, tmp_path):
    state = State.load(saved)
    ar(0.5, 10).to_zarr(tmp_path / "run.zarr", consolidated=False)
    (tmp_path / "notes.txt").write_text("mine")
    (saved / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    for name in ("run.zarr", "notes.txt", "s", "."):
        with pytest.raises(FileExistsError):
            state.save(tmp_path / name)
    assert contents(tmp_path) == before
    with pytest.raises(ValueError, match="not an xautocorr state"):
        State.load(tmp_path / "run.zarr")
    with pytest.raises(FileNotFoundError):
        State.load(tmp_path / "absent")


def test_a_failed_save_leaves_the_old_state(saved):
    before = contents(saved.parent)
    unfit = ar(0.5, 10, 2).assign_coords(replica=[object(), object()])
    with pytest.raises((ValueError, TypeError)):
        unfit.autocorr.state("step").save(saved)
    assert contents(saved.parent) == before


# Saves a state again and again, in forked children. The n-th of them kills itself just
# before its n-th change to the file system, until one gets through.
KILLED_SAVES = """
import itertools, os, shutil, signal, sys
from xautocorr import State
from xautocorr.labels.states import atomic

old, new, folder, exchange = sys.argv[1:]
if exchange == "False":
    atomic._exchange = lambda a, b: False
state = State.load(new)
CHANGES = {"os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.link", "ctypes.dlopen"}
for n in itertools.count():
    shutil.copytree(old, f"{folder}/{n}/s")
    if os.fork() == 0:
        seen = itertools.count()
        def hook(event, args):
            if event in CHANGES and next(seen) == n:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(hook)
        state.save(f"{folder}/{n}/s")
        os._exit(0)
    if os.waitstatus_to_exitcode(os.wait()[1]) != -signal.SIGKILL:
        break
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs fork and SIGKILL")
@pytest.mark.parametrize("exchange", [True, False])
def test_a_killed_save_leaves_the_old_state_or_the_new(saved, tmp_path, exchange):
    new = ar(0.5, 2000).autocorr.state()
    new.save(tmp_path / "new")
    arguments = [saved, tmp_path / "new", tmp_path / "kills", str(exchange)]
    subprocess.run(
        [sys.executable, "-c", KILLED_SAVES, *arguments], check=True, timeout=300
    )
    folders = sorted(
        (tmp_path / "kills").iterdir(), key=lambda folder: int(folder.name)
    )
    stops = [State.load(folder / "s").stop for folder in folders]
    assert len(stops) > 10
    assert stops == sorted(stops)
    assert set(stops) == {1000, 2000}
    for folder in folders[stops.index(2000) - 2 :][:4]:
        new.save(folder / "s")
        assert State.load(folder / "s").stop == 2000
    shutil.rmtree(tmp_path / "kills")
