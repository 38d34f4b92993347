"""The Green-Kubo integral, on processes in continuous time whose integral is known."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import xautocorr
from benchmarks import integrals as known
from tests.support import ar, archive, assert_same, flags
from xautocorr import AutocorrWarning, Status

DT = 0.25
RESULTS = ["value", "std_error", "value_lower", "value_upper"]


def flux(timescale, n_steps, n_replicas=None, seed=0):
    """C = exp(−lag/timescale), whose integral is `timescale` × DT."""
    x = ar(np.exp(-1 / timescale), n_steps, n_replicas, seed)
    return x.assign_coords(step=DT * x.step)


def assert_near(result, exact):
    """By the interval's lower side, since the upper one has room for slow modes."""
    assert flags(result) == 0
    error = (result.value - result.value_lower).item() / 2
    assert abs(result.value - exact) < 3 * error < 0.4 * exact


def assert_covers(result, exact):
    """The misses with status 0 are at most three standard errors above 5%."""
    sound = result.status.values == 0
    assert sound.mean() > 0.8
    missed = ~known.covers(result, exact)[sound]
    assert missed.mean() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / missed.size)


@pytest.mark.parametrize("mean", [None, 0])
def test_the_interval_is_that_of_the_product(mean):
    """For one decay, that of tau_int alone would be half as wide."""
    result = flux(10, 10_000, 400).autocorr.integral("step", mean=mean)
    assert_covers(result, 10 * DT)
    relative = result.value / (10 * DT) - 1
    assert abs(relative.mean()) < 3 * relative.std() / np.sqrt(400) + 0.01
    assert 1 / 1.3 < known.rms(10 * DT * relative / result.std_error) < 1.1


def test_room_for_a_weak_slow_decay_widens_the_error_bar():
    process = known.decay(4).plus(known.decay(40, 0.05))
    result = process.draw(60, 3, 8192).autocorr.integral("time", replica_dim="replica")
    lower_side = result.value - result.value_lower
    assert (result.std_error / lower_side).median() > 1


def test_heavy_tails_widen_the_interval():
    """Rare kicks make the variance noisy, and leave the correlation as it is."""
    rng, alpha, chance = np.random.default_rng(0), np.exp(-1 / 8), 0.01
    kicks = rng.standard_normal((200, 40_000)) * (rng.random((200, 40_000)) < chance)
    x = flux(8, 40_000, 200)
    x[:] = lfilter([np.sqrt((1 - alpha**2) / chance)], [1, -alpha], kicks)
    assert_covers(x.autocorr.integral("step"), 8 * DT)


def test_an_oscillation_mostly_cancels():
    process = known.ringing(30, 2)
    x = process.draw(1, 3, 2**15)[0]
    assert_near(x.autocorr.integral(replica_dim="replica", mean=0), process.integral)


def test_a_curve_that_no_spectrum_describes_gets_wider_errors():
    """The fit has one oscillator, and misses the slower of these two in short runs."""
    process = known.ringing(14, 3).plus(known.ringing(70, 2))
    result = process.draw(60, 1, 2000).autocorr.integral("time", mean=0)
    assert result.std_error.median() > known.rms(result.value - process.integral)


def test_it_is_the_variance_times_tau_int_and_scales_with_both_units():
    x = flux(10, 100_000)
    result, summary = x.autocorr.integral(), x.autocorr.summary()
    product = summary.variance * summary.tau_int * DT / 2
    assert result.value.item() == pytest.approx(product.item(), rel=1e-3)
    scaled = (3 * x + 7).assign_coords(step=-2 * x.step).autocorr.integral()
    for name in [*RESULTS, "running_integral", "running_integral_error"]:
        np.testing.assert_allclose(scaled[name], 18 * result[name], rtol=1e-6)
    np.testing.assert_allclose(scaled.lag_time, 2 * result.lag_time)


def test_complex_samples_add_their_parts():
    x = flux(10, 50_000) + 1j * (2 + flux(4, 50_000, seed=1))
    assert_near(x.autocorr.integral(mean=2j), 14 * DT)
    assert Status.BAD_MODEL in flags(x.autocorr.integral(mean=2))


