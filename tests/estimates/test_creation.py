import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as hs

import xautocorr
from tests.strategies import chunkings
from tests.support import approx, ar, archive, assert_same
from xautocorr import Status


def error(estimates):
    return estimates.autocorr.summary().std_error


@given(hs.integers(1, 300), hs.integers(2, 40), hs.integers(0, 40), hs.data())
def test_the_bins_are_the_obvious_ones_for_any_chunking(length, n_bins, discard, data):
    rng = np.random.default_rng(length)
    x = 5 + rng.normal(size=(2, 3, discard + length))
    ends = discard + 1 + rng.integers(length, size=(2, 3, 1))
    x[np.arange(x.shape[-1]) >= ends] = np.nan
    signs = data.draw(
        hs.sampled_from([np.ones(x.shape), 2j + rng.normal(size=x.shape)])
    )
    chunks = tuple(data.draw(chunkings(n)) for n in x.shape)
    dims = ("run", "replica", "step")
    with dask.config.set(scheduler="sync"):
        found = xr.DataArray(da.from_array(x, chunks), dims=dims).autocorr.estimate(
            "step",
            replica_dim="replica",
            ensemble_dim="run",
            discard=discard,
            n_bins=n_bins,
            sign=signs if np.iscomplexobj(signs) else None,
        )
    expansion = found.data.expansion
    for run, end in enumerate(ends.max((1, 2))):
        level = next(
            k
            for k in range(99)
            if ((end - 1) >> k) - (discard >> k) < min(2 * n_bins, length)
        )
        own = np.where(np.isnan(x[run]), 0, signs[run])[:, discard:end]
        values = np.nan_to_num(x[run, :, discard:end])
        average = (own * values).sum() / own.sum()
        index = (np.arange(discard, end) >> level) - (discard >> level)
        excess = (own * (values - average) / own.sum()) @ np.eye(index[-1] + 1)[index]
        block = expansion.basis[run * len(expansion.basis) // 2].bins
        assert expansion.value[run] == pytest.approx(average)
        assert block.level == level
        kept = block.excess.shape[-1]
        np.testing.assert_allclose(block.excess[0], excess.real[:, :kept], atol=1e-12)
        np.testing.assert_allclose(excess.real[:, kept:], 0, atol=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_plain_estimate_is_the_summary(weighted, through):
    x = through(ar(0.9, 30_000, 3) + 1e9)
    options = {
        "dim": "step",
        "discard": 100,
        "weights": 2 + np.sin(x) if weighted else None,
    }
    expected = x.autocorr.summary(**options).compute()
    found = x.autocorr.estimate(**options).autocorr.summary()
    np.testing.assert_allclose(found.value, expected.average, rtol=1e-15)
    assert_same(found[["std_error", "status"]], expected[["std_error", "status"]])


@pytest.mark.parametrize("chunks", [{}, None], ids=["dask", "slabs"])
def test_a_dataset_is_read_once(chunks, tmp_path):
    x = ar(0.5, 5000, 2)
    run = xr.Dataset({"a": x, "b": x**2})
    opened, reads = archive(tmp_path, run, {"step": 1000, "replica": 1}, chunks=chunks)
    found, expected = (data.autocorr.estimate("step") for data in (opened, run))
    assert list(reads.values()) == [1] * 20
    assert_same(error(found.a * found.b), error(expected.a * expected.b))


def test_signs_and_weights_multiply():
    x = ar(0.5, 50_000)
    rng = np.random.default_rng(0)
    run = xr.Dataset(
        {
            "x": x,
            "s": x.copy(data=rng.choice([1, -1], x.size, p=[0.8, 0.2])),
            "w": np.exp(x / 2),
        }
    )
    found = run.autocorr.estimate("step", sign="s", weights="w")
    assert list(found) == ["x"]
    plain = xr.Dataset({"top": x * run.s * run.w, "bottom": run.s * run.w})
    plain = plain.autocorr.estimate("step")
    ratio = plain.top / plain.bottom
    # One error comes from all samples, and the other from bins, which is good to 3%.
    assert error(found.x) == approx(error(ratio), rel=0.03)
    assert error(found.x - ratio) < 1e-9 * error(ratio)
    with pytest.raises(ValueError, match=r"sign is given like weights.*no 'z'"):
        run.autocorr.estimate("step", sign="z")


def test_variables_of_one_run_are_correlated_whatever_their_cuts_and_bins():
    x = ar(0.5, 100_000)
    whole = x.autocorr.estimate("step")
    assert not error(whole - x.autocorr.estimate("step", n_bins=300))
    half = x.autocorr.estimate("step", discard=50_000)
    # The difference is half that of the two halves, and errs as the whole does.
    assert error(whole - half) == approx(np.sqrt(3 / 100_000), rel=0.1)
    one, other = (x.autocorr.estimate("step", ensemble=name) for name in "ab")
    assert not error(whole - other)
    assert error(one - other) == approx(np.sqrt(2) * error(whole))


def test_one_name_for_different_chains_is_refused():
    a, b = (ar(0.5, n).autocorr.estimate(ensemble="run") for n in (1000, 2000))
    with pytest.raises(ValueError, match="'run' stands for different chains: 1000 st"):
        a + b


def test_ensembles_of_very_different_lengths(through):
    x = ar(0.5, 300_000, 2, seed=1).rename(replica="T").assign_coords(T=[2.0, 2.5])
    x[1, 4000:] = np.nan
    found = through(x).autocorr.estimate("step", ensemble_dim="T")
    difference = (found[1] - found[0]).autocorr.summary()
    assert difference.status == 0
    assert difference.std_error == approx(np.sqrt(3 / 4000 + 3 / 300_000), rel=0.15)
    assert difference.ess * difference.tau_int == approx(304_000, rel=0.02)
    shares = (found[1] - found[0]).autocorr.budget()
    assert list(shares.ensemble) == ["T=2.0, 300000 steps", "T=2.5, 300000 steps"]
    np.testing.assert_allclose(shares, error(found) ** 2 / (error(found) ** 2).sum())
    with pytest.raises(ValueError, match="ensemble_dim must be among"):
        x.autocorr.estimate("step", replica_dim="T", ensemble_dim="T")


def test_many_short_ensembles_flag_their_sum():
    found = ar(0.9, 100, 30).autocorr.estimate("step", ensemble_dim="replica")
    result = found.sum().autocorr.summary()
    assert result.status & Status.TOO_SHORT
    assert result.n_required > 100


def test_runs_that_are_slightly_too_short_pass_together_as_they_do_when_pooled():
    x = ar(0.0, 150, 6)
    runs = x.autocorr.estimate("step", ensemble_dim="replica")
    assert (runs.autocorr.summary().status == Status.TOO_SHORT).all()
    assert x.autocorr.summary("step", replica_dim="replica").status == 0
    assert runs.mean().autocorr.summary().status == 0
    assert (runs[0] + runs[1] / 2).autocorr.summary().status == Status.TOO_SHORT


def test_series_without_an_answer_spoil_no_others():
    x = ar(0.5, 2000, 4)
    x[1], x[2, 5], x[3] = np.nan, np.inf, 0.1
    with pytest.warns(xautocorr.AutocorrWarning, match="3 of 4 series flagged"):
        found = x.autocorr.estimate("step")
    result = (found + found[0]).autocorr.summary()
    np.testing.assert_array_equal(
        result.status, [0, Status.NO_DATA, Status.NON_FINITE, 0]
    )
    assert error(found.sum()) == approx(error(found[0]), rel=0.1)
    assert (error(found)[3], found.autocorr.summary().value[3]) == (0, 0.1)


def test_a_run_whose_noise_cancels_but_for_two_bins_spoils_no_sum():
    x = ar(0.5, 2000)
    blip = 1e-3 * (x.step == 703) - 1e-3 * (x.step == 704)
    a = xr.Dataset({"x": x, "y": x + blip}).autocorr.estimate("step")
    other = ar(0.5, 2000, seed=1).autocorr.estimate("step")
    result = (other + (a.y - a.x)).autocorr.summary()
    assert (result.status, result.std_error) == (0, approx(error(other), rel=1e-3))
    assert result.n_required <= 2000


def test_the_edge_of_a_shift_is_no_alarm():
    c = (ar(0.5, 5000, 4) + 10).autocorr.estimate("step")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = np.log(c / c.shift(replica=-1)).autocorr.summary()
    np.testing.assert_array_equal(result.std_error.isnull(), [0, 0, 0, 1])


@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_the_scale_does_not_matter(scale):
    c = (ar(0.5, 5000, 2) + 10).autocorr.estimate("step")
    assert error(scale**2 * c.sum()) == approx(
        scale**2 * error(c.sum()), rel=1e-6, abs=0
    )


def test_external_inputs():
    a, b = xautocorr.external(2.0, 0.3, "PDG"), xautocorr.external(5.0, 0.4, "PDG")
    assert error(a + b) == approx(0.5)
    assert not error(a - xautocorr.external(2.0, 0.3, "PDG"))
    many = xautocorr.external(
        xr.DataArray([1, 2], dims="i"), xr.DataArray([0.3, 0.4], dims="i"), "v"
    )
    np.testing.assert_allclose(many.autocorr.covariance(), np.diag([0.09, 0.16]))
    x = ar(0.5, 10_000).autocorr.estimate()
    total = (many.sum() + 10 * x).autocorr.summary()
    assert total.std_error == approx(np.hypot(0.5, 10 * error(x)))
    assert total.tau_int == approx(x.autocorr.summary().tau_int)
    with pytest.raises(ValueError, match="not negative"):
        xautocorr.external(1.0, -0.1, "x")


def test_draws_have_the_covariance_also_between_variables():
    c = (ar(0.5, 20_000, 2) + 1).autocorr.estimate("step")
    z = c[0] + 1j * (c[1] + xautocorr.external(0.0, 0.01, "x"))
    both = xr.Dataset(
        {"c": c, "z": z.drop_vars("replica", errors="ignore"), "plain": 3}
    )
    draws = both.autocorr.resample(4000, seed=0)
    np.testing.assert_allclose(draws.z.real, draws.c[0])
    np.testing.assert_allclose(draws.z.std(), error(z), rtol=0.1)
    assert abs(draws.z.mean() - z.autocorr.summary().value) < 4 * error(z) / 4000**0.5
    assert_same(draws, both.autocorr.resample(4000, seed=0))


def test_calls_say_whether_they_want_samples_or_estimates():
    x = ar(0.5, 1000)
    with pytest.raises(TypeError, match="budget works on estimates"):
        x.autocorr.budget()
    with pytest.raises(TypeError, match="summary of estimates takes no dim"):
        x.autocorr.estimate().autocorr.summary("step")


def test_an_error_that_is_lost_in_a_difference_is_rounding():
    x = 0.01 * ar(0, 100_000) - 524_706
    a = xr.Dataset({"x": x, "x2": x**2}).autocorr.estimate("step")
    assert (a.x2 - a.x**2).autocorr.summary().status & Status.ROUNDING
    assert (a.x + 1e20 - 1e20).autocorr.summary().status & Status.ROUNDING
    assert (a.x * (1 + 1e-30 * a.x)).autocorr.summary().status == 0
