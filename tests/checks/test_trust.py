"""A quick seeded subset of the benchmark of silent misses, and the flags behind it."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from benchmarks import trust
from benchmarks.kinds import KINDS
from tests.support import ar, flags
from xautocorr import AutocorrWarning, Status, open_table

RUNS = 100
BY_NAME = {kind.name: kind for kind in KINDS}


@pytest.fixture(scope="module")
def outcomes():
    quick = [k for k in KINDS if k.length <= 15_000 and not k.undetectable]
    return [(kind, trust.measure(kind, *kind.samples(RUNS, 0))) for kind in quick]


@pytest.mark.xdist_group("trust")
def test_silent_misses_and_false_alarms_are_rare(outcomes):
    def at_most(rate):
        """What so few runs can show, once in a hundred, of a kind at this rate."""
        return stats.binom.isf(0.01, RUNS, rate) / RUNS

    assert len(outcomes) >= 25
    for kind, outcome in outcomes:
        assert outcome.silent <= at_most(kind.max_silent), kind.name
        assert outcome.flagged <= at_most(trust.MAX_FALSE_ALARMS) or not kind.healthy
    assert np.mean([outcome.silent for _, outcome in outcomes]) < 0.046
    assert np.mean([o.flagged for kind, o in outcomes if kind.healthy]) < 0.01


@pytest.mark.parametrize(
    ("name", "flag", "never"),
    [
        ("1 + Pareto(1.2)", Status.HEAVY_TAILS, 0),
        ("exp(3x), `reweight`", Status.HEAVY_TAILS, 0),
        ("Events of chance 0.003", Status.HEAVY_TAILS, Status.DRIFT),
        ("A quarter missing", Status.GAPS, Status.TOO_SHORT),
        ("One of 4 replicas times 10⁻⁶", Status.REPLICAS_DISAGREE, 0),
        ("Replicas with opposite ramps", Status.DRIFT, 0),
    ],
)
def test_a_fault_gets_its_own_flag(name, flag, never):
    kind = BY_NAME[name]
    status = kind.analyse(*kind.samples(40, 1)).status
    assert (status & flag > 0).mean() >= 0.9
    assert (status & never > 0).mean() <= 0.025


@pytest.mark.parametrize("factor", [0.3, 4, 1e6])
def test_replicas_of_another_variance_disagree(factor):
    chains = ar(0.8, 4000, 4) * xr.DataArray([1, 1, factor, 1], dims="replica")
    result = chains.autocorr.summary("step", replica_dim="replica")
    assert Status.REPLICAS_DISAGREE in flags(result)


def test_the_scatter_of_replicas_takes_over_gradually():
    chains = ar(0.88, 4000, 4)
    offset = xr.DataArray(np.geomspace(0.01, 1, 200), dims="offset")
    apart = chains + offset * xr.DataArray([1, -1, 1, -1], dims="replica")
    result = apart.autocorr.summary("step", replica_dim="replica")
    assert 0.2 < (result.status & Status.REPLICAS_DISAGREE > 0).mean() < 0.8
    assert np.abs(np.diff(np.log(result.tau_int))).max() < 0.2


def test_sparse_holes_count_in_an_anticorrelated_chain():
    x = ar(-0.9, 1500, 400)
    x = x.where(np.random.default_rng(1).random(x.shape) > 0.01)
    result = x.autocorr.summary("step")
    assert (result.status == Status.GAPS).mean() > 0.8
    # Without the holes it would be 1/19, and an error bar that is 8% smaller.
    exact = np.sqrt((0.01 + 0.99 / 19) / (0.99 * 1500))
    assert result.std_error.mean() == pytest.approx(exact, rel=0.05)


def test_noise_in_the_last_digit_is_flagged_and_its_cure_works():
    x = 1.09 + np.spacing(1.09) * np.round(ar(0, 10_000))
    assert Status.ROUNDING in flags(x.autocorr.summary())
    cured = (x - 1.09).autocorr.summary()
    assert (cured.status, cured.tau_int.item()) == (0, pytest.approx(1, abs=0.06))


@pytest.mark.parametrize("scale", [1e-158, 1e-160, 1e-161])
def test_an_error_bar_that_underflows_is_flagged_and_its_cure_works(scale):
    tiny = scale * ar(0, 4000, 20)
    assert (tiny.autocorr.summary("step").status & Status.ROUNDING.value).all()
    cured = (tiny / scale).autocorr.summary("step")
    assert not (cured.status & Status.ROUNDING.value).any()
    np.testing.assert_allclose(cured.std_error, 4000**-0.5, rtol=0.2)


@pytest.mark.parametrize("size", [1e30, 1e78, -1e100, 1e150])
def test_a_wild_sample_of_any_size_is_flagged(size):
    chains = ar(0.8, 5000, 20)
    wild = chains.where(
        chains.step != 100 + 250 * xr.DataArray(range(20), dims="replica")
    )
    status = wild.fillna(size).autocorr.summary("step").status
    assert (
        status & (Status.HEAVY_TAILS if abs(size) < 1e70 else Status.ROUNDING)
    ).all()


@pytest.mark.parametrize("scale", [1e-157, 1e-100, 1e100])
def test_a_scale_without_fourth_powers_is_flagged(scale):
    status = (scale * ar(0.5, 20_000, 10)).autocorr.summary("step").status
    assert (status & Status.ROUNDING.value).all()


def test_long_bins_that_scatter_too_little_are_flagged():
    """Increments cancel in a sum, so only the noise's share of the variance counts."""
    chains = ar(0.99, 400_001, 20).diff("step") / 0.02**0.5
    chains = chains + 0.5 * np.random.default_rng(1).standard_normal(chains.shape)
    short = chains.isel(step=slice(20_000)).autocorr.summary("step")
    assert (short.status & Status.UPPER_LIMIT.value > 0).mean() > 0.5
    cured = chains.isel(replica=slice(5)).autocorr.summary("step")
    assert not (cured.status & (Status.TOO_SHORT | Status.UPPER_LIMIT)).any()
    np.testing.assert_allclose(cured.tau_int, 0.2, rtol=0.2)


