"""Arrays, lists and tables without xarray's labels."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xautocorr
from tests.support import ar

N = 3000
CHAINS = ar(0.6, N, 3).values
X, Y, Z = CHAINS
W = np.exp(Y / 4)
SIGN = np.sign(Z + 1.5)
FRAME = pd.DataFrame({"x": X, "y": Y})
LONG = pd.DataFrame(
    {
        "chain": np.repeat([1, 2, 3], N),
        "draw": np.tile(np.arange(N), 3),
        "x": CHAINS.ravel(),
    }
)
NUMBERS = ["average", "std_error", "n_samples", "status"]


def labelled(x, **options):
    return xr.DataArray(x, dims=["chain", "step"][-x.ndim :]).autocorr.summary(
        "step", **options
    )


def assert_same_numbers(actual, expected):
    actual = actual["x"] if isinstance(actual, xr.DataTree) else actual
    for name in NUMBERS:
        np.testing.assert_allclose(actual[name], expected[name], 1e-6, err_msg=name)


ONE_SERIES = {
    "list": X.tolist(),
    "objects": X.astype(object),
    "dask": da.from_array(X, 700),
    "Series": pd.Series(X),
    "dates": pd.Series(X, pd.date_range("2020", periods=N, freq="s", tz="UTC")),
    "names of rows": pd.Series(X, [f"row {k}" for k in range(N)]),
    "every other row": pd.Series(X, np.arange(0, 2 * N, 2)),
    "dict": {"x": X, "y": list(Y)},
    "lazy dict": {"x": da.from_array(X, 700), "y": Y},
    "records": FRAME.to_records(index=False),
    "text and dates": FRAME.assign(
        code="a", day=pd.Timestamp("2020"), note=[f"row {k}" for k in range(N)]
    ),
    "constant columns": FRAME.assign(chain=1, weight=1.0, sign=1),
    "a temperature": FRAME.assign(T=2 + Z, time=Y**2),
    "parts": pd.concat([FRAME[:1000], FRAME[1000:].reset_index(drop=True)]).assign(
        step=np.arange(N)
    ),
}


@pytest.mark.filterwarnings("error:the coordinate")
@pytest.mark.parametrize("data", ONE_SERIES.values(), ids=ONE_SERIES)
def test_one_series_needs_no_option(data):
    assert_same_numbers(xautocorr.summary(data), labelled(X))


def test_a_dask_array_stays_lazy(no_compute):
    lazy = da.from_array(CHAINS, 700)
    assert xautocorr.summary(lazy, dim=1, weights=lazy**2).average.chunks


def test_missing_samples_are_not_read_as_data():
    counts, missing = np.round(10 * X).astype(int), np.arange(N) % 7 == 3
    masked = np.ma.array(np.where(missing, 10**6, counts), mask=missing)
    expected = labelled(np.where(missing, np.nan, counts))
    for data in (
        masked,
        da.from_array(masked, 700),
        masked.tolist(),
        {"x": masked},
        pd.Series(masked.tolist(), dtype="Int64"),
        pd.DataFrame({"x": [pd.NA if k is None else k for k in masked.tolist()]}),
    ):
        assert_same_numbers(xautocorr.summary(data), expected)
    assert_same_numbers(xautocorr.summary([masked], dim=1).squeeze(), expected)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_axes_are_given_by_number():
    expected = labelled(CHAINS, replica_dim="chain")
    for data, axes in [
        (CHAINS, {"dim": 1, "replica_dim": 0}),
        (CHAINS.T, {"dim": -2, "replica_dim": [-1]}),
        (np.matrix(CHAINS), {"replica_dim": 0}),
        ([X, Y, Z], {"dim": 1, "replica_dim": 0}),
        (
            {"x": CHAINS, "a": CHAINS[..., None], "b": np.stack([CHAINS] * 2, -1)},
            {"dim": 1, "replica_dim": 0},
        ),
        ({"x": CHAINS, "a": CHAINS[None]}, {"dim": -1, "replica_dim": -2}),
    ]:
        assert_same_numbers(xautocorr.summary(data, **axes), expected)


CHAINS_IN_TABLES = {
    "glued": LONG,
    "interleaved": LONG.sort_values(["draw", "chain"]),
    "without steps": LONG.drop(columns="draw"),
    "named by text": LONG.assign(chain=LONG.chain.map({1: "c", 2: "b", 3: "a"})),
    "unequal": LONG[:-500],
    "steps that go on": LONG.assign(draw=np.arange(3 * N)),
}


@pytest.mark.parametrize("frame", CHAINS_IN_TABLES.values(), ids=CHAINS_IN_TABLES)
def test_chains_in_a_table_give_the_answer_of_its_file(frame, tmp_path):
    with pytest.raises(ValueError, match="replica_dim='chain'"):
        xautocorr.summary(frame)
    frame.to_csv(tmp_path / "run.csv", index=False)
    run = xautocorr.open_run(tmp_path / "run.csv")
    pooled = xautocorr.summary(frame, replica_dim="chain")
    assert list(pooled) == ["x"]
    assert_same_numbers(pooled, run.x.autocorr.summary("step", replica_dim="replica"))
    apart = xautocorr.summary(frame.set_index("chain", append=True))
    assert_same_numbers(apart, run.x.autocorr.summary("step"))


def test_the_levels_of_an_index_become_dimensions():
    expected = labelled(CHAINS)
    keyed = {"keys": range(3), "names": ["chain"]}
    for data, options in [
        (LONG.set_index(["chain", "draw"]), {}),
        (LONG.set_index(["draw", "chain"]).x.sort_index(), {}),
        (LONG.set_index("chain"), {}),
        (pd.concat(map(pd.Series, CHAINS), **keyed), {}),
        (LONG.set_index(["chain", "draw"]).rename_axis(["t", "mcs"]), {"dim": "mcs"}),
        (LONG.rename(columns={"chain": "t"}).set_index("t", append=True), {}),
    ]:
        assert_same_numbers(xautocorr.summary(data, **options), expected)
    assert xautocorr.check(LONG.set_index(["chain", "draw"]))


def test_a_clock_labels_the_steps():
    frame = FRAME.assign(**{"Time (ps)": 0.5 * np.arange(N), "mcs": 7 * np.arange(N)})
    result = xautocorr.summary(frame)
    assert list(result) == ["x", "y"]
    assert (result["x"].sample_spacing, result["x"].sample_spacing_units) == (0.5, "ps")
    assert xautocorr.summary(frame, "mcs")["x"].sample_spacing == 7
    with pytest.warns(xautocorr.AutocorrWarning, match="not evenly spaced"):
        filtered = xautocorr.summary(FRAME[Z > 0])
    assert_same_numbers(filtered, labelled(X[Z > 0]))


def test_weights_and_signs_are_arrays_or_columns():
    expected = labelled(X, weights=W, sign=SIGN)
    both = FRAME.assign(weight=W, sign=SIGN)
    for data, weights, sign in [
        (X, list(W), pd.Series(SIGN)),
        (FRAME, both.weight, SIGN),
        (FRAME, FRAME.assign(x=W, y=1), SIGN),
        (both, "weight", "sign"),
    ]:
        result = xautocorr.summary(data, weights=weights, sign=sign)
        assert_same_numbers(result, expected)
    ignored = xautocorr.summary(both, weights=False, sign=False)
    assert_same_numbers(ignored, labelled(X))
    mixed = LONG.sort_values(["draw", "chain"])
    assert_same_numbers(
        xautocorr.summary(mixed, replica_dim="chain", weights=1 + mixed.x**2),
        labelled(CHAINS, replica_dim="chain", weights=1 + CHAINS**2),
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CHAINS, {}, r"\(3, 3000\).*pass dim=1.*replica_dim=0"),
        (X[:, None], {}, "pass dim=0"),
        (X, {"dim": "time"}, "pass dim=0"),
        (CHAINS, {"dim": 2}, "no axis"),
        (CHAINS, {"dim": 1, "replica_dim": -1}, "both"),
        (CHAINS, {"dim": 1, "weights": CHAINS.T}, "3000 steps"),
        ([X, Y[1:]], {"dim": 1}, "different lengths"),
        ([FRAME, FRAME], {}, "pd.concat"),
        (np.float64(1), {}, "single value"),
        (["a", "b"], {}, "must be numbers"),
        ({"x": X, "y": Y[1:]}, {}, "numbers of steps"),
        ({"x": CHAINS, "y": Y}, {"dim": 1}, "'y'.*no axis 1"),
        ({"x": da.from_array(X), "weight": W}, {}, "weights='weight'"),
        (FRAME, {"replica_dim": 1}, r"to_numpy\(\) with dim=0, replica_dim=1"),
        (FRAME, {"weights": pd.Series(W)[::-1]}, "reindex"),
        (FRAME.astype(str), {}, "to_numeric"),
        (FRAME.assign(weight=[*W[1:], "n/a"]), {}, "'weight' holds numbers as text"),
        (FRAME[["x", "x"]], {}, "several columns are named 'x'"),
        (pd.DataFrame(CHAINS), {}, r"data\.T"),
        (FRAME.sample(frac=1, random_state=0), {}, "sort_index"),
        (FRAME.sort_values("x").reset_index(), {}, "'index'.*out of order"),
        (pd.concat([FRAME, FRAME]), {}, "repeats 0.*pd.concat"),
        (pd.concat([FRAME, FRAME], keys=[0, 1]), {}, "rename_axis"),
        (FRAME.assign(step=np.r_[:2000, 1500:2500]), {}, "repeats 1500.*restart"),
        (LONG[["draw", "x"]].rename_axis("id"), {}, "'draw'.*repeats 0"),
        (FRAME.assign(step=np.arange(N)[::-1]).rename(str), {}, "out of order"),
        (FRAME.assign(site=np.arange(N) % 4), {}, "set_index\\('site'"),
        (FRAME.assign(stage=np.repeat(["warm", "run"], N // 2)), {}, "'stage'"),
        (LONG[["chain", "x"]].set_index(LONG.index * 2), {}, "replica_dim='chain'"),
        (LONG[["chain", "x"]].assign(w=1), {"weights": "w"}, "replica_dim='chain'"),
        (
            LONG.drop(5).set_index(["chain", "draw"]).rename_axis(["site", "draw"]),
            {},
            "to_xarray",
        ),
        (FRAME.assign(weight=W), {}, "weights='weight'.*weights=False"),
        (FRAME.assign(log_weight=Z), {}, "weights=np.exp"),
        (FRAME.assign(sign=SIGN), {}, "sign='sign'.*factor.*sign=False"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_cure(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xautocorr.summary(data, **options)


def test_a_long_table_that_was_shuffled_is_refused():
    draws = np.random.default_rng(0).permutation(500_000)
    with pytest.raises(ValueError, match="out of order"):
        xautocorr.summary(pd.DataFrame({"draw": draws, "x": np.sin(draws)}))


def test_a_call_that_needs_labels_says_how_to_give_them():
    with pytest.raises(TypeError, match=r"DataArray\(u, dims="):
        xautocorr.multistate(CHAINS[None])
    with pytest.raises(ValueError, match=r"pd.Series\(x, index="):
        xautocorr.integral(X)
    with pytest.raises(TypeError, match="named variables"):
        xautocorr.propagate(X, lambda a: a.x)


def test_results_print_as_numbers():
    result, average = xautocorr.summary(X), xautocorr.estimate(X)
    text = f"{X.mean():.4f} ± {result.std_error.item():.4f}"
    assert f"{result.average:.4f} ± {result.std_error:.4f}" == f"{average:.4f}" == text
    assert f"Estimates({average:s})" in str(average)


def test_estimates_of_two_arrays_of_one_run_combine():
    close = X + 0.1 * Y
    difference = xautocorr.estimate(close) - xautocorr.estimate(pd.Series(X))
    expected = xautocorr.summary(close - X).std_error.item()
    assert xautocorr.summary(difference).std_error == pytest.approx(expected, rel=0.15)


def test_control_variates_take_samples():
    y = X + 0.3 * Y
    plain = xautocorr.summary(xautocorr.control_variates(y, X, discard=50))
    both = xautocorr.estimate({"x": X, "y": y}, discard=50)
    expected = xautocorr.summary(xautocorr.control_variates(both.y, both.x))
    xr.testing.assert_allclose(plain, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="same steps"):
        xautocorr.control_variates(y + 20 * 0.9 ** np.arange(N), X, discard="auto")


@pytest.mark.parametrize("data", [X, FRAME, pd.DataFrame(CHAINS.T)])
def test_a_stored_state_resumes(data, tmp_path):
    xautocorr.state(data[:1000]).save(tmp_path / "state.zarr")
    state = xautocorr.state(data, resume=xautocorr.State.load(tmp_path / "state.zarr"))
    pd.testing.assert_frame_equal(
        xautocorr.to_table(state.summary()), xautocorr.to_table(xautocorr.summary(data))
    )


def test_samples_stand_in_for_their_spectrum():
    expected = xautocorr.autocorrelation(xautocorr.spectrum(X), [0, 2])
    xr.testing.assert_equal(xautocorr.autocorrelation(X, [0, 2]), expected)
    np.testing.assert_allclose(xautocorr.autocorrelation(FRAME, [0, 2]).x, expected)
    plt = pytest.importorskip("matplotlib.pyplot")
    figure = xautocorr.plot(CHAINS, dim=1, col=0, panel="binning")
    assert len(figure.axes) == 3
    plt.close(figure)