class TestRunningIntegral:
    def test_it_follows_the_exact_one_within_its_errors(self):
        result = flux(10, 8192, 300).autocorr.integral("step", mean=0)
        result = result.sel(bin_size=slice(1, 256))
        lags = np.arange(1, 257)
        fading = np.clip(2 - 2 * lags / result.bin_size.values[:, None], 0, 1)
        exact = DT * (0.5 + fading @ np.exp(-lags / 10))
        running = result.running_integral
        scatter = running.std("replica")
        assert (abs(running.mean("replica") - exact) < 4 * scatter / np.sqrt(300)).all()
        ratio = result.running_integral_error.mean("replica") / scatter
        np.testing.assert_allclose(ratio, 1, atol=0.25)
        up_to_its_time = 10 * DT * -np.expm1(-result.lag_time / (10 * DT))
        np.testing.assert_allclose(exact, up_to_its_time, rtol=0.03)

    def test_its_errors_hold_up_to_the_length_of_short_replicas(self):
        x = flux(10, 64, 300 * 40).coarsen(replica=40).construct(replica=("run", "r"))
        result = x.autocorr.integral("step", replica_dim="r")
        scatter = result.running_integral.std("run")
        ratio = result.running_integral_error.mean("run") / scatter
        np.testing.assert_allclose(ratio, 1, atol=0.25)

    def test_it_takes_the_known_mean(self):
        x = flux(3, 256, 2) + 5
        w = [m * ((x.coarsen(step=m).mean() - 5) ** 2).mean().item() for m in (64, 128)]
        result = x.autocorr.integral(replica_dim="replica", mean=5)
        expected = DT / 2 * (2 * w[1] - w[0])
        assert result.running_integral.sel(bin_size=128) == pytest.approx(expected)


class TestKnownMean:
    def test_an_average_far_from_it_raises_the_integral(self):
        x = flux(10, 3000)
        error = x.autocorr.summary().std_error.item()
        near, far = (
            x.autocorr.integral(mean=x.mean().item() + z * error) for z in (0, 3.5)
        )
        assert near.value < x.autocorr.integral().value < far.value
        assert near.value_upper < far.value_upper

    @pytest.mark.parametrize("offset", [0.2, 1e4])
    def test_a_wrong_one_is_flagged_alone(self, offset):
        x = flux(10, 30_000, 3) + offset
        with pytest.warns(AutocorrWarning, match="far from mean="):
            result = x.autocorr.integral(replica_dim="replica", mean=0)
        assert flags(result) == Status.BAD_MODEL
        assert_near(x.autocorr.integral(replica_dim="replica", mean=offset), 10 * DT)

    @pytest.mark.parametrize(
        ("mean", "message"),
        [
            ("0", "one number"),
            (True, "one number"),
            (np.zeros(3), "subtract those"),
            (np.nan, "finite"),
            (1j, "samples are real"),
        ],
    )
    def test_a_bad_one_is_refused(self, mean, message):
        with pytest.raises((TypeError, ValueError), match=message):
            flux(3, 500).autocorr.integral(mean=mean)


class TestSampling:
    @pytest.mark.parametrize("timescale", [0.01, 0.7])
    def test_samples_too_far_apart_are_flagged(self, timescale):
        with pytest.warns(AutocorrWarning, match="too far apart.*more often"):
            result = flux(timescale, 20_000).autocorr.integral()
        assert flags(result) == Status.UNDETERMINED

    @pytest.mark.parametrize("fast", [0, 2])
    def test_a_lesser_bias_is_inside_the_interval(self, fast):
        """Also that of a part which decays between two samples."""
        timescale = 10 if fast else 1.5
        x = flux(timescale, 2**21) + np.sqrt(fast) * flux(0.01, 2**21, seed=1)
        result, exact = x.autocorr.integral(), DT * (timescale + 0.01 * fast)
        assert flags(result) == 0
        noise = result.value_upper - result.value
        assert result.value_lower < exact < result.value - noise


