import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as hs

from tests.strategies import chains, chunkings
from tests.support import approx, ar, assert_same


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


def mixed(n_steps, n_replicas):
    """Uncorrelated at equal times, but the averages correlate by (19 − 1)/(19 + 1)."""
    slow, fast = ar(0.9, n_steps, n_replicas), ar(0, n_steps, n_replicas, seed=1)
    return xr.concat([slow + fast, slow - fast], "site").assign_coords(site=["a", "b"])


@pytest.mark.parametrize(("n_steps", "n_replicas"), [(400_000, 1), (400, 1000)])
def test_covariance_counts_autocorrelation(n_steps, n_replicas, through):
    x = through(mixed(n_steps, n_replicas))
    matrix = x.autocorr.covariance(
        "step", between="site", replica_dim="replica"
    ).compute()
    assert matrix.dims == ("site", "site_2")
    errors = x.autocorr.summary("step", replica_dim="replica").std_error.values
    np.testing.assert_allclose(np.diag(matrix), errors**2, rtol=1e-9)
    assert matrix.sel(site="a", site_2="b") / errors.prod() == approx(0.9, abs=0.025)


def test_covariance_is_positive_with_more_components_than_samples():
    x = (ar(0.9, 50, 80) + 1j * ar(0.2, 50, 80, seed=1)).rename(replica="site")
    x[0], x[1, 30:] = 2.0, np.nan
    matrix = x.autocorr.covariance("step").values
    np.testing.assert_allclose(matrix, matrix.conj().T, atol=1e-15)
    assert np.linalg.eigvalsh(matrix).min() > -1e-12
    assert not matrix[0].any()


def test_covariance_maps_over_other_dimensions_and_isolates_bad_components(through):
    x = mixed(5000, 3)
    bad = xr.concat([x, x[:1].assign_coords(site=["c"]) * np.nan], "site")
    matrix = through(bad).autocorr.covariance("step", between="site").compute()
    assert_same(matrix[1, :2, :2], x[:, 1].autocorr.covariance("step", between="site"))
    assert matrix.sel(site="c").isnull().all()


def test_covariance_refuses_a_wrong_call():
    x = xr.DataArray(da.zeros((2049, 10)), dims=("site", "step"))
    with pytest.raises(ValueError, match=r"2049 components.*2048"):
        x.autocorr.covariance("step", between="site")
    with pytest.raises(ValueError, match="between must be one of"):
        x.autocorr.covariance("step", between="step")
