import numpy as np
import pytest
import xarray as xr

import xautocorr
from benchmarks import fits as known
from tests.support import approx
from xautocorr import Status


def plain(estimates):
    return estimates.autocorr.summary()


@pytest.fixture(scope="module")
def y():
    return known.plateaus(0.7, 3, 0)


@pytest.fixture(scope="module")
def scans(y):
    return known.scans(y)


def test_the_average_is_that_of_jay_and_neil(scans):
    fits = scans[0]
    average, each = xautocorr.model_average(fits, "first"), plain(fits.c)
    weight = np.exp(fits.dof - fits.chi2 / 2)
    weight /= weight.sum("first")
    mean = each.value.weighted(weight).mean("first")
    variance = (
        (each.std_error**2 + (each.value - mean) ** 2).weighted(weight).mean("first")
    )
    np.testing.assert_allclose(average.weight, weight, atol=2e-6)
    np.testing.assert_allclose(plain(average.c).value, mean, rtol=1e-6)
    np.testing.assert_allclose(plain(average.c).std_error ** 2, variance, rtol=1e-3)


def test_it_stays_correlated_with_the_run_and_names_its_spread(y, scans):
    average = scans[0].autocorr.model_average("first")
    shares = average.c.autocorr.budget()
    assert list(shares.ensemble) == ["plateau", "choice of first"]
    linear = (scans[0].c * average.weight).sum("first")
    spread = plain(average.c).std_error * np.sqrt(
        shares.sel(ensemble="choice of first")
    )
    np.testing.assert_allclose(plain(average.c - linear).std_error, spread, rtol=1e-6)
    # The runs have spreads of their own.
    total = np.hypot.reduce(plain(average.c).std_error.values)
    assert plain(average.c.sum()).std_error == approx(total)


def test_flags_pass_on_by_their_weight(scans):
    fits = scans[0]
    assert (fits.status[:, 0] == Status.BAD_MODEL).all()
    assert not fits.autocorr.model_average("first").status.any()
    early = fits.isel(first=[0, 1]).autocorr.model_average("first")
    assert (early.status == Status.BAD_MODEL).all()
    assert (plain(2 * early.c).status == Status.BAD_MODEL).all()


def test_a_parameter_that_some_fits_lack_is_averaged_over_the_others(scans):
    both = scans[1]
    gap = both.autocorr.model_average(["model", "first"]).gap
    alone = both.isel(model=1).autocorr.model_average("first").gap
    xr.testing.assert_allclose(plain(gap), plain(alone))
    assert (abs(plain(gap).value - 0.7) < 4 * plain(gap).std_error).all()


def test_fits_that_all_fail_give_no_average(y):
    first = xr.DataArray([30, 31], dims="first")
    fits = y.where(y.t >= first.where(y.run > 0, 10)).autocorr.fit(
        "t", lambda t, c: c, {"c": 1}
    )
    average = fits.autocorr.model_average("first")
    assert average.status.values.tolist() == [
        0,
        Status.NOT_CONVERGED,
        Status.NOT_CONVERGED,
    ]
    assert plain(average.c).value[1:].isnull().all()


def test_vectors_are_averaged_entry_by_entry(y):
    first = xr.DataArray(range(8, 12), dims="first")
    points, start = y.where(y.t >= first), xr.DataArray([0.0, 1], dims="power")
    vector = points.autocorr.fit("t", lambda t, c: np.polyval(c, t), {"c": start})
    numbers = points.autocorr.fit("t", lambda t, b, a: a + b * t, {"b": 0, "a": 1})
    vector, numbers = (x.autocorr.model_average("first") for x in (vector, numbers))
    xr.testing.assert_allclose(
        plain(vector.c.sum("power")), plain(numbers.a + numbers.b), rtol=1e-4
    )


def test_a_parameter_costs_as_much_with_a_wide_prior(y):
    late = y.isel(run=0, t=slice(12, None))

    def weight(**options):
        line = late.autocorr.fit(
            "t", lambda t, c, b: c + b * t, {"c": 1, "b": 0}, **options
        )
        level = late.autocorr.fit("t", lambda t, c: c, {"c": 1})
        return xr.concat([level, line], "model").autocorr.model_average("model").weight

    xr.testing.assert_allclose(weight(priors={"b": (0, 1000)}), weight(), rtol=1e-4)


def test_a_number_is_not_taken_for_each_entry_of_a_vector(y):
    starts = 0.5, xr.DataArray([0.0, 1], dims="power")
    fits = [
        y.autocorr.fit("t", lambda t, c: np.polyval(np.ravel(c), t), {"c": x})
        for x in starts
    ]
    with pytest.raises(ValueError, match="labelled vector of length 1"):
        xr.concat(fits, "model").autocorr.model_average("model")


def test_an_average_can_be_stored(scans, tmp_path):
    average = scans[0].autocorr.model_average("first")
    average.autocorr.save(tmp_path / "average")
    again = xautocorr.load_estimates(tmp_path / "average")
    xr.testing.assert_allclose(plain(again.c), plain(average.c))


def test_the_figure_has_the_band_and_the_weights(scans):
    fits = scans[0].isel(run=0)
    average = fits.autocorr.model_average("first")
    top, bottom = fits.c.autocorr.plot("first", average=average).axes
    np.testing.assert_array_equal(bottom.lines[0].get_ydata(), average.weight)
    assert top.patches[0].get_height() == approx(2 * plain(average.c).std_error)


def test_bad_input_is_named(y, scans):
    with pytest.raises(TypeError, match="that fit"):
        xautocorr.model_average(scans[0].c, "first")
    with pytest.raises(ValueError, match="over must be among"):
        xautocorr.model_average(scans[0], "t")
    with pytest.raises(ValueError, match="select one entry"):
        scans[0].c.autocorr.plot(
            "first", average=scans[0].autocorr.model_average("first")
        )
