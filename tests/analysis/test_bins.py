import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as hs

from tests.strategies import chains, chunkings
from tests.support import ar


@given(chains(), hs.integers(1, 40), hs.booleans(), hs.data())
def test_bin_averages_for_any_chunking(samples, n_bins, skipna, data):
    length = samples.shape[-1]
    assume(n_bins <= length)
    chain = xr.DataArray(samples, dims=[*"ab"[: samples.ndim - 1], "step"])
    chunks = (*samples.shape[:-1], data.draw(chunkings(length)))
    lazy = chain.copy(data=da.from_array(samples, chunks))
    with dask.config.set(scheduler="sync"):
        bins = lazy.autocorr.bin_averages(
            "step", n_bins=n_bins, skipna=skipna
        ).compute()
    for k in range(n_bins):
        part = chain[..., k * length // n_bins : (k + 1) * length // n_bins]
        np.testing.assert_allclose(
            bins[..., k], part.mean("step", skipna=skipna), atol=1e-12
        )
        np.testing.assert_array_equal(bins.n_samples[..., k], part.count("step"))


def test_bin_averages_of_a_dataset_with_a_burn_in(through):
    x = ar(0.5, 1000) + 50 * (np.arange(1000) < 150)
    run = through(xr.Dataset({"x": x, "z": 1j * ar(0.5, 1000)}))
    bins = run.autocorr.bin_averages(n_bins=10, discard="auto", skipna=False).compute()
    assert bins.x_n_samples.sum() == 1000 - x.autocorr.burn_in()
    np.testing.assert_array_equal(bins.x.isnull(), [True] + [False] * 9)
    np.testing.assert_allclose(
        bins.z, 1j * ar(0.5, 1000).values.reshape(10, -1).mean(1)
    )
    with pytest.raises(ValueError, match="more than the 1000 samples"):
        run.autocorr.bin_averages(n_bins=1001)


def test_weighted_bins_are_weighted_averages():
    x = ar(0.5, 1000)
    weights = np.exp(x / 2)
    bins = x.autocorr.bin_averages("step", n_bins=4, weights=weights)
    top, bottom = (y.values.reshape(4, -1).sum(1) for y in (x * weights, weights))
    np.testing.assert_allclose(bins, top / bottom)
