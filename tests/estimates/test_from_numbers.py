import numpy as np
import pytest
import xarray as xr

import xautocorr
from tests.support import approx, ar
from xautocorr import Status, as_estimates, external

MATRIX = np.array([[0.04, 0.03, 0.0], [0.03, 0.09, -0.02], [0.0, -0.02, 0.01]])
VALUES = xr.DataArray([1.0, 2.0, 3.0], {"t": [4, 5, 6]})


def summary(estimates):
    return estimates.autocorr.summary()


def test_a_covariance_matrix_comes_back():
    labelled = xr.DataArray(MATRIX, {"t": [4, 5, 6], "t_2": [4, 5, 6]})
    for matrix in (MATRIX, labelled, labelled[:, ::-1], labelled[::-1]):
        x = external(VALUES, name="x", covariance=matrix)
        np.testing.assert_allclose(x.autocorr.covariance(), MATRIX, atol=1e-12)
        assert summary(x.sum()).std_error == approx(MATRIX.sum() ** 0.5)
    assert (
        summary(x - external(VALUES, name="x", covariance=MATRIX)).std_error.max()
        < 1e-12
    )


def test_a_result_of_covariance_keeps_its_flags_and_its_other_dimensions():
    x = xr.DataArray(ar(0.5, 5000, 6).values.reshape(2, 3, -1), dims=("T", "t", "step"))
    x[1, 2, 100] = np.nan
    matrix = x.autocorr.covariance("step", between="t")
    found = external(x.mean("step").T, covariance=matrix, name="x")
    np.testing.assert_allclose(found.autocorr.covariance("t"), matrix, atol=1e-12)
    np.testing.assert_array_equal(summary(found.sum("t")).status, [0, Status.GAPS])


def test_plain_errors_go_with_the_labelled_values():
    found = summary(external(VALUES, [0.1, 0.2, 0.3]))
    np.testing.assert_allclose(found.std_error, [0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"std_error": abs(MATRIX)}, "pass a matrix as covariance="),
        ({"covariance": MATRIX[:2, :2]}, "must have the dimensions of value"),
        ({"covariance": [0.1, 0.2, 0.3]}, "must have the dimensions of value"),
        ({"covariance": np.triu(MATRIX)}, "symmetric"),
        ({"covariance": 2 - np.eye(3)}, "not positive semi-definite"),
        ({"covariance": -MATRIX}, "negative variance"),
        ({"covariance": MATRIX, "std_error": 0.1}, "either std_error or covariance"),
        (
            {"covariance": xr.DataArray(MATRIX, {"t": [4, 5, 6], "t_2": [0, 1, 2]})},
            "labels",
        ),
        ({}, "either std_error or covariance"),
    ],
)
def test_bad_errors_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        external(VALUES, **arguments)


@pytest.mark.parametrize("longest", [2**18, 2**11])
def test_the_dynamical_exponent_is_flagged_if_its_longest_time_is(longest):
    def run(size, n_steps):
        model = xautocorr.models.ising(size, 2.269, n_steps, update="random", seed=size)
        return model.magnetization.autocorr.state()

    states = [run(4, 2**17), run(6, 2**17), run(8, longest)]
    modes = xautocorr.State.combine(states, "L").modes().assign_coords(L=[4, 6, 8])
    slowest = as_estimates(modes.isel(mode=0), "timescale")
    fit = slowest.autocorr.fit("L", lambda size, a, z: a * size**z, {"a": 1, "z": 2})
    assert bool(modes.status[-1]) == (longest < 2**18)
    assert bool(summary(fit.z).status & Status.TOO_SHORT) == (longest < 2**18)
    if longest == 2**18:
        assert summary(fit.z).value == approx(2.2, abs=0.3)


def test_each_kind_of_result_keeps_its_errors_and_flags(through):
    x = through(ar(0.9, 20_000, 2).assign_coords(step=np.arange(20_000) / 10))
    x = x.where((x.replica == 0) | (x.step < 30))
    for result, variable, error in [
        (x.autocorr.summary("step"), "tau_int", "tau_int_error"),
        (x.autocorr.summary("step"), "average", "std_error"),
        (x.autocorr.integral("step"), "value", "std_error"),
        (x.autocorr.quantile(0.5, "step"), "value", "std_error"),
    ]:
        found = summary(result.autocorr.as_estimates(variable))
        np.testing.assert_allclose(found.value, result[variable])
        np.testing.assert_allclose(found.std_error, result[error])
        np.testing.assert_array_equal(found.status, result.status)
        assert found.status[1] & Status.TOO_SHORT


def test_the_result_of_a_dataset_gives_a_dataset():
    run = xr.Dataset({"a": ar(0.5, 20_000), "b": ar(0.8, 20_000, seed=1)})
    tau = as_estimates(run.autocorr.summary(), "tau_int")
    ratio = tau.b / tau.a
    assert summary(ratio).value == approx(3, abs=3 * summary(ratio).std_error.item())
    assert set(ratio.autocorr.budget().ensemble.values) == {
        "tau_int of a",
        "tau_int of b",
    }


def test_quantiles_of_one_series_are_correlated():
    q = as_estimates(ar(0, 2000, 400).autocorr.quantile([0.4, 0.6], "step"))
    width = summary(q.sel(quantile=0.6, drop=True) - q.sel(quantile=0.4, drop=True))
    assert width.std_error.median() == approx(width.value.std(), rel=0.15)


def test_a_variable_without_an_error_is_refused():
    result = ar(0.5, 2000).autocorr.summary()
    with pytest.raises(ValueError, match=r"not 'ess'.*\['average', 'tau_int'\]"):
        as_estimates(result, "ess")
    with pytest.raises(TypeError, match="whole result"):
        as_estimates(result.tau_int)


def test_equal_numbers_are_one_input_only_under_a_name():
    assert summary(external(1.0, 0.1) - external(1.0, 0.1)).std_error == approx(
        0.02**0.5
    )
    assert not summary(external(1.0, 0.1, "a") - external(1.0, 0.1, "a")).std_error
