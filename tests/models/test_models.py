import itertools

import numpy as np
import pytest
import xarray as xr

from xautocorr import models


@pytest.mark.parametrize(
    "draw", [lambda **k: models.ar1(-0.6, 20, **k), lambda **k: models.var1(20, **k)]
)
def test_chains_are_stationary_with_their_stated_modes(draw):
    x = draw(n_replicas=40_000, seed=0)
    alphas = np.exp(-1 / np.array(x.timescales)) * (-1 if x.tau_int < 1 else 1)
    expected = x.variance * (
        np.array(x.attrs["weights"]) @ alphas[:, None] ** np.arange(20)
    )
    np.testing.assert_allclose(
        (x * x[:, 0]).mean("replica"),
        expected,
        atol=4 * x.variance * np.sqrt(2 / 40_000),
    )
    xr.testing.assert_identical(x, draw(n_replicas=40_000, seed=0))


def test_var1_has_the_papers_answers():
    x = models.var1(1)
    np.testing.assert_allclose(x.timescales, [9.5, 66.2], atol=0.05)
    np.testing.assert_allclose(
        x.variance * np.array(x.attrs["weights"]), [3.59, 10.71], atol=0.005
    )
    assert x.tau_int == pytest.approx(103.905, abs=0.001)


@pytest.mark.parametrize("field", [0, -0.1])
@pytest.mark.parametrize("update", ["typewriter", "random", "wolff"])
def test_ising_samples_the_boltzmann_distribution(update, field):
    spins = np.array(list(itertools.product([-1, 1], repeat=16))).reshape(-1, 4, 4)
    energy = -(spins * (np.roll(spins, 1, 1) + np.roll(spins, 1, 2))).sum((1, 2))
    energy = energy - field * spins.sum((1, 2))
    weights = np.exp(-energy / 2.3)
    run = models.ising(4, 2.3, 200_000, update=update, seed=1, field=field)
    for samples, exact in [
        (run.energy, energy / 16),
        (run.magnetization, spins.mean((1, 2))),
        (run.magnetization**2, spins.mean((1, 2)) ** 2),
    ]:
        result = samples.autocorr.summary()
        assert (
            abs(result.average - np.average(exact, weights=weights))
            < 4 * result.std_error
        )


@pytest.mark.parametrize(
    "call",
    [
        lambda: models.ar1(1.0, 10),
        lambda: models.ising(4, 0.0, 10),
        lambda: models.ising(4, 2.0, 10, update="heat bath"),
    ],
)
def test_impossible_parameters_are_refused(call):
    with pytest.raises(ValueError, match="not"):
        call()
