"""Estimates of one run stay correlated, however its samples were cut."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as hs
from scipy import signal

import xautocorr
from benchmarks.estimates import cuts
from tests.strategies import chunkings
from tests.support import approx, ar, assert_same
from xautocorr import Status

ALPHA, N, N_SEEDS = 0.7, 12_000, 5


def error(estimates):
    return estimates.autocorr.summary().std_error


def labelled(x, first=0, spacing=1):
    return x.assign_coords(step=first + spacing * np.arange(x.sizes["step"]))


@pytest.mark.parametrize("has_labels", [True, False])
def test_everyday_layouts_have_the_right_pull_or_lack_labels(has_labels):
    refused = 0
    for name, estimates, truth in cuts(100, has_labels):
        try:
            found = estimates().autocorr.summary()
        except ValueError as refusal:
            refused += "label its steps" in str(refusal)
            continue
        # The RMS of 100 pulls is good to 7%.
        pulls = (found.value - truth) / found.std_error
        assert (pulls**2).mean() ** 0.5 == approx(1, abs=0.21), name
        assert (found.status != 0).mean() <= 0.05, name
    assert refused == (0 if has_labels else 6)


@pytest.fixture(scope="module")
def runs():
    x = ar(ALPHA, N, 8 * N_SEEDS).values.reshape(8, N_SEEDS, N)
    return xr.DataArray(x, {"seed": list("abcde")}, ("run", "seed", "step"))


@hs.composite
def selections(draw):
    steps = slice(
        draw(hs.sampled_from([0, 1, 7, 100, 3000]) | hs.integers(0, N // 3)),
        draw(hs.just(N) | hs.integers(2 * N // 3, N)),
        draw(hs.sampled_from([1, 1, 2, 3, 4, 7, 10])),
    )
    seeds = draw(hs.lists(hs.integers(0, N_SEEDS - 1), min_size=1, unique=True))
    return {"step": steps, "seed": seeds}


@settings(max_examples=30, deadline=None)
@given(
    selections(),
    selections(),
    hs.sampled_from([1, -1, -0.5]),
    hs.sampled_from([(0, 1), (1, 1), (-5000, 10), (2.5, 0.002)]),
)
def test_any_two_selections_give_the_exact_error(runs, first, second, factor, clock):
    x, total, weights = labelled(runs, *clock), 0, np.zeros((N_SEEDS, N))
    for selection, own in ((first, 1), (second, factor)):
        part = x.isel(selection)
        total += own * part.autocorr.estimate("step", replica_dim="seed")
        weights[selection["seed"], selection["step"]] += own / part[0].size
    earlier = signal.lfilter([1], [1, -ALPHA], weights)
    exact = np.sqrt((weights * (2 * earlier - weights)).sum())
    found = total.autocorr.summary()
    # A stretch of a few steps has an error that is known only roughly.
    slack = 0.03 * np.sqrt((1 + ALPHA) / (1 - ALPHA) / N)
    assert found.std_error.median() == approx(exact, rel=0.2, abs=slack)
    assert (found.status & ~Status.CONSTANT != 0).sum() <= 2


@settings(max_examples=40)
@given(
    hs.integers(2, 300),
    hs.integers(2, 40),
    hs.sampled_from([(3, 1), (-70, 10), (0.25, 0.1), (1000, 3)]),
    hs.data(),
)
def test_bins_lie_on_the_labels_for_any_chunking(length, n_bins, clock, data):
    x = labelled(ar(0, length), *clock)
    with dask.config.set(scheduler="sync"):
        lazy = x.chunk(step=data.draw(chunkings(length)))
        (block,) = lazy.autocorr.estimate(n_bins=n_bins).data.expansion.basis
    bins = block.label_bins
    index = np.floor(x.step.values / 2.0**bins.level + 1e-9).astype(int) - bins.first
    expected = np.bincount(index, (x - x.mean()).values / length)
    assert len(expected) <= 2 * n_bins
    np.testing.assert_allclose(bins.excess[0, 0], expected, atol=1e-12)


def _stored(x, path):
    x.autocorr.state().save(path / "state")
    return xautocorr.State.load(path / "state").estimate()


def _merged(x, path):
    later = x[777:].autocorr.state(offset=777)
    return x[:777].autocorr.state().merge(later).estimate()


def _accumulated(x, path):
    accumulator = xautocorr.Accumulator()
    accumulator.extend(x[:500])
    accumulator = pickle.loads(pickle.dumps(accumulator))
    accumulator.extend(x[500:900].values)
    accumulator.extend(x[900:].values)
    return accumulator.state().estimate()


def _saved(x, path):
    x.autocorr.estimate().autocorr.save(path / "estimates")
    return xautocorr.load_estimates(path / "estimates")


@pytest.mark.parametrize(
    "route",
    [
        _stored,
        _merged,
        _accumulated,
        _saved,
        lambda x, _: x.autocorr.state(resume=x[:999].autocorr.state()).estimate(),
        lambda x, _: pickle.loads(pickle.dumps(x.autocorr.estimate())),
        lambda x, _: x.chunk(step=700).autocorr.estimate(),
    ],
)
def test_a_slice_lines_up_by_every_route(route, tmp_path):
    x = labelled(ar(0.9, 30_000), 50, 10)
    whole, part = x.autocorr.estimate(), x[100::3]
    expected = (whole - part.autocorr.estimate()).autocorr.summary()
    assert expected.std_error < error(whole) / 5
    assert_same((whole - route(part, tmp_path)).autocorr.summary(), expected)


def test_labels_change_no_result_of_one_call():
    x = ar(0.8, 20_000)
    plain, timed = (
        xr.Dataset({"x": y, "x2": y**2}).autocorr.estimate()
        for y in (x, labelled(x, 3.5, 0.1))
    )
    expected = (plain.x2 - plain.x**2).autocorr.summary()
    assert_same((timed.x2 - timed.x**2).autocorr.summary(), expected)
    assert not error(plain.x - timed.x)
    assert not error(timed.x - labelled(x, 0, 500).autocorr.estimate())


def test_dates_are_labels_too():
    x = ar(0.9, 20_000)
    dated = x.assign_coords(step=pd.date_range("2020", periods=x.size, freq="min"))
    errors = [
        error(y.autocorr.estimate() - y[100:].autocorr.estimate())
        for y in (dated, labelled(x))
    ]
    assert errors[0] == approx(errors[1], rel=0.05)


def test_nan_in_place_of_a_slice_gives_its_error():
    x = labelled(ar(0.9, 20_000))
    both = xr.Dataset({"x": x, "y": x.where(x.step >= 100)}).autocorr.estimate()
    found = (both.x - both.y).autocorr.summary()
    assert found.status == 0
    assert found.std_error == approx(
        error(both.x - x[100:].autocorr.estimate()), rel=0.05
    )


@pytest.mark.parametrize("has_labels", [True, False])
def test_one_run_that_is_pooled_in_several_ways_is_one(runs, has_labels):
    x = runs[0] if has_labels else runs[0].drop_vars("seed")
    pooled = x.autocorr.estimate("step", replica_dim="seed")
    for same in (
        x.autocorr.estimate("step").mean(),
        x.autocorr.estimate("step", ensemble_dim="seed").mean(),
        x[::-1].autocorr.estimate("step", replica_dim="seed"),
        x.mean("seed").autocorr.estimate(),
    ):
        assert error(pooled - same) < 1e-9


def test_the_covariance_of_slices_counts_their_overlap():
    x = labelled(ar(0.5, 40_000))
    parts = x[:20_000], x[10_000:30_000], x[20_000:]
    matrix = xr.concat(
        [y.autocorr.estimate() for y in parts], "k"
    ).autocorr.covariance()
    exact = 3 / 20_000 * np.array([[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]])
    np.testing.assert_allclose(matrix, exact, rtol=0.25)


def _rare_events(seed):
    return xr.DataArray(np.random.default_rng(seed).random(4000) < 0.005, dims="step")


def _oscillating(seed):
    noise = np.random.default_rng(seed).normal(size=4000)
    return xr.DataArray(signal.lfilter([1], [1, -1.97, 0.98], noise), dims="step")


@pytest.mark.parametrize(
    "draw",
    [
        lambda seed: ar(0.9, 4000, seed=seed),
        lambda seed: labelled(ar(0.9, 4000, seed=seed)),
        lambda seed: ar(0.9, 4000 + 300 * seed, seed=seed),
        _rare_events,
        _oscillating,
    ],
)
def test_independent_runs_stay_so_without_a_name(draw):
    each = xr.concat([draw(seed).autocorr.estimate() for seed in range(30)], "run")
    assert error(each.sum()) == approx(np.hypot.reduce(error(each).values))
    assert len(set(each.sum().autocorr.budget().ensemble.values)) == 30
    assert np.count_nonzero(each.autocorr.covariance()) == 30


def test_many_faint_correlations_between_calls_add_up():
    common = 0.15 * ar(0, 6000, seed=99)
    total = sum((ar(0, 6000, seed=k) + common).autocorr.estimate() for k in range(60))
    assert error(total) == approx(np.sqrt((60 + (60 * 0.15) ** 2) / 6000), rel=0.15)


def test_one_correlated_entry_among_many_is_found():
    x = ar(0.5, 2000, 300)
    difference = x.autocorr.estimate("step") - x[217].autocorr.estimate()
    assert error(difference)[217] == 0


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (slice(500, 7000, 2), slice(2000, None, 3)),
        (slice(6000), slice(3000, 9000)),
        (slice(None), slice(2000, None, 7)),
        (slice(100, None), slice(-100)),
    ],
)
def test_slices_without_labels_do_not_pass_for_independent(first, second):
    x = ar(0.9, 10_000)
    total = x[first].autocorr.estimate() + x[second].autocorr.estimate()
    with pytest.raises(ValueError, match=r"correlated.*label its steps.*ensemble="):
        error(total)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda x: labelled(x[4000:]),
        lambda x: labelled(x[::10]),
        lambda x: labelled(x[::10], 0, 0.02),
        lambda x: x[4000::12],
    ],
)
@pytest.mark.parametrize("name", [None, "run"])
def test_labels_that_do_not_match_are_refused(relabel, name):
    x = ar(0.9, 40_000)
    each = (y.autocorr.estimate(ensemble=name) for y in (labelled(x), relabel(x)))
    with pytest.raises(ValueError, match="in one unit"):
        error(sum(each))


@pytest.mark.parametrize("replicas", [[9], [3, 7, 12], slice(8, None)])
def test_some_replicas_are_found_among_many_without_labels(replicas):
    x = ar(0.5, 4000, 16)
    whole, some = (
        y.autocorr.estimate("step", replica_dim="replica") for y in (x, x[replicas])
    )
    exact = np.sqrt(3 / 4000 * (1 / len(x[replicas]) + 3 / 16))
    assert (whole + some).autocorr.budget().size == 1
    assert error(whole + some) == approx(exact, rel=0.2)


def test_a_complex_factor_hides_no_correlation():
    x = labelled(ar(0.5, 20_000))
    difference = x.autocorr.estimate() - x[2000:].autocorr.estimate()
    for factor in (1j, 1 + 1j, 1 - 1j):
        expected = abs(factor) * error(difference)
        assert error(factor * difference) == approx(expected, rel=0.05)


def test_an_empty_run_spoils_only_its_own_entry():
    each = [x.autocorr.estimate() for x in (ar(0.5, 2000), ar(0.5, 2000)[:0])]
    assert sum(each).autocorr.summary().status == Status.NO_DATA
    assert xr.concat(each, "run").autocorr.covariance()[0, 0] > 0


def test_a_variable_without_samples_passes_on_its_flag():
    a = xr.Dataset(
        {"x": ar(0.5, 2000), "y": ar(0.5, 2000) * np.nan}
    ).autocorr.estimate()
    assert (a.x + a.y).autocorr.summary().status == Status.NO_DATA


def test_identities_are_constant():
    x = labelled(ar(0.5, 4096, 5) + 3)
    whole, first, second = (
        y.autocorr.estimate("step") for y in (x, x[:, :2048], x[:, 2048:])
    )
    for constant in (
        (first + second) / 2 - whole,
        (whole / whole.sum()).sum(),
        (whole - whole.mean()).sum(),
    ):
        assert (constant.autocorr.summary().status == Status.CONSTANT).all()
