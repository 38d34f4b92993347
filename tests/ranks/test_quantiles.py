import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import xautocorr
from tests.support import approx, ar, archive, assert_same, flags
from xautocorr import AutocorrWarning, Status
from xautocorr.ranks import pools

LEVELS = [0.025, 0.5, 0.975]
SHORT, LONG = 3000, 40_000  # Sorted whole, and cut into cells.
both_lengths = pytest.mark.parametrize("length", [SHORT, LONG])


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def with_margin(gaussian, margin):
    return gaussian.copy(data=margin.ppf(special.ndtr(gaussian.values)))


def plain_r_hat(chains):
    """The rank-normalised, folded, split R-hat of chains of one length, by sorting."""

    def r_hat(x):
        ranks = stats.rankdata(x).reshape(x.shape)
        z = stats.norm.ppf((ranks - 3 / 8) / (x.size + 1 / 4))
        n = x.shape[1] // 2
        z = np.concatenate([z[:, :n], z[:, -n:]])
        return np.sqrt((n - 1) / n + z.mean(1).var(ddof=1) / z.var(1, ddof=1).mean())

    return max(r_hat(chains), r_hat(abs(chains - np.median(chains))))


KINDS = {
    "gaussian": lambda x: x,
    "cauchy far from zero": lambda x: 1e9 + with_margin(x, stats.cauchy),
    "counts": lambda x: np.exp(1 + x / 2).astype(np.uint8),
    "fine lattice": lambda x: (2000 * x).round(),
    "censored": lambda x: x.clip(0.3, 1.5),
    "float32": lambda x: x.astype(">f4"),
}


@both_lengths
@pytest.mark.parametrize("kind", KINDS)
def test_values_are_numpys(kind, length):
    x, levels = KINDS[kind](ar(0.5, length)), [1e-5, 0.3, 0.001, 0.5, 0.93, 0.9999]
    found = x.autocorr.quantile(levels).value
    np.testing.assert_allclose(found, np.quantile(x.astype(float), levels), rtol=1e-13)


@pytest.mark.parametrize("margin", [stats.norm, stats.cauchy, stats.expon])
def test_twice_the_error_covers(margin):
    x = with_margin(ar(0.7, 6000, 400), margin)
    result = x.autocorr.quantile(LEVELS, "step")
    covered = abs(result.value - margin.ppf(LEVELS)) <= 2 * result.std_error
    assert np.all(abs(covered.mean("replica") - 0.954) < 3 * np.sqrt(0.044 / 400))
    assert (result.status == 0).mean() > 0.95


@pytest.mark.parametrize("margin", [stats.cauchy, stats.pareto(1.1)])
def test_the_median_cures_heavy_tails(margin):
    alpha, n = 0.8, 200_000
    x = with_margin(ar(alpha, n), margin)
    assert Status.HEAVY_TAILS in flags(x.autocorr.summary())
    result = x.autocorr.quantile(0.5)
    tau_int = 1 + 4 / np.pi * np.arcsin(alpha ** np.arange(1, 200)).sum()
    error = np.sqrt(tau_int / n) / 2 / margin.pdf(margin.median())
    assert result.status == 0
    assert result.ess == approx(n / tau_int, rel=0.1)
    assert result.std_error == approx(error, rel=0.1)


def test_too_few_samples_beyond_a_quantile_are_flagged():
    with pytest.warns(AutocorrWarning, match="3 TOO_SHORT"):
        result = ar(0.0, 5000).autocorr.quantile([1e-6, 0.002, 0.5, 0.9995])
    assert result.status.values.tolist() == [1, 1, 0, 1]
    # A hundred samples lie beyond it, but they come in a few bursts.
    assert Status.TOO_SHORT in flags(ar(0.98, 10_000).autocorr.quantile(0.01))


@both_lengths
def test_a_quantile_well_inside_ties_has_no_error(length):
    result = (ar(0.5, length) > 0.5).autocorr.quantile([0.3, 0.9])
    assert result.value.values.tolist() == [0, 1]
    assert np.all((result.std_error == 0) & (result.status == 0) & (result.ess > 500))


def test_a_quantile_near_the_end_of_ties_covers_the_jump():
    # A share of 0.51 is zero, which is one standard error from tipping the median.
    x = ar(0.5, 6000, 200) > stats.norm.ppf(0.51)
    result = x.autocorr.quantile(0.5, "step")
    assert (result.value == 1).mean() > 0.05
    assert (result.value <= 2 * result.std_error).mean() > 0.97


