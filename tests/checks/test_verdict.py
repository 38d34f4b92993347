"""Replicas, burn-in, missing samples and awkward numbers, eagerly and through dask."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xautocorr
from tests.support import approx, ar, archive, assert_same, assert_tau, flags
from xautocorr import Status

N = 100_000


@pytest.fixture
def summary(through):
    return lambda x, **options: through(x).autocorr.summary("step", **options).compute()


def with_transient(chain, height=20, timescale=500):
    return chain + height * np.exp(-np.arange(chain.sizes["step"]) / timescale)


class TestReplicas:
    def test_a_hundred_chains_are_ten_times_tighter(self, summary):
        chains = ar(0.9, 10_000, 100)
        pooled, each = summary(chains, replica_dim="replica"), summary(chains)
        assert_tau(pooled, 19)
        assert each.std_error.mean() / pooled.std_error == approx(10, rel=0.06)
        assert pooled.tau_int_error < each.tau_int_error.median() / 8
        assert pooled.r_hat == approx(1, abs=0.003)
        assert (pooled.status, pooled.n_samples) == (0, 10**6)

    def test_thousands_of_short_chains(self, summary):
        pooled = summary(ar(0.9, 70, 4000), replica_dim="replica")
        assert_tau(pooled, 19)
        assert Status.REPLICAS_DISAGREE not in flags(pooled)

    def test_no_bin_spans_two_replicas(self, through):
        chains = ar(0.5, 7, 5)
        result = through(chains).autocorr.binning("step", replica_dim="replica")
        np.testing.assert_array_equal(result.n_bins, [35, 15, 5])
        pairs = chains.values[:, :6].reshape(-1, 2).mean(1)
        assert result.bin_variance.values[1] == approx(pairs.var(ddof=1))

    def test_several_dimensions_and_pool_agree(self, summary, through):
        chains = ar(0.5, 3000, 6)
        grid = xr.DataArray(chains.values.reshape(2, 3, -1), dims=("a", "b", "step"))
        expected = summary(chains, replica_dim="replica")
        assert_same(summary(grid, replica_dim=["b", "a"]), expected)
        assert_same(
            through(grid).autocorr.state("step").pool("a").pool("b").summary(), expected
        )

    def test_r_hat_is_gelman_and_rubins(self, summary):
        chains = ar(0.9, 200, 4)
        within = chains.var("step", ddof=1).mean()
        expected = np.sqrt(199 / 200 + chains.mean("step").var(ddof=1) / within)
        assert summary(chains, replica_dim="replica").r_hat == approx(expected)

    def test_padded_chains(self, summary):
        lengths = xr.DataArray([1000, 5000, 20_000, 40_000], dims="replica")
        chains = ar(0.9, 40_000, 4)
        chains = chains.where(chains.step < lengths)
        pooled = summary(chains, replica_dim="replica")
        assert (pooled.status, pooled.n_samples) == (0, 66_000)
        assert pooled.average == approx(chains.mean())
        assert_tau(pooled, 19)

    def test_chains_in_two_wells(self, summary):
        chains = ar(0.5, 10_000, 8) + xr.DataArray([5, -5] * 4, dims="replica")
        pooled = summary(chains, replica_dim="replica")
        assert Status.REPLICAS_DISAGREE in flags(pooled)
        assert pooled.ess == approx(8, rel=0.15)
        assert pooled.std_error == approx(1.9, rel=0.02)

    @pytest.mark.parametrize("value", [0.0, 1.5])
    def test_one_frozen_chain(self, summary, value):
        chains = ar(0.9, 5000, 8)
        chains[3] = value
        assert Status.REPLICAS_DISAGREE in flags(summary(chains, replica_dim="replica"))


class TestBurnIn:
    def test_a_transient_is_flagged_and_cut(self, summary, through):
        chain = with_transient(ar(0.9, N))
        assert Status.DRIFT in flags(summary(chain))
        cut = int(through(chain).autocorr.burn_in())
        assert 1500 < cut < 5000
        result = summary(chain, discard="auto")
        assert (result.status, result.n_discarded, result.n_samples) == (
            0,
            cut,
            N - cut,
        )
        assert result.average == approx(chain[cut:].mean())
        assert_tau(result, 19)

    @pytest.mark.parametrize("padding", [0, 5000])
    def test_a_wild_first_sample(self, summary, padding):
        chain = ar(0.9, N)
        chain[:padding], chain[padding] = np.nan, 1000
        assert Status.DRIFT in flags(summary(chain))
        result = summary(chain, discard="auto")
        assert 1 <= result.n_discarded - padding < 20 + padding / 5
        assert_tau(result, 19)

    def test_a_metastable_start_is_cut_where_it_ends(self, through):
        chain = ar(0.9, N)
        chain[:20_000] += 3
        assert 20_000 <= through(chain).autocorr.burn_in() < 24_000

    @pytest.mark.parametrize("alpha", [-0.5, 0, 0.9, 0.99])
    def test_stationary_chains_typically_lose_nothing(self, alpha):
        assert (ar(alpha, 20_000, 200).autocorr.burn_in("step") == 0).mean() > 0.85

    @pytest.mark.parametrize("discard", [0, "auto"])
    def test_a_ramp_stays_flagged(self, summary, discard):
        assert Status.DRIFT in flags(
            summary(ar(0.9, N) + np.linspace(0, 5, N), discard=discard)
        )

    def test_replicas_reveal_a_transient_that_each_hides(self, through):
        chains = through(with_transient(ar(0.9, 4000, 100), 0.6, 100))
        assert chains.autocorr.burn_in("step").median(skipna=False, dim="replica") == 0
        assert chains.autocorr.burn_in("step", replica_dim="replica").min() > 100

    def test_the_only_part_that_moves_is_not_cut(self, summary):
        chain = (ar(0.5, 5000) + 9).where(np.arange(5000) < 1000, 0.0)
        result = summary(chain, discard="auto")
        assert result.n_discarded == 0
        assert Status.DRIFT in flags(result)

    def test_a_count_equals_slicing(self, through):
        chain = ar(0.9, 5000)
        result = through(chain).autocorr.spectrum(discard=123)
        assert result.n_discarded == 123
        assert_same(result.assign(n_discarded=0), chain[123:].autocorr.spectrum())

    def test_discarded_samples_are_not_missing_ones(self, summary):
        result = summary(with_transient(ar(0.9, N)), discard="auto", skipna=False)
        assert result.status == 0

    @pytest.mark.parametrize("chunks", [{}, None], ids=["dask", "slabs"])
    def test_reads(self, chunks, tmp_path):
        run = with_transient(ar(0.9, 20_000, 2)).to_dataset()
        opened, reads = archive(tmp_path, run, {"step": 2000}, chunks=chunks)
        opened.x.autocorr.burn_in("step").compute()
        assert list(reads.values()) == [1] * 10
        reads.clear()
        # Twice, because chunks that were read once would have been held in memory.
        opened.x.autocorr.spectrum("step", discard="auto").compute()
        assert list(reads.values()) == [2] * 10

    @pytest.mark.parametrize(
        "derive",
        [
            pytest.param(lambda x: x[:, 5:-7], id="sliced"),
            pytest.param(lambda x: x[1] ** 2, id="one replica"),
            pytest.param(lambda x: x.isel(replica=[1, 0]), id="reordered"),
            pytest.param(lambda x: x.chunk(step=3333), id="rechunked"),
            pytest.param(lambda x: x.pad(step=(0, 99)), id="padded"),
            pytest.param(lambda x: x.mean("replica"), id="reduced"),
            pytest.param(lambda x: x.diff("step"), id="differenced"),
            pytest.param(lambda x: x.rolling(step=3).mean(), id="rolled"),
            pytest.param(lambda x: xr.concat([x, -x], "a").stack(b=["a", "replica"])),
        ],
    )
    def test_no_chunk_of_a_derived_array_waits_for_the_second_pass(
        self, derive, tmp_path
    ):
        run = with_transient(ar(0.9, 20_000, 2)).to_dataset()
        opened, reads = archive(tmp_path, run, {"step": 2000})
        result = derive(opened.x).autocorr.summary("step", discard="auto").compute()
        assert list(reads.values()) == [2] * 10
        assert_same(result, derive(run.x).autocorr.summary("step", discard="auto"))


class TestMissing:
    def test_nan_at_the_ends_is_a_shorter_chain(self, summary):
        chain = ar(0.9, 20_000)
        assert_same(summary(chain.pad(step=(0, 50_000))), summary(chain))
        both = summary(chain.pad(step=(777, 333)))
        assert (both.status, both.n_samples) == (0, 20_000)
        assert_tau(both, 19)

    def test_one_hole(self, summary):
        chain = ar(0.9, N)
        chain[54_321] = np.nan
        result = summary(chain)
        assert flags(result) == Status.GAPS
        assert result.average == approx(chain.mean(), rel=1e-10)
        assert result.variance == approx(chain.var(ddof=1), rel=1e-10)
        assert_tau(result, 19)
        strict = summary(chain, skipna=False)
        assert Status.NON_FINITE in flags(strict)
        assert np.isnan([strict.average, strict.std_error, strict.tau_int]).all()

    def test_bins_bridge_a_hole(self, through):
        chain = xr.DataArray([1, 2, np.nan, 4, 5, 6, 7, 8], dims="step")
        np.testing.assert_array_equal(
            through(chain).autocorr.binning().n_bins, [8, 4, 2]
        )

    @pytest.mark.parametrize("period", [2, 5, 16])
    def test_dense_holes(self, summary, period):
        chain = ar(0.99, N)
        chain[::period] = np.nan
        result = summary(chain)
        assert flags(result) & ~Status.POOR_FIT == Status.GAPS
        assert result.tau_int == approx(199 * (1 - 1 / period), rel=0.25)

    @pytest.mark.parametrize(
        ("samples", "status", "average"),
        [
            ([], Status.NO_DATA, np.nan),
            ([np.nan] * 40, Status.NO_DATA, np.nan),
            ([2.5], Status.NO_DATA, 2.5),
            ([1, 2, np.inf] * 20, Status.NON_FINITE, np.nan),
            ([np.inf, -np.inf] * 20, Status.NON_FINITE, np.nan),
            ([0.1] * 1001, Status.CONSTANT, 0.1),
        ],
    )
    @pytest.mark.parametrize("discard", [0, "auto"])
    def test_series_without_an_answer(self, through, samples, status, average, discard):
        chain = through(xr.DataArray(np.array(samples, float), dims="step"))
        result = chain.autocorr.spectrum(discard=discard).compute()
        assert flags(result) == status
        np.testing.assert_equal(
            [result.average.item(), result.tau_int.item()], [average, np.nan]
        )
        assert "tau_int" in repr(result)

    @pytest.mark.parametrize("written", [0.01, 0.5, 0.99])
    @pytest.mark.parametrize("offset", [0, 50])
    def test_an_unfinished_integer_archive(self, summary, written, offset):
        spins = (np.sign(ar(0.9, N)) + offset).astype(np.int8)
        spins[int(written * N) :] = 0
        # A large step half way also looks like a mode as slow as the chain.
        slow = Status.TOO_SHORT if offset else 0
        assert flags(summary(spins)) & (Status.DRIFT | slow)


class TestNumbers:
    @pytest.mark.parametrize(
        ("change", "rtol"),
        [
            (lambda x: x + 1e9, 1e-4),
            (lambda x: x * 1e-20, 1e-6),
            (lambda x: x * 1e-69, 1e-6),
            (lambda x: x * 1e69, 1e-6),
            (lambda x: (x + 1e4).astype(np.float32), 1e-3),
        ],
    )
    def test_offset_and_scale_leave_tau_alone(self, summary, change, rtol):
        chain = ar(0.9, N)
        result = summary(change(chain))
        assert result.status == 0
        assert result.tau_int == approx(summary(chain).tau_int, rel=rtol)

    def test_many_float32_keep_their_variance(self, summary):
        samples = (ar(0, 10**7) + 100).astype(np.float32)
        expected = samples.values.var(dtype=float, ddof=1)
        assert summary(samples).variance == approx(expected, rel=1e-10)

    def test_bool(self, summary):
        assert_tau(summary(ar(0.9, 10**6) > 0), 13.3)

    @pytest.mark.parametrize("dtype", ["?", "i1", "u1", "u8", "f2", ">f8", ">i4", "g"])
    def test_every_type_equals_its_float64_form(self, summary, dtype):
        signs = np.sign(ar(0.8, 5000, 2))
        samples = (100 * (signs if dtype == "i1" else signs + 1)).astype(dtype)
        assert_same(summary(samples), summary(samples.astype(float)))

    def test_masked_read_only_and_strided(self, summary):
        values = ar(0.8, 15_000).values[::-3]
        values.flags.writeable = False
        chain = xr.DataArray(values, dims="step")
        assert_same(summary(chain), summary(chain.copy()))
        masked = np.ma.masked_greater(values, 3)
        expected = summary(chain.where(chain <= 3))
        assert_same(summary(xr.DataArray(masked, dims="step")), expected)
        lazy = xr.DataArray(da.from_array(masked, 40, asarray=False), dims="step")
        assert_same(lazy.autocorr.summary(), expected)

    def test_complex(self, summary):
        chain = ar(0.9, N) + 1j * (2 + ar(0.5, N, seed=1))
        result = summary(chain)
        assert result.average.item() == approx(chain.values.mean())
        assert result.variance == approx(chain.values.var(ddof=1))
        assert_tau(result, (19 + 3) / 2)

    def test_counts_beyond_int32(self):
        length = 2**31 + 3
        samples = da.ones(length, dtype=np.int8, chunks=2**25).map_blocks(np.array)
        result = xr.DataArray(samples, dims="step").autocorr.summary().compute()
        assert (result.n_samples, result.average) == (length, 1)

    @pytest.mark.parametrize("discard", [0, "auto"])
    def test_a_series_does_not_feel_its_neighbours(self, through, discard):
        chains = with_transient(ar(0.9, 3000, 20), 10, 30)
        chains[0], chains[1], chains[3, 7], chains[4, 900:] = (
            np.nan,
            1.0,
            np.inf,
            np.nan,
        )
        together = through(chains).autocorr.spectrum("step", discard=discard).compute()
        for i in (2, 4, 19):
            assert_same(
                together.isel(replica=i), xautocorr.spectrum(chains[i], discard=discard)
            )


@pytest.mark.parametrize(
    "draw",
    [
        lambda: ar(0.0, 2000, 400),
        lambda: ar(0.9, 20_000, 400),
        lambda: ar(-0.7, 5000, 400),
        lambda: ar(0.9, 20_000, 400) > 1,
        lambda: np.exp(ar(0.8, 20_000, 400)),
    ],
)
def test_healthy_chains_rarely_drift_or_disagree(draw):
    chains = draw()
    each = chains.autocorr.summary("step").status
    groups = xr.DataArray(
        chains.values.reshape(100, 4, -1), dims=("a", "replica", "step")
    )
    pooled = groups.autocorr.summary("step", replica_dim="replica").status
    assert ((each & Status.DRIFT) > 0).mean() <= 0.02
    assert ((pooled & (Status.DRIFT | Status.REPLICAS_DISAGREE)) > 0).mean() <= 0.04
