"""An array that remembers its archives has the values and results of a plain one."""

import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import assert_same, assert_same_state
from xautocorr.engine import patches, patchwork

SHAPE = 2, 3, 2, 900
LENGTHS = {(0, 0): 900, (0, 2): 130, (1, 0): 1, (1, 1): 555}


def arrays(dtype=float):
    """The same runs of two series each, as a patchwork and padded with NaN."""
    random, padded, pieces = np.random.default_rng(0), np.full(SHAPE, np.nan), []
    for corner, length in LENGTHS.items():
        samples = (20 * random.normal(size=(2, length))).astype(dtype)
        padded[corner][:, :length] = samples
        stored = patchwork.of_stored(samples, (1, 7 + length // 5), -1)
        pieces += patchwork.placed(stored, (*corner, 0, 0), float)
    return patchwork.of_patches(pieces, SHAPE, float, (1, 1, 2, 400)), padded


def from_patches(array):
    whole = np.full(array.shape, np.nan, array.dtype)
    for patch in patchwork.patches_of(array):
        (whole[patchwork.as_slices(patch.box)],) = patches.read(
            [patch.recipe], patch.shape
        )
    return whole


@st.composite
def keys(draw):
    def entry(size):
        ends = st.none() | st.integers(-size, size)
        strides = st.sampled_from([None, 1, 2, 7])
        return st.integers(-size, size - 1) | st.builds(slice, ends, ends, strides)

    key = [draw(entry(size)) for size in SHAPE]
    key.insert(draw(st.integers(0, 4)), None)
    return tuple(key)


@settings(max_examples=60)
@given(keys(), st.randoms())
def test_slices_and_transposes_keep_the_patches(key, random):
    lazy, padded = arrays()
    order = random.sample(range(padded[key].ndim), padded[key].ndim)
    ours, expected = (abs(x)[key].transpose(order) for x in (lazy, padded))
    np.testing.assert_array_equal(from_patches(ours), expected)
    np.testing.assert_array_equal(ours.compute(), expected)


SIZES = np.array([2.0, 3.0]).reshape(2, 1, 1, 1)
KEEPING = {
    "a power": lambda x: x**4,
    "reflected": lambda x: 1 / (0.5 - x),
    "two arrays": lambda x: x * np.cos(x) - -x,
    "a parameter": lambda x: SIZES * x / SIZES**2,
    "broadcast": lambda x: x * x[:, :, :1],
    "a new axis": lambda x: x[None] * np.arange(1.0, 4).reshape(3, 1, 1, 1, 1),
    "complex": lambda x: np.exp(1j * x),
    "single precision": lambda x: x.astype(np.float32).copy(),
}
LOSING = {
    "a comparison": lambda x: x > 0,
    "filled": lambda x: np.fmax(x, 0),
    "the power 0": lambda x: x**0,
    "backwards": lambda x: x[..., ::-1],
    "other runs": lambda x: x[:1] + x[1:],
    "a plain array": lambda x: da.ones(SHAPE, chunks=300) * x,
    "a list": lambda x: x[:, [2, 0]],
}


@pytest.mark.parametrize("dtype", [float, np.int8])
@pytest.mark.parametrize("name", KEEPING | LOSING)
def test_an_operation_keeps_the_patches_only_if_they_are_right(name, dtype):
    ours, expected = map((KEEPING | LOSING)[name], arrays(dtype))
    np.testing.assert_allclose(ours.compute(), expected)
    if name in KEEPING:
        np.testing.assert_allclose(from_patches(ours), expected)
    else:
        assert patchwork.patches_of(ours) is None


def test_an_assignment_or_a_pickle_leaves_a_plain_array():
    lazy, padded = arrays()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(lazy)), padded)
    lazy[0, 1] = 1.0
    assert patchwork.patches_of(lazy) is None


def test_an_operand_counts_as_it_was_when_it_was_used():
    (lazy, padded), factor = arrays(), SIZES.copy()
    product = lazy * factor
    factor[:] = 0
    np.testing.assert_array_equal(from_patches(product), padded * SIZES)


def labelled(array):
    return xr.DataArray(array, dims=["L", "replica", "site", "step"])


@pytest.mark.parametrize(
    "options",
    [{}, {"discard": 200}, {"discard": "auto"}, {"period": 50}, {"skipna": False}],
    ids=str,
)
@pytest.mark.parametrize("weighted", [False, True])
def test_padding_that_is_not_read_counts_as_if_it_were(options, weighted):
    def state(x):
        weights = 1 + x.isel(site=0) ** 2 if weighted else None
        return x.autocorr.state(
            "step", replica_dim="replica", weights=weights, **options
        )

    ours, expected = (state(labelled(x)).compute() for x in arrays())
    assert_same_state(ours, expected)
    if options.get("discard") != "auto":
        assert_same(*(x.estimate().autocorr.summary() for x in (ours, expected)))


def test_the_steps_may_be_any_axis():
    ours, expected = (labelled(x).autocorr.binning("replica") for x in arrays())
    assert_same(ours, expected)
