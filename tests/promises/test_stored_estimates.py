"""Estimates that were saved or pickled by each release still open, whole."""

import pickle
from pathlib import Path

import pytest
import xarray as xr

import xautocorr
from tests.promises.stored import estimates

FOLDERS = [file.parent for file in sorted(Path(__file__).parent.rglob("saved.est"))]


def unpickled(path):
    """xarray's own pickles are its own affair."""
    data = pickle.loads(path.read_bytes())
    return xr.Dataset(
        {k: (x.dims, data[k]) for k, x in estimates().items()}, estimates().coords
    )


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name)
@pytest.mark.parametrize(
    ("name", "load"),
    [("saved.est", xautocorr.load_estimates), ("data.pickle", unpickled)],
)
def test_they_are_still_correlated_with_those_of_today(folder, name, load):
    old, new = load(folder / name), estimates()
    assert old.coords.equals(new.coords)
    for key in new:
        error = new[key].autocorr.summary().std_error
        difference = (old[key] - new[key]).autocorr.summary()
        assert (abs(difference.value) + difference.std_error < 1e-6 * error).all()
