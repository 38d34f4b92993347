import numpy as np
import pytest
import xarray as xr

import xautocorr
from tests.support import ar, flags
from xautocorr import AutocorrWarning, Status, control_variates

LENGTH = 8000
STEP = xr.DataArray(np.arange(LENGTH), dims="step")


def chains(seed, alpha=0.5, **sizes):
    values = ar(alpha, LENGTH, int(np.prod([*sizes.values()])), seed).values
    return xr.DataArray(values.reshape(*sizes.values(), -1), dims=[*sizes, "step"])


def estimates(options=None, **samples):
    return xr.Dataset(samples).autocorr.estimate("step", **options or {})


def summary(x):
    return x.autocorr.summary()


def gain(plain, controlled):
    return ((summary(plain).std_error / summary(controlled).std_error) ** 2).values


C, NOISE = chains(1), chains(0)
Y = 5 + 3 * C + NOISE  # The best gain is 10.


@pytest.mark.parametrize("n_useless", [0, 200])
def test_the_error_bars_are_right_however_many_the_controls(n_useless):
    c, noise = chains(3), chains(4, k=300)
    a = estimates(y=3 * c + noise, c=c, noise=noise, useless=chains(5, j=n_useless + 1))
    result = summary(control_variates(a.y, a.c, a.useless))
    # The RMS of 300 pulls is good to 4%, and the controls are the same for all.
    assert np.sqrt(((result.value / result.std_error) ** 2).mean()) < 1.15
    cost = (result.std_error**2).mean() / (summary(a.noise).std_error ** 2).mean()
    assert 0.95 < cost < (1.5 if n_useless else 1.15)


def test_the_coefficients_are_those_of_the_long_run():
    """Single samples of the estimate and of its control are not correlated."""
    white = chains(6, alpha=0.0)
    a = estimates(y=3 * white.roll(step=2) + chains(7, alpha=0.0), c=white)
    assert gain(a.y, control_variates(a.y, a.c)) > 7


def test_collinear_and_constant_controls_change_nothing():
    a = estimates(y=Y, c=C, twice=2 * C, constant=0 * C)
    expected = summary(control_variates(a.y, a.c))
    result = summary(a.y.autocorr.control_variates(a[["c", "twice", "constant"]]))
    xr.testing.assert_allclose(result, expected, rtol=1e-6)


def test_what_the_controls_determine_is_exact():
    a = estimates(y=2 * C - NOISE, c=C, noise=NOISE)
    result = summary(control_variates(a.y, a.c, a.noise))
    assert abs(result.value) < 1e-12
    assert flags(result) == Status.CONSTANT


def test_a_variance_gains_whether_it_is_formed_before_or_after():
    a = estimates(e=100 + Y, e2=(100 + Y) ** 2, c=C, c2=C**2 - 1)
    plain, b = a.e2 - a.e**2, control_variates(a[["e", "e2"]], a.c, a.c2)
    first, second = b.e2 - b.e**2, control_variates(plain, a.c, a.c2)
    assert gain(plain, first) == pytest.approx(gain(plain, second), rel=0.1)
    for result in map(summary, (first, second)):
        assert abs(result.value - 10) < 3 * result.std_error
        assert result.status == 0
    assert gain(plain, first) > 3


def test_a_wrong_mean_is_flagged_and_named():
    a = estimates(y=Y, good=NOISE, bad=xr.concat([C + 0.2, chains(8)], "k"))
    with pytest.warns(
        AutocorrWarning, match="refutes the stated mean of bad k=0; check"
    ):
        result = control_variates(a.y, a.good, a.bad)
    assert Status.BAD_MODEL in flags(summary(result + xautocorr.external(0, 100.0)))


def test_means_that_are_wrong_only_together_are_flagged():
    a = estimates(y=NOISE + chains(8), c=C, near=C + 0.01 * NOISE + 0.002)
    assert abs(summary(a.near).value) < 2 * summary(a.near).std_error
    with pytest.warns(AutocorrWarning, match="refutes"):
        result = control_variates(a.y, a.c, a.near)
    assert flags(summary(result)) == Status.BAD_MODEL


def test_a_mean_that_is_nearly_refuted_widens_the_error_bar():
    a = estimates(y=Y, c=C)
    c = summary(a.c)
    result = summary(control_variates(a.y, a.c - c.value + 3.1 * c.std_error))
    assert result.status == 0
    assert abs(result.value - 5) < 2 * result.std_error


