"""Stretches of exact zeros: some were never written, and some are samples."""

import numpy as np
import pytest
import xarray as xr

from tests.support import ar
from xautocorr import Accumulator, AutocorrWarning, Status

LENGTH, N_RUNS = 30_000, 40
X = (
    ar(0.8, LENGTH, N_RUNS)
    .transpose("replica", "step")
    .drop_vars("replica", errors="ignore")
)
SLOW = X.copy(data=ar(0.98, LENGTH, N_RUNS, seed=1).transpose(*X.dims).values)
STEP = xr.DataArray(np.arange(LENGTH), dims="step")
QUARTER = STEP // 500 % 4 == 1
RNG = np.random.default_rng(0)
RANDOM = X.copy(data=RNG.random(X.shape))


def share_flagged(x, **options):
    return is_flagged(x.autocorr.summary("step", **options)).mean()


def is_flagged(result):
    return result.status.values & Status.UNWRITTEN.value > 0


def sticky(x, mean_rest):
    """Keep each sample until a move is accepted."""
    latest = np.maximum.accumulate((STEP * (mean_rest * RANDOM < 1)).values.T, axis=1)
    return x.copy(data=np.take_along_axis(x.values, latest, 1))


HOLES = {
    "a quarter": (X + 0.2, QUARTER),
    "a quarter, about a mean of zero": (X, QUARTER),
    "a quarter, in short chunks": (X + 0.2, STEP // 64 % 4 == 1),
    "one in a hundred": (X + 2, STEP // 300 == 37),
    "the first": (X + 2, STEP < 300),
    "the tail": (X + 0.2, STEP > 25_000),
    "all but the start": (X + 0.2, STEP > 2000),
    "in counts": (X.copy(data=RNG.poisson(3, X.shape)), QUARTER),
    "in spins": (np.sign(RANDOM - 0.4), STEP // 1000 % 4 == 1),
    "in a magnetisation": ((10 * X + 8).round(), QUARTER),
    "in imaginary numbers": (1j * (X + 0.2), QUARTER),
}
HEALTHY = {
    "rare events": (RANDOM < 1e-3) * X,
    "an indicator": SLOW > 1,
    "counts": X.copy(data=RNG.poisson(0.7, X.shape)),
    "a magnetisation": (3 * SLOW + 2).round(),
    "a clipped series": (SLOW + 1).clip(0),
    "a sticky chain that starts at zero": sticky((X + 2).where(STEP > 0, 0), 60),
    "three sticky states": sticky((X + 1).round().clip(0, 2), 40),
    "zero throughout": 0 * X,
    "measured at every hundredth step": (X + 2) * (STEP % 100 == 0),
    "a hole that does not matter": (X + 0.1).where(STEP // 100 != 37, 0),
}


@pytest.mark.parametrize("name", HOLES)
def test_holes_are_flagged(name):
    x, lost = HOLES[name]
    assert share_flagged(x.where(~lost, 0)) == 1


@pytest.mark.parametrize("name", HEALTHY)
def test_zeros_that_are_samples_are_spared(name):
    assert share_flagged(HEALTHY[name]) <= 1 / N_RUNS


def test_a_hole_late_in_a_long_chain_is_flagged():
    x = ar(0.5, 300_000) + 5
    x[200_000:201_000] = 0
    assert share_flagged(x) == 1


@pytest.mark.parametrize(
    "options",
    [{"weights": 1 + RANDOM}, {"period": 2 * np.pi}, {"sign": np.exp(0.3j * RANDOM)}],
    ids=["weights", "angles", "phases"],
)
def test_any_average_is_flagged(options):
    x = 0.3 * X + 1
    assert share_flagged(x.where(STEP // 300 != 37, 0), **options) == 1
    assert share_flagged(x, **options) == 0


def test_zeros_that_are_left_out_are_spared():
    x = (X[:4] + 2).where(STEP >= 1000, 0)
    assert share_flagged(x) == 1
    for options in ({"discard": 1000}, {"discard": "auto"}, {"weights": x != 0}):
        assert share_flagged(x, **options) == 0


def test_quantiles_functions_and_single_samples_are_flagged():
    x = (X[0] + 0.2).where(~QUARTER, 0)
    assert is_flagged(x.autocorr.quantile([0.1, 0.9])).all()
    assert is_flagged(np.exp(x.autocorr.estimate()).autocorr.summary())
    accumulator = Accumulator()
    for sample in x.values.tolist():
        accumulator.add(sample)
    assert is_flagged(accumulator.state().summary())


def test_the_warning_names_the_cause_and_the_cure():
    with pytest.warns(AutocorrWarning, match="cure UNWRITTEN first.*zeros.*open_run"):
        (X[0] + 2).where(STEP < 20_000, 0).autocorr.summary()


@pytest.mark.parametrize("mean", [0, 2])
def test_a_verdict_blames_a_replica_that_never_started_on_its_zeros(mean):
    x = X[:4] + mean
    x[2] = 0
    (finding,) = x.autocorr.check("step").findings.itertuples()
    assert (finding.cause, finding.fails) == ("UNWRITTEN", True)
    assert "replica=2" in finding.text
    assert "open_run" in finding.cure


def test_many_healthy_series_pass_a_verdict():
    assert HEALTHY["counts"].rename(replica="site").autocorr.check("step")