def test_a_slow_rise_in_gromacs_output_is_flagged(data):
    run = open_table(next(data.glob("gromacs-complex/*xvg*")))
    result = run["dH/dλ bonded-lambda = 0.0000"].autocorr.summary()
    assert result.status or result.std_error > 1.3


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda x: x.where(x.step % 4 > 0), r"GAPS \(check why.*a weight of 0"),
        (lambda x: x + 30 * np.exp(-x.step / 200), r"TOO_SHORT \(cure DRIFT first"),
    ],
)
def test_the_advice_names_the_cause(change, said):
    with pytest.warns(AutocorrWarning, match=said):
        change(ar(0.9, 5000)).autocorr.summary()


@pytest.mark.parametrize("bend", [np.positive, np.sign])
def test_a_replica_that_is_a_copy_is_flagged(bend, through):
    chains = bend(ar(0.5, 2000, 300))
    assert chains.autocorr.summary("step", replica_dim="replica").status == 0
    chains[7] = chains[200]
    result = through(chains).autocorr.summary("step", replica_dim="replica").compute()
    assert result.status == Status.REPLICAS_DISAGREE


@pytest.mark.parametrize(("memory", "threshold"), [(0.0, 3.5), (0.9, 3.0)])
def test_rare_negative_signs_flag_no_healthy_run(memory, threshold):
    x, noise = (
        xr.DataArray(chains.values.reshape(100, 4, -1), dims=("run", "chain", "step"))
        for chains in (ar(0.8, 4000, 400), ar(memory, 4000, 400, seed=1))
    )
    sign = np.sign(noise + threshold)
    result = x.autocorr.summary("step", replica_dim="chain", sign=sign)
    assert (result.status > 0).mean() <= 0.03