def test_a_flag_goes_with_its_noise():
    slow = chains(9, alpha=0.998)
    a = estimates(y=3 * slow + NOISE, slow=slow, useless=C)
    assert Status.TOO_SHORT in flags(summary(a.y))
    assert flags(summary(control_variates(a.y, a.slow))) == Status(0)
    assert Status.TOO_SHORT in flags(summary(control_variates(a.y, a.useless)))


def test_a_run_out_of_equilibrium_stays_flagged():
    ramp = C + 4 * (STEP / LENGTH - 0.5)
    a = estimates(y=3 * ramp + NOISE, c=ramp)
    assert Status.DRIFT in flags(summary(control_variates(a.y, a.c)))
    apart = chains(15, replica=2) + xr.DataArray([-1, 1], dims="replica")
    a = estimates({"replica_dim": "replica"}, y=3 * apart + NOISE, c=apart)
    assert Status.REPLICAS_DISAGREE in flags(summary(control_variates(a.y, a.c)))


def test_the_average_of_the_run_is_no_known_mean():
    a = estimates(y=Y, c=C - C.mean())
    with pytest.warns(AutocorrWarning, match="own average|none was used"):
        assert gain(a.y, control_variates(a.y, a.c)) == 1


def test_a_flag_that_the_noise_has_hidden_is_set():
    a = estimates(y=30 * C + 0.1 * NOISE + STEP / LENGTH, c=C)
    assert flags(summary(a.y)) == Status(0)
    assert flags(summary(control_variates(a.y, a.c)))


def test_a_flag_of_the_samples_stays():
    a = estimates(y=Y.where(STEP != 77), c=C)
    assert flags(summary(control_variates(a.y, a.c))) == Status.GAPS


def test_a_shared_dimension_is_matched_by_its_labels():
    c = chains(10, site=3).assign_coords(site=[*"abc"])
    a = estimates(y=3 * c + NOISE, c=c)
    result = control_variates(a.y.isel(site=[2, 0]), a.c)
    alone = control_variates(a.y.sel(site="a"), a.c.sel(site="a"))
    xr.testing.assert_allclose(summary(result.sel(site="a")), summary(alone))
    with pytest.raises(ValueError, match="lacks some labels"):
        control_variates(a.y, a.c[:2])


def test_each_run_uses_its_own_controls():
    c = chains(11, run=2)
    a = estimates({"ensemble_dim": "run"}, y=3 * c + chains(12, run=2), c=c)
    each = control_variates(a.y, a.c)
    difference = control_variates(a.y[1] - a.y[0], a.c)
    xr.testing.assert_allclose(summary(difference), summary(each[1] - each[0]))
    with pytest.warns(AutocorrWarning, match="none was used"):
        assert control_variates(a.y[0], a.c[1]) == a.y[0]


def test_controls_may_come_from_another_call():
    a = estimates(y=Y, c=C)
    apart = control_variates(*(x.autocorr.estimate("step") for x in (Y, C)))
    xr.testing.assert_allclose(summary(apart), summary(control_variates(a.y, a.c)))


def test_complex_estimates_and_controls():
    a = estimates(y=(1 + 2j) * Y, c=C + 1j * chains(13), x=Y)
    result = control_variates(a[["y", "x"]], a.c)
    assert result.x.dtype == float
    assert abs(summary(result.y - (1 + 2j) * result.x).value) < 1e-12
    assert gain(a.y, result.y) > 7


def test_results_stay_correlated_with_their_run(tmp_path):
    labels = {"step": 10 * STEP.values + 3}
    a = estimates(y=Y.assign_coords(labels), c=C)
    control_variates(a.y, a.c).autocorr.save(tmp_path / "y.est")
    result = xautocorr.load_estimates(tmp_path / "y.est")
    for noise in (NOISE, NOISE.assign_coords(labels)[200:]):
        assert gain(result, result - noise.autocorr.estimate("step")) > 5


def test_what_cannot_be_a_control_is_refused():
    a = estimates(y=Y.assign_coords(step=STEP), c=C, many=chains(14, k=300))
    later = C.assign_coords(step=STEP).autocorr.estimate("step", discard=2000)
    for controls, error, message in [
        ([], TypeError, "at least one control"),
        ([C], TypeError, "works on estimates"),
        ([later], ValueError, "the same steps and replicas"),
        ([a.c - xautocorr.external(0, 0.1)], ValueError, "one run alone"),
        ([a.many], ValueError, "larger n_bins"),
    ]:
        with pytest.raises(error, match=message):
            control_variates(a.y, *controls)
