"""What a release stored or pickled opens whole, and goes on."""

import copy
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

from tests.promises.lazy_states import lazy_states
from tests.promises.stored import COVERED, LENGTH, STATES, feed, state, whole_run
from tests.support import assert_same, assert_same_state
from xautocorr import Accumulator, State

ROOT = Path(__file__).parents[2]
RELEASES = sorted(Path(__file__).with_name("fixtures").iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def assert_same_states(actual, expected):
    assert repr(actual) == repr(expected)
    names = [line.split()[0] for line in repr(expected).splitlines()[1:]]
    for name in names:
        assert_same_state(actual[name], expected[name])
        ours, theirs = actual[name].summary(), expected[name].summary()
        assert (ours.attrs, ours.average.attrs) == (theirs.attrs, theirs.average.attrs)


def unpickled(path):
    return pickle.loads(path.with_suffix(".pickle").read_bytes())


@each_release
@pytest.mark.parametrize("name", STATES)
@pytest.mark.parametrize("load", [State.load, unpickled])
def test_a_state_opens_and_resumes(release, name, load):
    old = load(release / f"{name}.zarr")
    assert_same_states(old, state(name, COVERED))
    assert_same_states(state(name, LENGTH, resume=old), state(name, LENGTH))


@each_release
@pytest.mark.parametrize("load", [State.load, unpickled])
def test_a_state_merges_and_is_saved_again(release, load, tmp_path):
    old = load(release / "array.zarr")
    rest = STATES["array"][0](whole_run().isel(step=slice(COVERED, None)))
    old.merge(rest.autocorr.state("step", offset=old.stop)).save(tmp_path / "new")
    assert_same_states(State.load(tmp_path / "new"), state("array", LENGTH))


@each_release
def test_plain_xarray_opens_a_stored_state(release):
    tree = xr.open_datatree(release / "dataset.zarr")
    assert tree["energy/state_levels"].sel(replica="a")[0, 0, 0] == COVERED - 10


@each_release
@pytest.mark.parametrize(
    ("name", "covered"), [("empty", 0), ("floats", COVERED), ("labelled", COVERED)]
)
def test_an_accumulator_goes_on(release, name, covered):
    old = feed(unpickled(release / name), name, covered, LENGTH)
    expected = feed(Accumulator(name="energy"), name, 0, LENGTH)
    assert_same_states(old.state(), expected.state())


@pytest.mark.parametrize("copier", [copy.copy, lambda x: pickle.loads(pickle.dumps(x))])
def test_new_pickles_name_no_module_that_may_move(copier):
    accumulator = feed(Accumulator(name="energy"), "labelled", 0, COVERED)
    for value in (accumulator, state("tree", COVERED)):
        words = {word for _, word, _ in pickletools.genops(pickle.dumps(value))}
        modules = {w for w in words if str(w).startswith("xautocorr.")}
        assert modules == {"xautocorr.unpickling"}
    assert_same_states(copier(accumulator).state(), accumulator.state())
    assert_same_states(copier(value), value)


class Counting(Accumulator):
    n_sweeps = 0


def test_a_subclass_is_copied_with_its_own_attributes():
    own = feed(Counting(), "floats", 0, COVERED)
    own.n_sweeps = 7
    twin = copy.deepcopy(own)
    assert (type(twin), twin.n_sweeps, twin.state().stop) == (Counting, 7, COVERED)


@pytest.mark.parametrize("commit", ["c3f6d05", "60b7fe6"])
def test_a_lazy_state_still_computes(commit, tmp_path):
    """Its pickle holds dask's classes too, so it is written anew, by the old code."""
    archive = subprocess.run(
        ["git", "archive", commit, "xautocorr"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip("this checkout lacks the history")
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=tmp_path, check=True)
    program = ROOT / "tests/promises/lazy_states.py"
    subprocess.run(
        [sys.executable, "-c", program.read_text()], cwd=tmp_path, check=True
    )
    old = pickle.loads((tmp_path / "lazy.pickle").read_bytes())
    assert b"xautocorr.graph.reduction" in (tmp_path / "lazy.pickle").read_bytes()
    for theirs, ours in zip(old, lazy_states(), strict=True):
        assert_same(theirs.summary(), ours.summary())
