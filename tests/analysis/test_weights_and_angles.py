"""Weights and angles, against the linearised series written out by hand."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as hs

from tests.strategies import chains, chunkings
from tests.support import approx, ar, archive, assert_same, assert_tau, flags
from xautocorr import Status

X = ar(0.8, 6000, 3)
W = X.copy(data=np.random.default_rng(1).exponential(size=X.shape))
POOLED = {"dim": "step", "replica_dim": "replica"}
TURN = 2 * np.pi


def by_hand(x, w, period):
    """The average and the linearised series of chains (..., step), pooled."""
    valid = ~np.isnan(x) & (w > 0)
    x, w = np.where(valid, x, 0), np.where(valid, w, 0)
    if period:
        average = np.angle(np.sum(w * np.exp(1j * TURN * x / period))) * period / TURN
        phase = TURN * (x - average) / period
        across, along = np.sin(phase) * period / TURN, np.cos(phase)
    else:
        average = np.sum(w * x) / w.sum()
        across, along = x - average, 1
    begun = np.logical_or.accumulate(valid, -1)
    inside = begun & np.logical_or.accumulate(valid[..., ::-1], -1)[..., ::-1]
    series = w * across * inside.sum() / np.sum(w * along)
    return average, np.where(inside, series, np.nan), valid.sum()


@settings(max_examples=30)
@given(chains(((1,), (3,))), hs.sampled_from([None, 9.0]), hs.data())
def test_any_chunking_gives_the_linearised_series(samples, period, data):
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=samples.shape) * (rng.random(samples.shape) < 0.8)
    chunks = tuple(data.draw(chunkings(n)) for n in samples.shape)
    x = xr.DataArray(da.from_array(samples, chunks), dims=X.dims)
    with dask.config.set(scheduler="sync"):
        result = x.autocorr.spectrum(**POOLED, weights=weights, period=period).compute()
    if not (~np.isnan(samples) & (weights > 0)).any():
        assert result.status == Status.NO_DATA
        return
    average, series, n_valid = by_hand(samples, weights, period)
    expected = xr.DataArray(series, dims=X.dims).autocorr.binning(**POOLED)
    assert result.n_samples == n_valid
    assert result.average == approx(average, abs=1e-12)
    names = ["n_bins", "bin_variance", "theta_error"]
    xr.testing.assert_allclose(result[names], expected[names], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("period", [None, 7.0])
def test_the_error_is_that_of_the_linearised_series(period, through, monkeypatch):
    monkeypatch.setattr("xautocorr.log_binning.linearised._SLAB_SAMPLES", 1500)
    x = np.exp(X / 2)  # Skewed, so that the fourth moments count.
    result = through(x).autocorr.summary(**POOLED, weights=W, period=period).compute()
    average, series, _ = by_hand(x.values, W.values, period)
    expected = x.copy(data=series).autocorr.summary(**POOLED)
    assert result.average == approx(average, rel=1e-12)
    assert result.std_error == approx(expected.std_error, rel=1e-8)
    assert result.ess == approx(result.variance / result.std_error**2)
    assert result.tau_int == approx(result.n_samples / result.ess)
    assert result.status == 0


@pytest.mark.parametrize("x", [X, X + 1j * ar(0.3, 6000, 3, seed=2)])
@pytest.mark.parametrize("discard", [100, "auto"])
def test_equal_weights_change_nothing(x, discard, through):
    x = (x + 9 * np.exp(-x.step / 20)).where(x.step < 3000 + 1000 * x.replica)
    x = through(x.assign_attrs(units="eV"))
    weighted = x.autocorr.spectrum(**POOLED, discard=discard, weights=[3] * 6000)
    plain = x.autocorr.spectrum(**POOLED, discard=discard)
    assert_same(weighted.drop_vars("n_required"), plain.drop_vars("n_required"))
    assert weighted.average.attrs == plain.average.attrs


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e200), (0, 1e-200)])
def test_offsets_and_the_scale_of_the_weights_cost_no_digits(offset, scale, through):
    result = through(X + offset).autocorr.summary("step", weights=scale * W)
    expected = X.autocorr.summary("step", weights=W)
    np.testing.assert_allclose(result.std_error, expected.std_error, rtol=1e-5)


def test_counts_equal_repeated_rows():
    x, counts = ar(0.5, 100_000), 1 + (ar(0.5, 100_000) > 0) * 4
    result = x.autocorr.summary(weights=counts)
    expected = xr.DataArray(np.repeat(x.values, counts)).autocorr.summary()
    assert result.average == approx(expected.average)
    assert result.variance == approx(expected.variance, rel=1e-4)
    assert result.std_error == approx(expected.std_error, rel=0.04)


def test_every_way_to_give_weights(through):
    expected = X.autocorr.tau_int("step", weights=W)
    run = through(xr.Dataset({"x": X, "w": W}))
    declared = run.set_coords("w")
    declared.w.attrs = {"xautocorr_role": "weights"}
    tree = xr.DataTree.from_dict({"a": run[["x"]], "b": run[["w"]]})
    for found in (
        run.autocorr.tau_int("step", weights="w"),
        run[["x"]].autocorr.tau_int("step", weights=W.rename("x").to_dataset()),
        run[["x"]].autocorr.tau_int("step", weights=W.values),
        declared.autocorr.tau_int("step"),
        tree.autocorr.tau_int("step", weights="b/w")["a"],
    ):
        assert list(found.data_vars) == ["x"]
        assert_same(found["x"], expected)
    ignored = declared.x.autocorr.tau_int("step", weights=False)
    assert_same(ignored, X.autocorr.tau_int("step"))


def test_weights_may_add_a_dimension_and_other_chunks():
    beta = xr.DataArray([0.0, 0.3], {"beta": [0.0, 0.3]})
    x = X.chunk(step=1000).assign_coords(time=X.step.variable.chunk(777))
    for result in (
        x.autocorr.summary(**POOLED, weights=np.exp(beta * X)),
        x.autocorr.reweight(np.exp(beta * X), **POOLED).rename(value="average"),
    ):
        assert (abs(result.average - beta) < 4 * result.std_error).all()


@pytest.mark.parametrize("chunks", [{}, None], ids=["dask", "slabs"])
def test_each_chunk_is_read_once(chunks, tmp_path):
    run = xr.Dataset({"x": X, "w": W})
    opened, reads = archive(tmp_path, run, {"step": 2000}, chunks=chunks)
    opened.autocorr.summary("step", weights="w", period=9).compute()
    assert list(reads.values()) == [1] * 6


@pytest.mark.usefixtures("no_compute")
def test_it_is_lazy():
    result = X.chunk().autocorr.spectrum(**POOLED, weights=W, period=9, discard="auto")
    assert all(array.chunks is not None for array in result.values())


def test_bad_weights_spoil_just_their_series(through):
    x, w = ar(0.5, 3000, 7), xr.ones_like(ar(0.5, 3000, 7))
    w[1, 5], w[2, -1], w[3], w[4, 7], x[5], x[6, 9] = (
        np.inf,
        np.nan,
        0,
        1e9,
        0.1,
        np.inf,
    )
    result = through(x).autocorr.summary("step", weights=w).compute()
    spoilt = Status.NON_FINITE
    expected = [0, spoilt, spoilt, Status.NO_DATA, Status.CONSTANT, spoilt]
    np.testing.assert_array_equal(result.status.drop_isel(replica=4), expected)
    assert Status.HEAVY_TAILS in flags(result.isel(replica=4))
    np.testing.assert_array_equal(result.average.isnull(), [0, 1, 1, 1, 0, 0, 1])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": W - 1}, ValueError, "negative.*sign="),
        ({"weights": W * 1j}, TypeError, "real.*sign="),
        ({"weights": "w"}, ValueError, "there is no 'w'"),
        ({"weights": W[:, 0]}, ValueError, "need the dimension 'step'"),
        ({"weights": W[:, 1:]}, ValueError, "do not line up"),
        ({"weights": np.ones(5)}, ValueError, "fit neither"),
        ({"weights": xr.Dataset({"y": W})}, ValueError, "no entry for variable 'x'"),
        ({"period": 0}, ValueError, "positive"),
        ({"period": "2pi"}, TypeError, "a number"),
        ({"period": {"y": 1}}, ValueError, "names 'y'"),
    ],
)
def test_wrong_options_name_their_cause(options, error, message):
    with pytest.raises(error, match=message):
        X.autocorr.summary("step", **options)


@pytest.mark.parametrize(("kept", "exact"), [(0.75, 29.5), (0.05, 2.9)])
def test_weights_bridge_gaps(kept, exact, through):
    x = ar(0.95, 400_000)
    x = through(x.where(np.random.default_rng(1).random(x.shape) < kept))
    result = x.autocorr.summary(weights=x.notnull(), skipna=False).compute()
    assert_tau(result, exact)
    assert (result.status, result.n_samples) == (0, x.count())
    # Samples that are missing though they have weight are still reported.
    undeclared = x.autocorr.summary(weights=xr.ones_like(x)).compute()
    assert_same(undeclared, result.assign(status=Status.GAPS.value))


def test_a_chain_that_freezes_is_seen_through_its_weights(through):
    x = X[0].where(X.step < 5000, X[0, 5000])
    assert Status.DRIFT in flags(through(x).autocorr.summary(weights=W[0]).compute())


class TestAngles:
    @pytest.mark.parametrize(
        ("centre", "lowest", "period"),
        [(3.04, -np.pi, TURN), (np.pi, -np.pi, TURN), (355, 0, 360), (0.2, 0, 1)],
    )
    def test_the_mean_is_right_at_the_cut(self, centre, lowest, period, through):
        plain = centre + period / 40 * X
        wrapped = through((plain - lowest) % period + lowest)
        result = wrapped.autocorr.summary(**POOLED, period=period).compute()
        expected = plain.autocorr.summary(**POOLED)
        off = (result.average - expected.average + period / 2) % period - period / 2
        assert abs(off) < 0.05 * expected.std_error
        assert lowest <= result.average <= lowest + period
        assert result.std_error == approx(expected.std_error, rel=0.02)
        assert result.status == 0

    def test_angles_without_a_mean_are_flagged(self):
        rng = np.random.default_rng(0)
        uniform = rng.uniform(0, TURN, (20, 3000))
        opposite = (
            np.pi * rng.integers(2, size=(20, 3000)) + 0.1 * ar(0, 3000, 20).values
        )
        x = xr.DataArray(np.vstack([uniform, opposite]))
        assert (
            x.autocorr.summary("dim_1", period=TURN).status & Status.NONLINEAR
        ).all()

    def test_the_cut_is_no_transient(self):
        x = (np.pi + 0.2 * X + 2 * np.exp(-X.step / 50) + np.pi) % TURN - np.pi
        result = x.autocorr.summary("step", period=TURN, discard="auto")
        assert ((result.n_discarded > 50) & (result.n_discarded < 600)).all()
        assert (result.status == 0).all()

    def test_a_declared_period_at_which_nothing_wraps_is_not_applied(self):
        run = xr.Dataset({"phi": X.assign_attrs(period=3.0), "x": X})
        plain = run.autocorr.tau_int("step")
        assert_same(plain.phi, plain.x)
        chosen = run.autocorr.tau_int("step", period={"phi": 9.0})
        assert_same(chosen.x, plain.x)
        assert_same(chosen.phi, X.autocorr.tau_int("step", period=9.0))


def test_declared_weights_that_are_no_coordinate_are_refused():
    w = W.assign_attrs(xautocorr_role="weights")
    tree = xr.DataTree.from_dict(
        {"/": xr.Dataset(coords={"w": w}), "a": X.to_dataset()}
    )
    for data in (xr.Dataset({"x": X, "w": w}), tree):
        with pytest.raises(ValueError, match="'w' is declared as weights"):
            data.autocorr.summary("step")


def test_the_last_digits_are_flagged_and_are_no_drift():
    assert (X * 1e-15 + 1).autocorr.summary(
        **POOLED, weights=W
    ).status & Status.ROUNDING
    assert (180 * (X > 0.5)).autocorr.summary(**POOLED, period=360).status
    narrow = (1 + 1e-6 * ar(0.8, 4000, 50)).autocorr.summary("step", period=360)
    assert (narrow.status & Status.DRIFT > 0).mean() < 0.05


@pytest.mark.parametrize("name", ["w", "/w"])
def test_weights_at_the_root_of_a_tree_can_be_named(name):
    nodes = {"/": xr.Dataset(coords={"w": W.variable}), "a": X.to_dataset()}
    result = xr.DataTree.from_dict(nodes).autocorr.tau_int("step", weights=name)
    assert_same(result["a/x"], X.autocorr.tau_int("step", weights=W))


def test_reweight_knows_the_declared_weights_by_their_values():
    x = X.assign_coords(w=W.assign_attrs(xautocorr_role="weights"))
    expected = X.autocorr.reweight(W, "step")
    for weights in (x.w, "w", W.values, x.w.rename("v")):
        assert_same(x.autocorr.reweight(weights, "step"), expected)
    with pytest.raises(ValueError, match="was given others"):
        x.autocorr.reweight(np.sign(x.w), "step")