class TestDiffusion:
    @pytest.mark.parametrize("walk", [known.Walk(0.05, 8), known.Walk(0.1, 1, 0.02)])
    def test_walks_in_cages_give_it_within_their_error_bars(self, walk):
        result = known.diffusion_of(walk.draw(100, *known.WALK_SHAPES[0]))
        assert_covers(result, walk.diffusion)
        scatter = result.value.std()
        assert abs(result.value.mean() / walk.diffusion - 1) < 0.02
        assert 1 / 1.3 < result.std_error.median() / scatter < 1.3

    @pytest.mark.parametrize("walk", known.CAGED, ids=lambda walk: walk.name)
    def test_a_cage_that_outlasts_the_run_is_flagged(self, walk):
        result = known.diffusion_of(walk.draw(1, 48, 1024)[0])
        assert Status.TOO_SHORT | Status.UPPER_LIMIT in flags(result)
        assert result.n_required >= 2 * result.n_samples

    def test_a_loose_cage_is_not_taken_for_free_diffusion(self):
        """The first slope of the mean squared displacement is 2.7 times too high."""
        walk = known.Walk(0.01, 60)
        assert_covers(known.diffusion_of(walk.draw(40, 9, 4096)), walk.diffusion)

    @pytest.mark.parametrize(
        ("box", "flag"), [(5, Status.UPPER_LIMIT), (60, Status.WRAPS)]
    )
    def test_wrapped_positions_are_flagged_with_their_cure(self, box, flag):
        steps = known.wrapped(known.Walk(0.2, 2).draw(8, 12, 1024), box)
        with pytest.warns(AutocorrWarning, match="unwrap"):
            result = known.diffusion_of(steps)
        assert (result.status & flag.value).all()

    def test_large_true_hops_are_not_taken_for_wrapping(self):
        steps = known.Walk(10, 1, hops_per_frame=0.01).draw(8, 12, 1024)
        assert Status.WRAPS not in flags(known.diffusion_of(steps))

    def test_subdiffusion_is_flagged(self):
        """The mean squared displacement grows as t^0.8."""

        def correlation(t):
            return (abs(t + 1) ** 0.8 + abs(t - 1) ** 0.8) / 2 - t**0.8

        steps = known.Flux("fractional", correlation, 0).draw(1, 400, 512)[0]
        assert Status.TOO_SHORT in flags(known.diffusion_of(steps))

    def test_a_state_gives_the_same_and_advice_names_the_option(self):
        steps = known.Walk(0.2, 2).draw(1, 6, 4096)[0]
        state = steps.chunk(time=1000).autocorr.state("time", replica_dim="replica")
        result = state.integral(mean=0, averaged=True).compute()
        assert_same(result, known.diffusion_of(steps))
        with pytest.warns(AutocorrWarning, match="averaged=True"):
            assert flags(state.compute().integral(mean=0)) == Status.UNDETERMINED
        with pytest.raises(TypeError, match="True or False"):
            state.integral(averaged="no")

    @pytest.mark.usefixtures("lammps", "data")
    def test_positions_and_velocities_from_lammps_agree(self, tmp_path):
        results = known.liquid(tmp_path, 4000)
        velocities, positions = (
            results[name] for name in ("velocities", "positions, every 20 timesteps")
        )
        assert flags(velocities) == flags(positions) == 0
        error = np.hypot(velocities.std_error, positions.std_error)
        assert abs(positions.value - velocities.value) < 2 * error < 0.01


class TestTimes:
    def test_missing_ones_are_refused(self, no_compute):
        x = ar(0.9, 1000).chunk()
        for samples in (x, x.assign_coords(time=0.5 * x.step.variable)):
            with pytest.raises(ValueError, match=r"has none.*assign_coords.*swap_dims"):
                samples.autocorr.integral()

    @pytest.mark.filterwarnings("ignore:.*not evenly spaced")
    def test_uneven_ones_are_refused(self):
        x = flux(10, 1000).drop_isel(step=500)
        for call in (x.autocorr.integral, x.autocorr.state().integral):
            with pytest.raises(ValueError, match=r"one spacing.*assign_coords"):
                call()

    def test_a_count_of_steps_gets_a_warning_unless_it_has_units(self):
        x = flux(10, 10_000).assign_coords(step=4 * np.arange(10_000))
        with pytest.warns(AutocorrWarning, match="in LAMMPS the timestep"):
            x.autocorr.integral()
        x.step.attrs["units"], x.attrs["units"] = "fs", "bar"
        with warnings.catch_warnings(action="error"):
            result = x.autocorr.integral()
        assert_near(result, 40)
        assert {result[name].units for name in RESULTS} == {"(bar)^2 fs"}
        assert result.lag_time.units == "fs"

    def test_dates_give_seconds(self):
        dates = pd.date_range("2000", periods=10_000, freq="min")
        result = flux(10, 10_000).assign_coords(step=dates).autocorr.integral()
        assert_near(result, 600)
        assert "units" not in result.value.attrs


