import h5py
import numpy as np
import pyblock
import pytest
import xarray as xr

from tests.support import approx, ar, assert_tau, flags
from xautocorr import Status, from_binning


@pytest.mark.parametrize("length", [2**16, 100_003])
def test_a_pyblock_table(length):
    chain = ar(0.9, length) + 3
    levels = pyblock.blocking.reblock(chain.values)
    table = from_binning(
        [x.cov for x in levels], [x.ndata for x in levels], levels[0].mean
    )
    own = chain.autocorr.binning()
    names = ["n_bins", "bin_variance", "theta", "tau_naive", "tau_corrected"]
    xr.testing.assert_allclose(table.binning()[names], own[names], rtol=1e-9)
    result = table.spectrum()
    assert_tau(result, 19)
    assert result.average == approx(chain.mean())
    assert (result.status, result.n_samples) == (0, length)


@pytest.mark.parametrize(
    ("alpha", "length"), [(0.5, 3001), (0.99, 2**15 - 1), (-0.5, 2047)]
)
def test_leftover_bins_do_not_spoil_the_error_bars(alpha, length):
    table = ar(alpha, length, 200).autocorr.binning("step")
    result = from_binning(table.bin_variance, table.n_bins).summary()
    deviation = abs(result.tau_int - (1 + alpha) / (1 - alpha))
    assert (deviation < 2 * result.tau_int_error).mean() > 0.85
    assert (result.status > 0).mean() < 0.1
    assert result.average.isnull().all()


def test_labels_are_kept_and_levels_may_come_first():
    own = ar(0.5, 2**15, 2).assign_coords(replica=[5, 6]).autocorr.binning("step")
    variance = own.bin_variance.T.drop_vars("bin_size").rename(bin_size="k")
    average = xr.DataArray([1j, 2], own.replica.coords)
    result = from_binning(variance, own.n_bins.values[0], average, dim="k").summary()
    xr.testing.assert_equal(result.average, average)
    assert_tau(result, 3)


def test_a_table_that_stops_early():
    for alpha, status in [(0.5, Status(0)), (0.999, Status.TOO_SHORT)]:
        table = ar(alpha, 2**20).autocorr.binning().isel(bin_size=slice(7))
        assert flags(from_binning(table.bin_variance, table.n_bins).summary()) == status


@pytest.mark.parametrize(
    ("variance", "n_bins", "message"),
    [
        ([1, 0.5], [1000, 500, 250], "one entry for each level"),
        (1.0, 1000, "one entry for each level"),
        ([1, 0.5], [500, 1000], "halve"),
        ([1, 0.5], [1000, 250], "halve"),
        ([1, -0.5], [1000, 500], "negative"),
        ([1, 2], [1000, 500], "not that of their sums"),
    ],
)
def test_a_wrong_table_is_refused(variance, n_bins, message):
    with pytest.raises(ValueError, match=message):
        from_binning(variance, n_bins)


def test_the_tables_of_w2dynamics_give_results(data):
    with h5py.File(data / "w2dynamics-bethe/bethe-4ranks.hdf5") as file:
        variance = file["dmft-001/ineq-001/gtau-blocks/value"][0, 1]
    n_bins = 4 * (300_000 >> np.arange(variance.shape[-1]))
    result = from_binning(variance, n_bins).summary()
    # Bins of 8192 measurements are on the plateau, and 144 of them fix it to 12%.
    naive = 8192 * variance[:, 13] / variance[:, 0]
    np.testing.assert_allclose(result.tau_int[[10, 13]], naive[[10, 13]], rtol=0.25)


@pytest.mark.parametrize("seed", range(10))
def test_any_table_of_variances_gives_a_result(seed):
    rng = np.random.default_rng(seed)
    n_levels = rng.integers(1, 14)
    n_bins = rng.integers(1, 9) * (3 * 2**n_levels >> np.arange(n_levels))
    steps = rng.uniform(0, 1.1, (20, n_levels)) * (rng.random((20, n_levels)) > 0.05)
    result = from_binning(np.cumprod(steps, 1), n_bins).spectrum()
    assert ((result.status != 0) | (result.std_error > 0)).all()
