"""Doubt widens the error bar, and real engines get the flag that names their fault."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import xautocorr
from benchmarks import kinds
from tests.support import approx, ar, assert_same, assert_tau, flags
from xautocorr import AutocorrWarning, Status

POOLED = {"dim": "step", "replica_dim": "replica"}
BY_NAME = {kind.name: kind for kind in kinds.KINDS}


def widening(result):
    """The factor on the squared error bar."""
    return result.n_samples / result.ess / result.tau_int


def drawn(draw, *shape, seed=0):
    dims = ("run", "replica")[: len(shape) - 1]
    return xr.DataArray(draw(np.random.default_rng(seed), shape), dims=(*dims, "step"))


def test_ess_follows_the_error_bar_which_is_never_narrowed():
    x = drawn(kinds.slow_mode(0.6, 0.04, 200), 50, 12_000)
    for options in ({}, {"weights": 1 + x**2}, {"period": 50.0}):
        result = x.autocorr.summary("step", **options)
        np.testing.assert_allclose(result.ess, result.variance / result.std_error**2)
        assert widening(result).min() > 1 - 1e-12
        assert widening(result).median() > 1.5


def test_the_error_bar_grows_without_a_jump():
    share = xr.DataArray(np.linspace(0, 0.3, 600), dims="share")
    x = ar(0.6, 12_000) + share * ar(0.995, 12_000, seed=1)
    result = x.autocorr.summary("step")
    assert widening(result)[0] == 1
    assert widening(result).max() > 2
    assert np.abs(np.diff(np.log(result.std_error))).max() < 0.05


@pytest.mark.parametrize("hurst", [0.7, 0.8])
def test_long_memory_gets_about_its_true_error(hurst):
    result = drawn(kinds.fractional(hurst), 100, 8000).autocorr.summary("step")
    assert result.std_error.median() == approx(8000 ** (hurst - 1), rel=0.25)


@pytest.mark.parametrize("name", [name for name in BY_NAME if "+ t)" in name])
def test_a_power_law_transient_is_covered(name):
    result = BY_NAME[name].analyse(*BY_NAME[name].samples(100, 0))
    assert (abs(result.average) > 2 * result.std_error).mean() < 0.25


@pytest.mark.parametrize("padding", [(0, 30_000), (200, 0)])
def test_padding_does_not_hide_a_power_law_transient(padding):
    x = ar(0.5, 4000, 40) + 5 / np.sqrt(1 + np.arange(4000) / 10)
    result = x.pad(step=padding).autocorr.summary("step", discard="auto")
    assert (abs(result.average) > 2 * result.std_error).mean() < 0.25


class TestReplicas:
    SHARING = drawn(kinds.sharing(0.5), 20, 16, 4000)
    EXACT = np.sqrt(9 * (1 / 16 + 0.25) / 4000)

    @pytest.mark.parametrize(
        "error",
        [
            lambda x: x.autocorr.summary(**POOLED).std_error,
            lambda x: x.autocorr.summary(**POOLED, weights=x.notnull()).std_error,
            lambda x: x.autocorr.summary(**POOLED, joint="run").std_error,
            lambda x: x.autocorr.reweight(xr.ones_like(x), **POOLED).std_error,
        ],
    )
    def test_their_correlation_is_counted(self, error, through):
        assert np.median(error(through(self.SHARING))) == approx(self.EXACT, rel=0.15)

    def test_a_covariance_counts_it_too(self, through):
        # Each pair has its own matrix, so that one widened run moves only its partner.
        pairs = self.SHARING.coarsen(run=2).construct(run=("pair", "run"))
        matrices = through(pairs).autocorr.covariance(**POOLED, between="run")
        errors = np.diagonal(matrices, axis1=-2, axis2=-1) ** 0.5
        assert np.median(errors) == approx(self.EXACT, rel=0.15)

    def test_their_common_noise_is_no_drift(self):
        x = drawn(kinds.sharing(0.65), 100, 32, 2000)
        assert (x.autocorr.summary(**POOLED).status > 0).mean() <= 0.03
        x = x + 3 * np.exp(-x.step / 50)
        assert (x.autocorr.summary(**POOLED).status & Status.DRIFT > 0).mean() > 0.9

    @pytest.mark.parametrize("n_replicas", [4, 16, 64])
    @pytest.mark.parametrize("timescale", [200, 700, 10_000])
    def test_a_drift_of_them_all_is_no_common_noise(self, n_replicas, timescale):
        x = drawn(kinds.ar(0.8), 40, n_replicas, 2000)
        fall = np.exp(-x.step / timescale)
        x = x + 2 * fall / (1 - fall[-1])
        assert (x.autocorr.summary(**POOLED).status & Status.DRIFT > 0).mean() > 0.9

    def test_independent_ones_are_not_taken_for_correlated(self):
        x = drawn(kinds.ar(0.8), 200, 8, 1000)
        result = x.autocorr.summary(**POOLED)
        widening = result.n_samples / (result.ess * result.tau_int)
        # One healthy series in 15 is widened for a possible transient.
        assert np.isclose(widening, 1).mean() > 0.88

    @pytest.mark.parametrize("kept", [slice(3000), slice(1234, None)])
    @pytest.mark.parametrize("bend", [np.positive, np.sign])
    def test_a_copy_that_was_cut_is_flagged(self, kept, bend):
        x = bend(ar(0.8, 5000, 3))
        x[2] = np.nan
        x[2, kept] = x[0, kept]
        assert Status.REPLICAS_DISAGREE in flags(x.autocorr.state(**POOLED).summary())

    def test_a_common_start_is_no_copy(self):
        x = np.sign(drawn(kinds.ar(0.9), 300, 8, 2000))
        x[..., :40] = 1.0
        status = x.autocorr.summary(**POOLED).status
        assert (status & Status.REPLICAS_DISAGREE > 0).mean() < 0.01


def test_a_barostat_leaves_a_curve_that_is_still_falling(data):
    pressure = xautocorr.open_run(data / "lammps-own/npt.log").Press[200:]
    with pytest.warns(AutocorrWarning, match="still falling at its end"):
        result = pressure.autocorr.summary()
    assert flags(result) == Status.UPPER_LIMIT
    # The averages of 197 such runs scatter by 0.0106.
    assert result.tau_int_lower < 0.0106**2 * result.n_samples / result.variance


def spring(period, quality, velocity=False):
    """The position of a damped spring or its velocity, at unit variance."""
    radius = np.exp(-np.pi / (period * quality))
    poles = [1, -2 * radius * np.cos(2 * np.pi / period), radius**2]

    def draw(rng, shape):
        noise = rng.standard_normal((shape[0], shape[1] + 1000))
        x = signal.lfilter([1, -1] if velocity else [1], poles, noise)[:, 1000:]
        return x / x.std()

    return draw


class TestOscillationsThatCancel:
    def test_the_envelope_need_not_repeat_as_a_decay_must(self):
        """The envelope lasts 95 steps, and the runs 21 times that."""
        result = drawn(spring(100, 3), 60, 2000).autocorr.summary("step")
        assert (result.status != 0).mean() < 0.1
        assert (abs(result.average) > 2 * result.std_error).mean() < 0.1

    def test_a_few_periods_are_too_short(self):
        status = drawn(spring(100, 3), 10, 500).autocorr.summary("step").status
        assert (status & Status.TOO_SHORT.value).all()

    def test_a_slow_mode_under_the_ringing_widens_the_error_bar(self):
        x = drawn(spring(140, 3), 60, 4000)
        x += 0.2 * drawn(kinds.ar(np.exp(-1 / 300)), 60, 4000, seed=1)
        assert widening(x.autocorr.summary("step")).median() > 1.2

    def test_a_time_derivative_has_an_upper_limit_from_its_longest_bins(self):
        """As in the pressure under a barostat, no single oscillator fits."""
        x = drawn(spring(140, 3, velocity=True), 40, 4800)
        x += drawn(spring(46, 5, velocity=True), 40, 4800, seed=1)
        x += 0.7 * drawn(kinds.ar(0.4), 40, 4801, seed=2).diff("step")
        result = x.autocorr.summary("step")
        assert (result.status == Status.UPPER_LIMIT.value).mean() > 0.85
        assert (result.tau_int_lower < result.tau_int).all()
        assert (abs(result.average) < 2 * result.std_error).all()
        # Nine bins of 512 steps leave an error bar √9 times too wide.
        assert result.std_error.median() < 4.5 * result.average.std()


def test_a_heated_run_drifts(data):
    run = xautocorr.open_run(data / "lammps-own/npt-ramp.log")
    for discard in (0, 200, "auto"):
        assert Status.DRIFT in flags(run.Temp.autocorr.summary(discard=discard))


def test_averages_of_many_sweeps_need_no_oscillator():
    sweeps = ar(0.95, 8 * 100_000, 5)
    x = sweeps.coarsen(step=8).mean()
    result = x.autocorr.spectrum("step")
    assert result.averaged.all()
    assert not result.status.any()
    assert not result.weight_oscillating.any()
    assert_tau(result, 39 / 8 / float(x.var()))
    assert result.tau_dominant.median() == approx(-1 / np.log(0.95) / 8, rel=0.1)
    lags = [0, 1, 2, 5]
    measured = [xr.corr(x[0], x[0].shift(step=lag)) for lag in lags]
    implied = xautocorr.autocorrelation(result, lags)[0]
    np.testing.assert_allclose(implied, measured, atol=0.01)
    assert_same(result.tau_int, x.autocorr.tau_int("step"))
    assert not sweeps.autocorr.spectrum("step").averaged.any()