class TestReplicas:
    def test_padding_and_a_cut_leave_the_answer(self, through):
        x = flux(10, 20_000, 3)
        x[:, :200] += 30
        x[1, 9000:] = np.nan
        for discard in (200, "auto"):
            result = through(x).autocorr.integral(
                replica_dim="replica", discard=discard, mean=0
            )
            assert_near(result.compute(), 10 * DT)
            assert result.n_discarded >= 600

    def test_correlated_ones_count_for_less(self):
        own, common = flux(10, 10_000, 12), flux(10, 10_000, seed=1)
        alone, alike = (
            x.autocorr.integral(replica_dim="replica")
            for x in (own, np.sqrt(0.1) * own + np.sqrt(0.9) * common)
        )
        assert alike.std_error > 2 * alone.std_error


@pytest.mark.parametrize(
    ("change", "flag"),
    [
        (lambda x: 0 * x, Status.CONSTANT),
        (lambda x: x * np.nan, Status.NO_DATA),
        (lambda x: x.where(x.step != 5, np.inf), Status.NON_FINITE),
        (lambda x: x.where(x.step != 5), Status.GAPS),
        (lambda x: x[:2], Status.TOO_SHORT),
        (lambda x: x[:300], Status.TOO_SHORT),
        (lambda x: x.diff("step"), Status.UNDETERMINED),
    ],
)
@pytest.mark.parametrize("mean", [None, 0])
def test_faults_are_flagged(change, flag, mean):
    assert flag in flags(change(flux(10, 5000)).autocorr.integral(mean=mean))


def test_an_archive_is_read_once_and_only_when_asked(tmp_path):
    run = flux(10, 6000, 2).to_dataset()
    opened, reads = archive(tmp_path / "run.zarr", run, {"step": 1000})
    lazy = opened.autocorr.integral("step", replica_dim="replica", mean=0)
    assert not reads
    expected = run.x.autocorr.integral("step", replica_dim="replica", mean=0)
    assert_same(lazy.compute()["x"].to_dataset(), expected)
    assert list(reads.values()) == [1] * 6


def test_states_give_the_same_result(tmp_path):
    x = flux(10, 9000)
    expected = x.autocorr.integral(mean=0)
    first = x[:4000].autocorr.state()
    first.merge(x[4000:].autocorr.state(offset=4000)).save(tmp_path / "state")
    assert_same(xautocorr.State.load(tmp_path / "state").integral(mean=0), expected)
    accumulator = xautocorr.Accumulator()
    for start in range(0, 9000, 3000):
        accumulator.extend(x[start : start + 3000])
    assert_same(accumulator.state().integral(mean=0), expected)


def test_a_table_of_results_that_were_masked():
    result = flux(10, 20_000, 2).autocorr.integral("step")
    rows = xautocorr.paper_table(result.where(result.replica == 0)).splitlines()
    assert rows[2] == xautocorr.paper_table(result).splitlines()[2]


def test_states_without_times_say_so():
    x, accumulator = flux(10, 1000), xautocorr.Accumulator()
    accumulator.extend(x.values)
    with pytest.raises(ValueError, match="needs the times"):
        accumulator.state().integral()


def test_a_table_has_a_row_for_each_series():
    table = xautocorr.to_table(flux(10, 5000, 2).autocorr.integral("step"))
    assert list(table.replica) == [0, 1]
    assert set(RESULTS) < set(table)


@pytest.mark.usefixtures("lammps")
def test_the_viscosity_of_a_liquid_from_lammps(data, tmp_path):
    """A quarter of the input's run. STACIE gives 3.07(6) on twelve whole ones."""
    script = (data / "lammps-own/viscosity.in").read_text()
    stress = known.stresses(1, tmp_path, script.replace("run 120000", "run 30000"))
    fine, coarse = (
        stress[:, ::k].autocorr.integral(replica_dim="component", mean=0)
        for k in (1, 15)
    )
    assert flags(fine) == 0
    assert 1.5 < fine.value_lower < 3.07 < fine.value_upper < 6
    assert Status.UNDETERMINED in flags(coarse)


def test_a_label_named_like_a_result_is_refused():
    with pytest.raises(ValueError, match="rename"):
        flux(10, 500).assign_coords(lag_time=1).autocorr.integral()
