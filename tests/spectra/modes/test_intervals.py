"""Where the binning curve cannot tell, the interval is wide or the status is set."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

from xautocorr import Status

N_STEPS, N_RUNS = 16_384, 30
STEPS = np.arange(N_STEPS)


def in_noise(x):
    noise = np.random.default_rng(1).normal(size=(N_RUNS, N_STEPS))
    return xr.DataArray(x + noise, dims=("run", "step")).autocorr


def damped_cosine(timescale, frequency):
    pole = np.exp(-1 / timescale + 2j * np.pi * frequency)
    kicks = np.random.default_rng(0).normal(size=(N_RUNS, 2 * N_STEPS, 2)) @ [1, 1j]
    x = signal.lfilter([np.sqrt(1 - abs(pole) ** 2)], [1, -pole], kicks)
    return x[:, N_STEPS:].real


@pytest.mark.parametrize(
    ("timescale", "frequency"), [(5, 0.2), (3, 0.3), (5, 0.25), (8, 0.125)]
)
def test_a_fast_oscillator_in_noise_is_covered(timescale, frequency):
    found = in_noise(damped_cosine(timescale, frequency)).modes("step").isel(mode=0)
    trusted = (found.status == 0) & (found.n_modes == 1)
    assert trusted.mean() > 0.7
    truth = {"timescale": timescale, "frequency": frequency, "weight": 0.5}
    for name, value in truth.items():
        covered = (found[f"{name}_lower"] < value) & (value < found[f"{name}_upper"])
        assert covered[trusted].mean() > 0.85
    assert (found.frequency_upper / found.frequency_lower).median() < 2.5


def test_exact_alternation_is_no_white_noise():
    found = xr.DataArray((-1.0) ** STEPS, dims="step").autocorr.modes("step")
    assert found.status == Status.POOR_FIT | Status.UPPER_LIMIT


def test_alternation_in_noise_may_last_for_ever():
    found = in_noise((-1.0) ** STEPS).modes("step").isel(mode=0)
    trusted = found.status == 0
    assert trusted.mean() > 0.5
    assert (found.timescale_upper[trusted] >= N_STEPS).mean() > 0.8


def test_the_highest_quality_is_flagged():
    chains = in_noise(damped_cosine(1000, 0.05))
    spectrum, found = chains.spectrum("step"), chains.modes("step")
    capped = spectrum.oscillation_quality > 49.999
    assert capped.mean() > 0.7
    assert (spectrum.status[capped] > 0).all()
    wrong = (found.status == 0) & (found.timescale_upper.max("mode") < 1000)
    assert wrong.mean() < 0.1


@pytest.mark.parametrize("period", [4, 16, 20])
def test_a_sine_in_noise_is_flagged(period):
    found = in_noise(np.cos(2 * np.pi * STEPS / period + 0.3)).modes("step")
    assert (found.status > 0).all()