@both_lengths
def test_weights(length):
    x = ar(0.5, length)
    plain = x.autocorr.quantile(LEVELS)
    equal = x.autocorr.quantile(LEVELS, weights=np.full(length, 0.1))
    assert_same(equal, plain, rtol=1e-5)

    counts = np.random.default_rng(1).poisson(np.exp(x.values / 2))
    declared = x.assign_coords(w=("step", counts, {"xautocorr_role": "weights"}))
    result = declared.autocorr.quantile(LEVELS)
    repeated = np.quantile(np.repeat(x.values, counts), LEVELS)
    assert np.all(abs(result.value - repeated) < 0.1 * result.std_error)
    assert np.all(
        abs(result.value - stats.norm(0.5).ppf(LEVELS)) < 4 * result.std_error
    )
    assert_same(declared.autocorr.quantile(LEVELS, weights=False), plain)
    with pytest.raises(ValueError, match="cannot honour"):
        declared.autocorr.rank_diagnostics()


def test_twice_the_error_covers_under_weights():
    x = ar(0.5, 6000, 300)
    result = x.autocorr.quantile([0.1, 0.9], "step", weights=np.exp(x / 2))
    miss = abs(result.value - stats.norm(0.5).ppf([0.1, 0.9]))
    covered = (miss <= 2 * result.std_error).mean("replica")
    assert np.all(abs(covered - 0.954) < 3 * np.sqrt(0.044 / 300))


def test_weights_that_pick_a_narrow_slice():
    x = ar(0.0, 400_000)
    result = x.autocorr.quantile(0.5, weights=np.exp(-((500 * x) ** 2) / 2))
    # Of a Gaussian of width 1/500, with Kish's count of 400,000 √2/500.
    assert result.std_error == approx(np.sqrt(np.pi / 2 / 1131) / 500, rel=0.3)
    assert abs(result.value) < 3 * result.std_error


