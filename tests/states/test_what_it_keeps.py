"""The bins, weights and signs that a state keeps beside its levels."""

import numpy as np
import pytest
import xarray as xr

from tests.support import ar
from xautocorr import Accumulator, State

X = ar(0.7, 20_000).rename("x")
WEIGHTS = np.exp(X / 2)
SIGN = np.sign(ar(0.3, 20_000, seed=1) + 1)


def binder(averages):
    return (1 - averages.m4 / (3 * averages.m2**2)).autocorr.summary()


def test_a_stored_and_resumed_state_gives_a_binder_ratio(tmp_path):
    moments = xr.Dataset({"m2": X**2, "m4": X**4})
    moments.isel(step=slice(777)).autocorr.state().save(tmp_path / "s")
    resumed = moments.autocorr.state(resume=State.load(tmp_path / "s"))
    expected = binder(moments.autocorr.estimate())
    xr.testing.assert_allclose(binder(resumed.estimate()), expected)


def test_estimates_of_a_state_are_correlated_with_those_of_its_samples():
    accumulator = Accumulator(name="x")
    for block in np.array_split(X.values, 7):
        accumulator.extend(block)
    difference = accumulator.state().estimate() - X.autocorr.estimate()
    assert difference.autocorr.summary().std_error < 1e-12


def test_a_state_without_bins_names_the_option():
    state = X.autocorr.state(n_bins=0)
    xr.testing.assert_identical(state.summary(), X.autocorr.summary())
    with pytest.raises(ValueError, match=r"no bins.*n_bins"):
        state.estimate()


@pytest.mark.parametrize("option", [{"weights": WEIGHTS}, {"sign": SIGN}])
def test_single_samples_take_their_weights_or_signs(option):
    ((name, factors),) = option.items()
    accumulator = Accumulator()
    for sample, factor in zip(X.values[:3000], factors.values, strict=False):
        accumulator.add(sample, **{name: factor})
    expected = X[:3000].autocorr.summary(**{name: factors[:3000]})
    xr.testing.assert_allclose(accumulator.state().summary(), expected, rtol=1e-6)


def test_a_weighted_state_does_not_go_on_without_weights():
    old = X[:1000].autocorr.state(weights=WEIGHTS[:1000])
    with pytest.raises(ValueError, match="weights"):
        X.autocorr.state(resume=old)
    with pytest.raises(ValueError, match="weights"):
        old.merge(X[1000:].autocorr.state(offset=1000))


def test_series_that_were_cut_apart_give_no_estimates():
    run = xr.Dataset({"x": X + 30 * np.exp(-X.step / 200), "y": X})
    state = run.autocorr.state(discard="auto")
    cut = run.x.autocorr.burn_in().item()
    with pytest.raises(ValueError, match=f"different steps.*discard={cut}"):
        state.estimate()
    assert state["x"].estimate().autocorr.summary().status == 0


def test_an_accumulator_names_the_cure_for_a_dataset():
    with pytest.raises(TypeError, match="to_dataarray"):
        Accumulator().extend(X.to_dataset())
