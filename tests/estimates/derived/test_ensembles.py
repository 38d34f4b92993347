import numpy as np
import pytest
import xarray as xr

from tests.support import approx, ar, assert_same
from xautocorr import Status


def test_tau_int_is_that_of_the_linearised_function(through):
    x = ar(0.9, 400_000)
    moments = through(xr.Dataset({"x": x, "x2": x**2}))
    variance = moments.autocorr.propagate(lambda a: a.x2 - a.x**2, "step").compute()
    # The square has the one eigenvalue 0.81. The fit errs by 3%, and the signs by 2%.
    assert variance.tau_int == approx(1.81 / 0.19, rel=0.12)
    assert variance.ess == approx(400_000 / variance.tau_int)
    assert_same(variance, moments.compute().autocorr.propagate(lambda a: a.x2 - a.x**2))


def test_the_tau_int_of_a_reweighted_average(through):
    x = ar(0.8, 200_000)
    weights = np.exp(x / 2)
    result = through(x).autocorr.reweight(weights, "step").compute()
    weighted = x.autocorr.summary("step", weights=weights)
    assert result.tau_int == approx(weighted.tau_int)
    assert result.ess == approx(200_000 / result.tau_int)


def test_ess_counts_the_samples_of_the_chains_in_use():
    x = ar(0.5, 40_000, 2).where(lambda x: (x.replica == 0) | (x.step < 10_000))
    run = xr.Dataset({"x": x})
    both = run.autocorr.propagate(lambda a: a.x, "step")
    np.testing.assert_allclose(both.ess * both.tau_int, [40_000, 10_000], rtol=1e-3)
    short = run.autocorr.propagate(lambda a: a.x.isel(replica=1), "step")
    assert short.ess * short.tau_int == approx(10_000, rel=0.01)


def ensembles():
    a, b = ar(0.5, 30_000, 2) + 5, ar(0.9, 100_000, seed=1) + 2
    return xr.Dataset({"a": a, "b": b.rename(step="sweep"), "factor": 3.0})


def test_independent_ensembles_add_their_variances(through):
    result = (
        through(ensembles())
        .autocorr.propagate(
            lambda m: m.factor * m.a * m.b, ["step", "sweep"], replica_dim="replica"
        )
        .compute()
    )
    exact = 9 * (2**2 * 3 / 60_000 + 5**2 * 19 / 100_000)
    naive = 9 * (2**2 / 60_000 + 5**2 / 100_000)
    assert result.std_error == approx(exact**0.5, rel=0.06)
    assert abs(result.value - 30) < 4 * exact**0.5
    assert result.tau_int == approx(exact / naive, rel=0.15)
    assert result.ess * result.tau_int == approx(160_000)
    assert result.status == 0


def test_only_the_ensembles_that_are_used_count():
    run = ensembles().isel(replica=0, sweep=slice(100))
    alone = run[["a"]].autocorr.propagate(lambda m: m.a, "step")
    assert_same(run.autocorr.propagate(lambda m: m.a, ["step", "sweep"]), alone)
    with pytest.warns(UserWarning, match="TOO_SHORT"):
        both = run.autocorr.propagate(lambda m: m.a + m.b, ["step", "sweep"])
    assert Status.CONSTANT not in Status(int(both.status))


def test_a_variable_cannot_be_in_two_ensembles():
    with pytest.raises(ValueError, match="several ensembles"):
        ensembles().autocorr.propagate(lambda m: m.a, ["step", "replica"])