@both_lengths
@pytest.mark.parametrize(
    ("call", "options"),
    [
        ("quantile", {"q": [0.1, 0.5], "discard": 7}),
        ("quantile", {"q": [0.5], "discard": "auto", "weights": "w"}),
        ("rank_diagnostics", {"discard": "auto", "skipna": False}),
    ],
)
def test_the_chunks_do_not_matter(call, options, length):
    values = ar(0.6, length // 2, 6).values.reshape(2, 3, -1).T.copy()
    values[:40] += 30
    values[-100:, 0, 1] = np.nan
    x = xr.DataArray(values, dims=("step", "site", "replica"))
    x = x.assign_coords(w=np.exp(np.sin(x)).fillna(0))
    options = options | {"dim": "step", "replica_dim": "replica"}
    expected = getattr(xautocorr, call)(x, **options)
    chunks = {"step": (1, 0, 500, length // 2 - 501), "site": 2, "replica": 1}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        lazy = getattr(xautocorr, call)(x.chunk(chunks), **options)
    assert_same(lazy, expected)


def test_thin_blocks_of_many_series():
    x = ar(0.5, 330, 2000).values.reshape(20, 100, 330)
    x = xr.DataArray(x, dims=("site", "replica", "step"))
    options = {"q": 0.5, "dim": "step", "replica_dim": "replica"}
    assert_same(
        x.chunk(step=3).autocorr.quantile(**options), x.autocorr.quantile(**options)
    )


@pytest.mark.parametrize("chunks", [{}, None])
@pytest.mark.parametrize(("length", "n_reads"), [(SHORT, 1), (LONG, 3)])
def test_an_archive_is_read_at_most_three_times(
    tmp_path, monkeypatch, length, n_reads, chunks
):
    monkeypatch.setattr(pools, "_TILE_SAMPLES", 2**14)
    x = ar(0.5, length, 2).T
    stored = {"step": length // 3, "replica": 1}
    run, reads = archive(tmp_path, x.to_dataset(name="x"), stored, chunks=chunks)
    for call in (
        lambda x: x.autocorr.quantile([0.2, 0.5], "step", discard=11),
        lambda x: x.autocorr.rank_diagnostics("step"),
    ):
        reads.clear()
        assert_same(call(run.x), call(x))
        assert {n for key, n in reads.items() if key.startswith("x/")} == {n_reads}
    reads.clear()
    run.x.autocorr.quantile(0.5, "step", discard="auto").compute()
    assert max(reads.values()) == n_reads + 1


@both_lengths
def test_padding_and_discarding_shorten_the_chains(length):
    x = ar(0.5, length, 2)
    padded = x.pad(step=(0, 300))
    options = {"dim": "step", "replica_dim": "replica"}
    for call in (
        lambda x, **more: x.autocorr.quantile(LEVELS, **options, **more),
        lambda x, **more: x.autocorr.rank_diagnostics(**options, **more),
    ):
        assert_same(call(padded, discard=50), call(x[:, 50:]))
        assert flags(call(padded, skipna=False)) == Status.NON_FINITE
    x[:, :100] += 50
    cuts = x.autocorr.burn_in(**options)
    kept = np.concatenate([x[k, int(cuts[k]) :] for k in range(2)])
    result = x.autocorr.quantile(0.99, discard="auto", **options)
    assert result.value == approx(np.quantile(kept, 0.99), rel=1e-12)


@both_lengths
def test_each_series_has_its_own_status(length, through):
    x = ar(0.5, length, 5)
    x[1], x[2], x[3, 9], x[4, 1000] = 2.5, np.nan, np.inf, np.nan
    expected = [0, Status.CONSTANT, Status.NO_DATA, Status.NON_FINITE, Status.GAPS]
    result = through(x).autocorr.quantile(0.5, "step").compute()
    assert result.status.values.tolist() == expected
    np.testing.assert_array_equal(result.value[1:4], [2.5, np.nan, np.nan])
    np.testing.assert_array_equal(result.std_error[1:4], [0, np.nan, np.nan])
    ranks = through(x).autocorr.rank_diagnostics("step").compute()
    assert ranks.status.values.tolist() == expected
    for name in ("ess_bulk", "ess_tail", "r_hat_rank"):
        assert np.isnan(ranks[name]).values.tolist() == [0, 1, 1, 1, 0]


@pytest.mark.parametrize(
    "shape", [(2, 1, 0), (2, 0, 9), (0, 2, 9), (1, 1, 1), (2, 1, 3)]
)
def test_tiny_and_empty_input(shape, through):
    values = np.random.default_rng(0).random(shape)
    x = through(xr.DataArray(values, dims=("site", "replica", "step")))
    options = {"dim": "step", "replica_dim": "replica"}
    for weights in (None, xr.ones_like(x)):
        result = x.autocorr.quantile([0.4], weights=weights, **options).compute()
        expected = [[np.quantile(v, 0.4) if v.size else np.nan] for v in values]
        np.testing.assert_allclose(result.value, np.reshape(expected, (-1, 1)))
        assert np.all(result.status != 0)
    ranks = x.autocorr.rank_diagnostics(**options).compute()
    assert np.all((ranks.status != 0) & ranks.r_hat_rank.isnull())


def test_labels():
    x = ar(0.5, 1000, 2).assign_attrs(units="m").assign_coords(replica=["a", "b"])
    tree = xr.Dataset({"x": x, "y": x[0].drop_vars("replica")}).autocorr.quantile(
        [0.6, 0.4], "step"
    )
    result = tree["x"]
    assert list(result.data_vars) == ["value", "std_error", "ess", "status"]
    assert result["value"].dims == ("replica", "quantile")
    assert result["value"].units == result["std_error"].units == "m"
    assert xautocorr.to_table(tree)["quantile"].tolist() == [0.6, 0.4] * 3
    assert x.autocorr.quantile(0.4, "step").value.dims == ("replica",)


@pytest.mark.parametrize("q", [0, 1, 50, -0.1, np.nan, [], [[0.5]], "step", None, True])
def test_q_must_be_probabilities(q):
    with pytest.raises((ValueError, TypeError), match="q must be"):
        ar(0.5, 100).autocorr.quantile(q)


def test_other_bad_input():
    x = ar(0.5, 100)
    with pytest.raises(TypeError, match="complex"):
        (1j * x).autocorr.quantile(0.5)
    with pytest.raises(TypeError, match="complex"):
        (1j * x).autocorr.rank_diagnostics()
    with pytest.raises(ValueError, match="named 'quantile'"):
        x.assign_coords(quantile=0.1).autocorr.quantile(0.5)
    with pytest.raises(ValueError, match="negative"):
        x.autocorr.quantile(0.5, weights=x)
    for bad in (np.nan, np.inf):
        result = x.autocorr.quantile(0.5, weights=np.r_[np.ones(99), bad])
        assert Status.NON_FINITE in flags(result)
        assert np.isnan(result.value)


@pytest.mark.parametrize(("length", "tolerance"), [(1001, 1e-12), (LONG, 1e-4)])
@pytest.mark.parametrize("fault", ["none", "shift", "scale", "trend"])
@pytest.mark.parametrize("kind", ["cauchy far from zero", "counts"])
def test_r_hat_is_that_of_sorted_samples(kind, fault, length, tolerance):
    x = ar(0.5, length, 4)
    x[0] = {
        "none": x[0],
        "shift": x[0] + 1,
        "scale": x[0] / 4,
        "trend": x[0] + np.linspace(-2, 2, length),
    }[fault]
    x = KINDS[kind](x)
    result = x.autocorr.rank_diagnostics("step", replica_dim="replica")
    assert result.r_hat_rank == approx(plain_r_hat(x.values), abs=tolerance)
    assert (result.r_hat_rank > 1.01) == (fault != "none")


def test_frozen_chains_have_an_infinite_r_hat():
    x = xr.DataArray(np.repeat([[0.1], [0.2], [0.7]], 500, 1), dims=("replica", "step"))
    result = x.autocorr.rank_diagnostics("step", replica_dim="replica")
    assert result.r_hat_rank == np.inf
    assert Status.REPLICAS_DISAGREE in flags(result)


@both_lengths
def test_the_ess_are_those_of_the_scores_and_of_the_tails(length):
    x = with_margin(ar(0.7, length), stats.cauchy)
    result = x.autocorr.rank_diagnostics()
    scores = stats.norm.ppf((stats.rankdata(x) - 3 / 8) / (length + 1 / 4))
    tails = [length / (x <= t).autocorr.tau_int() for t in np.quantile(x, [0.05, 0.95])]
    bulk = length / x.copy(data=scores).autocorr.tau_int()
    assert result.ess_bulk == approx(bulk, rel=0.01)
    assert result.ess_tail == approx(min(tails), rel=0.02)


def test_stan_blocker(data):
    run = xautocorr.open_table(sorted(data.glob("stan-blocker/blocker.?.csv")))
    table = pd.read_csv(data / "stan-blocker/reference_posterior.csv", index_col=0)
    x, options = run[list(table.index)].to_dataarray(), {"replica_dim": "replica"}
    ranks = x.autocorr.rank_diagnostics("step", **options)
    np.testing.assert_allclose(ranks.r_hat_rank, table.rhat_rank, atol=1e-4)
    pairs = [(ranks.ess_bulk, table.ess_bulk), (ranks.ess_tail, table.ess_tail)]
    # At 2000 draws, each estimate of an ESS is uncertain by a fifth.
    for ours, theirs in pairs:
        assert np.median(abs(np.log(ours.values / theirs.values))) < 0.2
    for level, name in {0.1: "quantile10", 0.3: "quantile30", 0.5: "median"}.items():
        result = x.autocorr.quantile(level, "step", **options)
        # This model mixes slowly, so doubt widens many error bars beyond Stan's.
        for wider in (
            table[f"ess_{name}"].values / result.ess.values,
            result.std_error.values / table[f"mcse_{name}"].values,
        ):
            assert abs(np.log(np.quantile(wider, 0.25))) < 0.2
            assert np.median(wider) < 1.5


def test_the_error_covers_beside_a_point_mass():
    x = np.maximum(ar(0.7, 5000, 200, seed=1), 0)
    result = x.autocorr.quantile(0.52, "step")
    assert (abs(result.value - 0.0502) < 2 * result.std_error).mean() > 0.9


@pytest.mark.filterwarnings("ignore::xautocorr.AutocorrWarning")
def test_boolean_weights_bridge_the_gaps_of_ranks(through):
    whole = ar(0.95, 50_000)
    x = through(whole.where(np.random.default_rng(0).random(50_000) > 0.25))
    result = x.autocorr.rank_diagnostics(weights=x.notnull()).compute()
    expected = whole.autocorr.rank_diagnostics()
    assert result.status == 0
    assert result.ess_bulk.item() == pytest.approx(expected.ess_bulk.item(), rel=0.1)
    with pytest.raises(TypeError, match="only boolean"):
        x.autocorr.rank_diagnostics(weights=whole**2)
