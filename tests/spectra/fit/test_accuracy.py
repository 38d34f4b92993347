"""A quick seeded subset of the accuracy benchmark, and the shape of the spectrum."""

import numpy as np
import pytest
import xarray as xr

import xautocorr
from benchmarks import accuracy, peers, process_sets, processes, simulation
from tests.support import approx, ar, assert_tau, flags
from xautocorr import Status
from xautocorr.models import var1

pytestmark = pytest.mark.xdist_group("accuracy")


@pytest.fixture(scope="module")
def cases():
    others = {name: peers.PEERS[name] for name in ("pyblock", "coda", "Geyer")}
    return [
        accuracy.measure(process, 12_000, 60, 4, others)
        for process in process_sets.HELD_OUT
    ]


def test_the_error_is_near_that_of_the_best_peer(cases):
    """These short chains are the benchmark's harder half, and 60 seeds are noisy."""
    assert accuracy.geometric_mean([case.ratio for case in cases]) < 1.05
    *_, second, worst = sorted(case.ratio for case in cases)
    assert second < 1.6
    assert worst < 2


def test_error_bars_cover_the_truth(cases):
    assert 0.93 < np.mean([case.covered for case in cases]) < 0.98
    assert min(case.covered for case in cases) >= 0.7  # Two errors under 80%.
    assert accuracy.geometric_mean([case.width for case in cases]) < 1.3
    assert 0.92 < np.mean([case.error_covered for case in cases]) < 0.98
    assert 0.93 < np.mean([case.mean_covered for case in cases]) < 0.97


def test_short_chains_are_flagged_and_long_ones_are_not(cases):
    long = [case.flagged for case in cases if case.length > 1000 * case.process.tau_int]
    assert np.mean(long) < 0.04
    for process in process_sets.HELD_OUT:
        assert accuracy.share_too_short(process, 20, 4) >= 0.9, process.name


@pytest.mark.parametrize("alpha", [-0.9, -0.5, 0, 0.99])
def test_tau_int_has_no_floor(alpha):
    result = ar(alpha, 10**6).autocorr.summary()
    assert result.tau_int == approx((1 + alpha) / (1 - alpha), rel=0.05)
    assert result.status == 0


@pytest.mark.parametrize(
    "process",
    [
        processes.ar2(20, 20),
        processes.oscillator(200, 0.5),
        processes.filtered(
            "overdamped", np.exp(-np.arange(900) / 30) - np.exp(-np.arange(900) / 4)
        ),
        processes.beside(processes.oscillator(16, 8), 40, 0.3),
    ],
    ids=lambda process: process.name,
)
def test_an_oscillation_is_part_of_the_spectrum(process):
    chains = simulation.draw(process, 2**18, 1, 0)[0]
    result = chains.autocorr.spectrum("step")
    assert result.status == 0
    assert_tau(result, process.tau_int)
    assert result.weight_oscillating > 0.6
    lags = np.arange(100)
    measured = [
        np.corrcoef(chains[:-100], chains[lag : lag - 100])[0, 1] for lag in lags
    ]
    np.testing.assert_allclose(
        xautocorr.autocorrelation(result, lags), measured, atol=0.03
    )


def test_what_no_model_follows_is_a_poor_fit_with_a_sound_tau_int():
    comb = processes.filtered("", np.tile([1.0, 0, 0, 0], 6))
    chains = simulation.draw(comb, 10**6, 3, 0)
    assert (chains.autocorr.spectrum("step").status == Status.POOR_FIT).all()
    result = chains.autocorr.summary("step")
    assert not result.status.any()
    assert_tau(result, comb.tau_int)


def test_n_required_is_where_too_short_clears():
    chains = ar(0.99, 40_000, 50)
    for length, flagged in [(2000, True), (40_000, False)]:
        result = chains[:, :length].autocorr.summary("step")
        assert ((result.status & Status.TOO_SHORT > 0) == flagged).all()
        assert ((result.n_required > length) == flagged).all()
        assert result.n_required.median() < 40_000


