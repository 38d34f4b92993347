import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xautocorr
from tests.support import approx, ar, assert_same
from xautocorr import Status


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
    np.testing.assert_allclose(np.diag(matrix), errors**2, rtol=0.1)
    correlation = matrix.sel(site="a", site_2="b") / np.diag(matrix).prod() ** 0.5
    assert correlation == approx(0.9, abs=0.025)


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


def test_linear_relations_hold_and_a_fit_can_trust_it():
    """Ten components share a slow mode, and differ by a little fast noise."""
    slow = ar(0.95, 20_000, 60).rename(replica="run")
    fast = ar(0, 20_000, 600, seed=1).values.reshape(60, 10, -1)
    x = slow * xr.DataArray(np.linspace(1, 2, 10), dims="site")
    x = x + 0.02 * xr.DataArray(fast, dims=("run", "site", "step"))
    inverse = np.linalg.inv(x.autocorr.covariance("step", between="site").values)
    average = x.mean("step").values
    pulls = (inverse.sum(1) * average).sum(1) / np.sqrt(inverse.sum((1, 2)))
    chi2 = np.einsum("ri,rij,rj->r", average, inverse, average)
    assert np.sqrt(np.mean(pulls**2)) == approx(1, abs=3 / np.sqrt(120))
    assert chi2.mean() == approx(10, abs=3 * np.sqrt(20 / 60))

    related = xr.concat([x[0, :, :2], x[0, :, :2].sum("site")], "site")
    matrix = related.autocorr.covariance("step").values
    assert abs([1, 1, -1] @ matrix @ [1, 1, -1]) < 1e-12 * matrix[0, 0]


@pytest.mark.parametrize("half", ["every second", "random"])
@pytest.mark.parametrize("weighted", [False, True])
def test_an_observable_that_is_measured_at_half_the_steps(half, weighted, through):
    x = ar(0.9, 400_000)
    kept = np.random.default_rng(0).random(x.size) < 0.5
    kept = x.step % 2 == 0 if half == "every second" else x.copy(data=kept)
    both = through(xr.concat([x, x.where(kept)], "site"))
    weights = both.notnull() if weighted else None
    matrix = both.autocorr.covariance("step", weights=weights).compute()
    own = 2 * 1.81 / 0.19 if half == "every second" else 20
    np.testing.assert_allclose(matrix * x.size, [[19, 19], [19, own]], rtol=0.15)


def test_estimates_have_the_covariance_of_their_samples():
    x = mixed(5000, 3) * (1 + 1j) + 1j * mixed(5000, 3)[::-1].values
    estimates = x.autocorr.estimate("step")
    expected = x.autocorr.covariance("step", between="site")
    assert_same(estimates.autocorr.covariance("site"), expected, rtol=1e-3)
    real, imag = (
        part.autocorr.covariance("site") for part in (estimates.real, estimates.imag)
    )
    np.testing.assert_allclose(expected.real, real + imag, rtol=0.25)
    with pytest.raises(TypeError, match="takes no discard"):
        estimates.autocorr.covariance(between="site", discard=3)


@pytest.mark.parametrize("n_fast", [3, 60])
def test_a_few_slow_components_keep_their_errors_and_their_correlation(n_fast):
    slow, fast = ar(0.99, 20_000), ar(0, 20_000, n_fast, seed=1)
    x = xr.concat([slow + fast[:2], fast[2:]], "replica")
    matrix = x.autocorr.covariance("step").values
    errors = x.autocorr.summary("step").std_error.values
    np.testing.assert_allclose(np.diag(matrix) ** 0.5, errors, rtol=0.25)
    assert matrix[0, 1] > 0.9 * matrix[0, 0]


def test_a_component_that_is_lost_in_the_padding_is_named():
    x = ar(0.5, 400_000, 2)
    x[1, 400:] = np.nan
    with pytest.warns(UserWarning, match="1 series are too short.*ensemble_dim"):
        matrix = x.autocorr.covariance("step")
    assert matrix[1, 1] ** 0.5 == approx(x[1].autocorr.summary().std_error, rel=0.25)
    assert x[:0].autocorr.covariance("step").shape == (0, 0)


def chi2(x, matrix):
    average = x.mean("step").values
    return average @ np.linalg.solve(matrix, average) / len(average)


def test_many_components_get_the_bins_that_they_need(through):
    x = ar(0, 8192, 200)
    matrix = through(x).autocorr.covariance("step").compute()
    assert chi2(x, matrix.values) == approx(chi2(x, np.cov(x.values) / 8192), rel=0.05)
    assert not (matrix.status & Status.UNDETERMINED).any()


def test_a_matrix_that_is_unsafe_to_invert_says_so():
    x = ar(0, 8192, 200)
    estimates = x.autocorr.estimate("step", n_bins=128)
    with pytest.warns(UserWarning, match="UNDETERMINED.*do not invert"):
        matrix = estimates.autocorr.covariance()
    assert chi2(x, matrix.values) > 3
    assert (matrix.status & Status.UNDETERMINED).all()
    # A common factor from a short run is one direction among many.
    factor = (1 + 0.01 * ar(0, 300, seed=1)).autocorr.estimate()
    scaled = xautocorr.external(x.mean("step") + 1, 0.01) * factor
    assert not scaled.autocorr.covariance().status.any()


def test_a_transient_widens_only_its_own_direction():
    steps = ar(0.5, 20_000, 10)
    steps[0] += 0.4 * np.exp(-np.arange(20_000) / 1500)
    walk = steps.cumsum("replica")
    matrix = walk.autocorr.covariance("step").values
    differences = np.diff(np.diff(matrix, axis=0), axis=1).diagonal()
    assert differences.min() > 0.7 * 3 / 20_000
    assert differences.max() < matrix[0, 0] / 5
