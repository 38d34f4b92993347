"""What a release stored or pickled opens whole, and goes on."""

import copy
import pickle
import pickletools
from pathlib import Path

import pytest
import xarray as xr

from tests.promises.stored import COVERED, LENGTH, STATES, feed, state, whole_run
from tests.support import assert_same_state
from xautocorr import Accumulator, State, Status

RELEASES = sorted(Path(__file__).with_name("fixtures").iterdir())
STORES = [path for release in RELEASES for path in sorted(release.glob("*.zarr"))]
# Format version 1 lacks the sums that bridge gaps.
GAPPED = Path(__file__).with_name("fixtures") / "0.3.0/gapped.zarr"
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


@pytest.mark.parametrize(
    "path",
    [path for path in STORES if path != GAPPED],
    ids=lambda p: f"{p.parent.name}-{p.stem}",
)
@pytest.mark.parametrize("load", [State.load, unpickled])
def test_a_state_opens_and_resumes(path, load):
    old, name = load(path), path.stem
    assert_same_states(old, state(name, COVERED))
    assert_same_states(state(name, LENGTH, resume=old), state(name, LENGTH))


@pytest.mark.parametrize("load", [State.load, unpickled])
def test_an_old_state_with_gaps_still_leaves_out_the_bins_that_hold_them(load):
    old = load(GAPPED)
    assert old.binning().n_bins[0, :4].values.tolist() == [792, 392, 192, 92]
    # Chains with gaps are read anew, and so get the sums that bridge them.
    resumed = state("gapped", LENGTH, resume=old).summary()
    xr.testing.assert_allclose(resumed, state("gapped", LENGTH).summary())
    assert (resumed.status & Status.GAPS).all()


@pytest.mark.parametrize("release", RELEASES[:3], ids=lambda path: path.name)
@pytest.mark.parametrize("load", [State.load, unpickled])
def test_a_state_of_format_1_says_that_it_has_no_bins(release, load):
    old = load(release / "dataset.zarr")
    for stored in (old, state("dataset", LENGTH, resume=old)):
        with pytest.raises(ValueError, match="no bins"):
            stored.estimate()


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
