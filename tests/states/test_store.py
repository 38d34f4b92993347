import errno
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.promises.stored import whole_run
from tests.support import ar, assert_same_state
from xautocorr import State
from xautocorr.states.state import only_variable
from xautocorr.states.stored import atomic

VERSION_1 = Path(__file__).parent / "state-version-1.zarr"


@pytest.fixture
def saved(tmp_path):
    ar(0.5, 1000, 2).assign_coords(replica=[3, 4]).autocorr.state("step").save(
        tmp_path / "s"
    )
    return tmp_path / "s"


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_format_version_1_opens_whole():
    run, stored = whole_run(), State.load(VERSION_1)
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


def test_weighted_sums_of_format_version_2_open_whole():
    def state(stop, **options):
        x = whole_run().energy.isel(step=slice(stop))
        return x.autocorr.state("step", weights=1 + x.fillna(0) ** 2, **options)

    path = Path(__file__).with_name("weighted-version-2.zarr")
    for old in State.load(path), pickle.loads(path.with_suffix(".pickle").read_bytes()):
        assert_same_state(old, state(800))
        assert_same_state(state(1000, resume=old), state(1000))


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
    assert stored.xautocorr_format_version == 3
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
    (saved / ".zattrs").write_text(json.dumps(attrs | {"xautocorr_format_version": 4}))
    with pytest.raises(ValueError, match=r"version 4.*upgrade"):
        State.load(saved)
    with pytest.raises(FileExistsError, match="version 4"):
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


def labelled(coords):
    chains = ar(0.5, 100, 2).rename(replica="r")
    return coords(chains) if callable(coords) else chains.assign_coords(coords)


@pytest.mark.parametrize(
    "coords",
    [
        {"box size": ("r", [8, 16]), r"$\beta$": 0.5, "U/t": 4, ".x": 1, 7: 2},
        {"T": 1.0, "t": 2.0, "state_header": 3, "state_level": ("r", [True, False])},
        {
            "age": ("r", [1, 2], {"units": "sweeps since quench"}),
            "day": ((), 3, {"units": "days since 2000-01-01", "calendar": "noleap"}),
            "wait": ((), 3, {"units": "seconds"}),
            "raw": ("r", [0, 2], {"scale_factor": 0.5, "_FillValue": 0}),
            "lag": ("r", pd.to_timedelta([1, 2], "ms")),
        },
        {"r": pd.CategoricalIndex(["b", "a"], ["b", "c", "a"], ordered=True)},
        {"r": pd.date_range("2020", periods=2, tz="Europe/Zurich")},
        lambda x: x.assign_coords(r=[1, 2]).rename(r="U/t"),
        lambda x: x.expand_dims(L=["s", "l"]).stack(point=["L", "r"]),
    ],
)
def test_awkward_labels_come_back(tmp_path, coords):
    state = labelled(coords).autocorr.state("step")
    state.save(tmp_path / "s")
    xr.testing.assert_identical(State.load(tmp_path / "s").binning(), state.binning())
    assert "state_levels" in xr.open_datatree(tmp_path / "s", engine="zarr")
    assert_distinct_without_case(tmp_path / "s")


def assert_distinct_without_case(folder):
    names = [str(file).casefold() for file in folder.rglob("*")]
    assert len(set(names)) == len(names)


def test_names_that_differ_in_case_get_folders_of_their_own(tmp_path):
    run = xr.Dataset({"E": ar(0.5, 100), "e": ar(0.5, 100, seed=1)})
    state = xr.DataTree.from_dict({"a": run, "A": -run}).autocorr.state("step")
    state.save(tmp_path / "s")
    xr.testing.assert_identical(State.load(tmp_path / "s").binning(), state.binning())
    assert_distinct_without_case(tmp_path / "s")


@pytest.mark.parametrize(
    "coords",
    [
        {"r": [object(), object()]},
        {"r": pd.interval_range(0, 2)},
        {"r": ("r", [1, 2], {"note": object()})},
    ],
)
def test_unfit_labels_are_refused_before_any_work(saved, coords):
    def read(block):
        raise AssertionError("a sample was read")

    before, chains = contents(saved.parent), labelled(coords).chunk()
    lazy = chains.copy(data=chains.data.map_blocks(read, meta=chains.data._meta))
    with pytest.raises(ValueError, match=r"cannot save the coordinates.*'r'"):
        lazy.autocorr.state("step").save(saved)
    assert contents(saved.parent) == before