@pytest.mark.parametrize("method", ["likelihood", "gls"])
def test_the_two_modes_of_the_paper(method):
    result = var1(2**24, seed=0).autocorr.spectrum(method=method)
    assert_tau(result, 103.905)
    x = result.weight * result.variance
    for timescale, weight in [(9.5, 3.59), (66.2, 10.71)]:
        near = x.sel(timescale=slice(timescale / 2.5, timescale * 2.5))
        assert near.sum() == approx(weight, rel=0.05)
    assert result.tau_dominant == approx(66.2, rel=0.05)
    assert result.status == 0


@pytest.mark.parametrize("timescale", [1.3, 10, 150])
def test_one_mode_is_one_peak_off_the_mesh(timescale):
    result = ar(np.exp(-1 / timescale), 2**22, 4).autocorr.spectrum("step")
    near = result.weight.sel(timescale=slice(timescale / 1.5, timescale * 1.5))
    assert (near.sum("timescale") > 0.97).all()
    np.testing.assert_allclose(result.tau_dominant, timescale, rtol=0.04)
    np.testing.assert_array_equal(result.tau_slowest, result.tau_dominant)


def test_a_weak_slow_mode_is_the_slowest_peak():
    process = processes.decays("", [5, 200], [0.99, 0.01])
    result = simulation.draw(process, 2**23, 1, 0)[0].autocorr.spectrum()
    assert result.tau_dominant == approx(5, rel=0.05)
    assert result.tau_slowest == approx(200, rel=0.25)


def test_the_weights_add_up_to_one_and_to_tau_int():
    chains = xr.concat([ar(alpha, 50_000) for alpha in (-0.7, 0, 0.9)], "alpha")
    result = chains.autocorr.spectrum("step")
    implied = xautocorr.autocorrelation(result, np.arange(5000))
    np.testing.assert_allclose(implied.sel(lag=0), 1)
    np.testing.assert_allclose(2 * implied.sum("lag") - 1, result.tau_int, rtol=0.01)
    np.testing.assert_allclose(implied.sel(lag=3), [-0.343, 0, 0.729], atol=0.02)


def test_the_papers_fit_says_when_it_cannot_follow():
    result = ar(-0.5, 10**5).autocorr.spectrum(method="gls")
    assert flags(result) == Status.POOR_FIT | Status.UPPER_LIMIT


def test_the_papers_fit_takes_its_options():
    chain = var1(2**20, seed=0)
    result = chain.autocorr.spectrum(method="gls", ratio=4, min_bins=2**10)
    np.testing.assert_array_equal(result.timescale[:3], [1, 4, 16])
    assert not result.weight.sel(timescale=slice(2**10, None)).any()
    few = chain.autocorr.spectrum(method="gls", min_bins=2**16)
    assert Status.TOO_SHORT in flags(few)


@pytest.mark.parametrize("method", ["likelihood", "gls"])
@pytest.mark.parametrize("length", [2, 3, 5, 8, 33, 1000, 2**16])
def test_odd_chains_get_a_positive_tau_int(method, length):
    t, rng = np.arange(length), np.random.default_rng(0)
    chains = [t, t % 2, t % 4 // 2, t == 0, t == 1, 2 * t < length, np.sin(t), t**9.0]
    chains += [rng.standard_cauchy(length), np.diff(rng.random(length + 1))]
    result = xr.DataArray(chains).autocorr.spectrum("dim_1", method)
    varied = result.where(result.variance > 0, drop=True)
    for name in ("tau_int", "tau_int_error", "std_error", "n_required"):
        assert (np.isfinite(varied[name]) & (varied[name] > 0)).all(), name
    assert (varied.tau_int_lower < varied.tau_int).all()
    assert (varied.tau_int_upper > varied.tau_int).all()
    assert (varied.weight >= 0).all()
    assert (result.status[[0, 5]] > 0).all()