def test_a_full_disk_leaves_the_old_state(saved, monkeypatch):
    def fsync(descriptor):
        raise OSError(code, os.strerror(code))

    before, new = contents(saved.parent), ar(0.5, 10).autocorr.state()
    monkeypatch.setattr(os, "fsync", fsync)
    code = errno.ENOSPC
    with pytest.raises(OSError, match="No space"):
        new.save(saved)
    assert contents(saved.parent) == before
    code = errno.EINVAL  # The file system has no fsync.
    new.save(saved)
    assert State.load(saved).stop == 10


def test_a_file_manager_does_not_block_saving(saved):
    for name in (".DS_Store", "replica/._0"):
        (saved / name).write_text("icons")
    ar(0.5, 10).autocorr.state().save(saved)
    assert State.load(saved).stop == 10


def test_an_interrupt_without_an_exchange_leaves_a_plain_store(saved, monkeypatch):
    def interrupt(*args):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(atomic, "_exchange", lambda a, b: False)
    monkeypatch.setattr(shutil, "copytree", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ar(0.5, 10).autocorr.state().save(saved)
    assert xr.open_zarr(saved).state_levels[0, 0, 0] == State.load(saved).stop == 10


# Saves two states in turn, with and without an exchange, until its input is closed.
SAVING = """
import itertools, select, sys
from xautocorr import State
from xautocorr.states.stored import atomic

folder, exchange = sys.argv[1], atomic._exchange
states = [State.load(f"{folder}/{n}") for n in (0, 1)]
print(flush=True)
for n in itertools.count():
    atomic._exchange = exchange if n % 4 < 2 else lambda a, b: False
    states[n % 2].save(f"{folder}/s")
    if select.select([sys.stdin], [], [], 0)[0]:
        break
"""


@pytest.mark.skipif(os.name == "nt", reason="needs select on a pipe")
def test_loads_beside_a_saving_process_are_never_mixed(tmp_path):
    # Of one shape, so that a mixture would decode.
    states = [ar(0.5, 1000 + n, seed=n).autocorr.state() for n in (0, 1)]
    expected = {state.stop: only_variable(state)[1].levels for state in states}
    for name, state in zip("01s", [*states, states[0]], strict=True):
        state.save(tmp_path / name)
    command, seen = [sys.executable, "-c", SAVING, tmp_path], set()
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE) as saver:
        saver.stdout.readline()
        for _ in range(300):
            _, piece = only_variable(State.load(tmp_path / "s"))
            np.testing.assert_array_equal(piece.levels, expected[piece.stop])
            seen.add(piece.stop)
    assert (saver.returncode, seen) == (0, {1000, 1001})


# Saves a state again and again, in forked children. The n-th of them kills itself just
# before its n-th change to the file system, until one gets through.
KILLED_SAVES = """
import itertools, os, shutil, signal, sys
from xautocorr import State
from xautocorr.states.stored import atomic

old, new, folder, exchange = sys.argv[1:]
state = State.load(new)
CHANGES = {"os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.link", "ctypes.dlopen"}
for n in itertools.count():
    shutil.copytree(old, f"{folder}/{n}/s")
    if os.fork() == 0:
        seen = itertools.count()
        def hook(event, args):
            if event in CHANGES and next(seen) == n:
                os.kill(os.getpid(), signal.SIGKILL)
        if exchange == "True":
            sys.addaudithook(hook)
        else:  # Up to the exchange that fails, both ways are the same.
            atomic._exchange = lambda a, b: sys.addaudithook(hook)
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
    assert all((folder / "s").is_dir() for folder in folders)
    stops = [State.load(folder / "s").stop for folder in folders]
    assert len(stops) > 10
    assert stops == sorted(stops)
    assert set(stops) == {1000, 2000}
    for folder in folders[stops.index(2000) - 2 :][:4]:
        new.save(folder / "s")
        assert State.load(folder / "s").stop == 2000
    shutil.rmtree(tmp_path / "kills")
