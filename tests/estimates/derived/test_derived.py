import numpy as np
import pyerrors
import pytest
import xarray as xr

import xautocorr
from tests.support import approx, ar, archive, assert_same, flags
from xautocorr import Status

N = 200_000


def kurtosis(a):
    return a.x4 / a.x2**2


def moments(x):
    return xr.Dataset({"x2": x**2, "x4": x**4})


def like(x, values):
    return x.copy(data=values)


@pytest.mark.parametrize("alpha", [0.0, 0.9, 0.98])
def test_the_error_of_a_kurtosis(alpha, through):
    result = (
        through(moments(ar(alpha, N, 16)))
        .autocorr.propagate(kurtosis, "step")
        .compute()
    )
    exact = 24 * (1 + alpha**4) / ((1 - alpha**4) * N)
    assert_mean(result.std_error**2, exact)
    assert_mean(result.value - result.bias, 3)


def assert_mean(runs, exact):
    """The mean of independent runs is within four standard errors of this."""
    assert abs(runs.mean() - exact) < 4 * runs.std(ddof=1) / np.sqrt(runs.size)


@pytest.mark.parametrize(
    ("draw", "exact"),
    [
        (lambda rng, shape: rng.exponential(size=shape), 20),
        (
            lambda rng, shape: rng.choice([1, -1], shape, p=[0.6, 0.4]).astype(np.int8),
            43,
        ),
    ],
)
def test_the_error_of_a_weighted_average(draw, exact, through):
    x = ar(0.9, N, 16)
    weights = like(x, draw(np.random.default_rng(1), x.shape))
    result = through(x).autocorr.reweight(weights, "step").compute()
    np.testing.assert_allclose(result.value, x.weighted(1.0 * weights).mean("step"))
    assert_mean(result.std_error**2, exact / N)
    assert (result.status == 0).mean() > 0.8


def test_twice_the_error_covers_the_truth():
    x = ar(0.8, 20_000, 1500)
    ratio = xr.Dataset({"a": x + 3, "b": x**2}).autocorr.propagate(
        lambda m: m.a / m.b, "step"
    )
    weights = like(x, np.random.default_rng(1).exponential(size=x.shape))
    for result, truth in [(ratio, 3), (x.autocorr.reweight(weights, "step"), 0)]:
        assert 0.93 <= (abs(result.value - truth) < 2 * result.std_error).mean() <= 0.97


def test_correlation_between_bins_is_counted():
    x = ar(0.99, 40_000, 30)
    result = x.to_dataset().autocorr.propagate(lambda a: a.x, "step")
    assert_mean(result.std_error**2, 199 / 40_000)


def test_the_bias_of_a_square():
    x = (ar(0.9, 20_000, 30) + 5).to_dataset()
    assert_mean(x.autocorr.propagate(lambda a: a.x**2, "step").bias, 19 / 20_000)


def test_identical_columns_differ_by_exactly_nothing(through):
    x = ar(0.9, 10_000)
    result = through(xr.Dataset({"a": x, "b": x})).autocorr.propagate(
        lambda m: m.a - m.b
    )
    assert (result.value, result.std_error, result.bias) == (0, 0, 0)


def test_the_binder_cumulant_agrees_with_pyerrors():
    m = xautocorr.models.ising(8, 2.3, 50_000, n_replicas=4, seed=0).magnetization
    result = moments(m).autocorr.propagate(
        lambda a: 1 - kurtosis(a) / 3, "step", replica_dim="replica"
    )
    m2, m4 = (
        pyerrors.Obs(list((m**k).values), [f"run|{r}" for r in range(4)])
        for k in (2, 4)
    )
    theirs = 1 - m4 / (3 * m2**2)
    theirs.gamma_method()
    assert result.value == approx(theirs.value, rel=1e-10)
    assert abs(result.std_error - theirs.dvalue) < 4 * theirs.ddvalue
    assert result.status == 0


def test_a_function_across_a_dimension(through):
    noise = ar(0.5, 20_000, 5).rename(replica="time").assign_coords(time=range(5))
    run = xr.Dataset({"c": np.exp(-0.3 * noise.time) * (1 + 0.1 * noise), "a": 2.0})
    mass = through(run).autocorr.propagate(
        lambda m: np.log(m.c / m.c.shift(time=-1)) / m.a, "step"
    )
    mass = mass.compute().sel(time=slice(3))
    # Doubt widens a few error bars in a hundred.
    exact = 0.1 * np.sqrt(2 * 3 / 20_000) / 2
    assert mass.std_error.median() == approx(exact, rel=0.1)
    assert (mass.std_error > 0.9 * exact).all()
    assert (abs(mass.value - 0.15) < 4 * mass.std_error).all()


@pytest.mark.parametrize(
    ("func", "error", "message"),
    [
        (lambda a: a.x.sum(), ValueError, "must keep the resampling dimension"),
        (lambda a: a.x - a.x.mean(), ValueError, "mixes the entries"),
        (lambda a: a.x / a.x.sum(), ValueError, "mixes the entries"),
        (lambda a: 1.0, TypeError, "must return a DataArray"),
    ],
)
def test_a_func_that_reduces_the_resamples_is_refused(func, error, message, through):
    run = through((ar(0.5, 5000, 3) + 10).to_dataset())
    with pytest.raises(error, match=message):
        run.autocorr.propagate(func, "step").compute()


@pytest.mark.parametrize("discard", [100, "auto"])
def test_replicas_padding_and_discard_work_as_in_summary(discard, through):
    x = ar(0.9, 40_000, 4) + 30 * np.exp(-np.arange(40_000) / 10)
    x = through(
        x.where(x.step < xr.DataArray([1000, 5000, 20_000, 40_000], dims="replica"))
    )
    options = {"dim": "step", "replica_dim": "replica", "discard": discard}
    expected = x.autocorr.summary(**options).compute()
    for result in (
        x.to_dataset().autocorr.propagate(lambda a: a.x, **options),
        x.autocorr.reweight(xr.ones_like(x.step, float), **options),
    ):
        result = result.compute()
        assert result.value == approx(
            expected.average, abs=0.02 * expected.std_error.item()
        )
        assert result.std_error == approx(expected.std_error, rel=0.1)
        assert result.status == 0


def test_a_value_has_the_faults_of_just_the_series_it_depends_on(through):
    x = ar(0.5, 20_000, 5) + 3
    x[1, 3], x[2], x[3, 5], x[4, -300:] = np.nan, np.nan, np.inf, 0.0
    run = through(xr.Dataset({"x": x, "y": x[0], "unused": x[2]}))
    result = run.autocorr.propagate(lambda a: a.x * a.y, "step").compute()
    expected = [0, Status.GAPS, Status.NO_DATA, Status.NON_FINITE]
    np.testing.assert_array_equal(result.status[:4], expected)
    assert Status.DRIFT in flags(result.isel(replica=4))
    np.testing.assert_array_equal(result.std_error.isnull(), [0, 0, 1, 1, 0])


def test_an_average_sign_near_zero_is_flagged(through):
    x = ar(0.5, 10_000, 20)
    signs = like(x, np.random.default_rng(1).choice([1, -1], x.shape))
    status = x.autocorr.reweight(through(signs), "step").status.compute()
    assert (status & Status.TOO_SHORT).all()


def test_weights_broadcast_and_share_their_missing_samples(through):
    x = (100 * np.sign(ar(0.5, 5000, 2))).astype(np.int8).assign_attrs(units="eV")
    weights = xr.DataArray(
        np.random.default_rng(1).random((5000, 3)) + 1j, dims=("step", "beta")
    )
    weights[4000:] = np.nan
    result = through(x).autocorr.reweight(weights.assign_coords(beta=[1, 2, 3]), "step")
    np.testing.assert_allclose(
        result.value, (x * weights).sum("step") / weights.sum("step")
    )
    assert (result.value.units, list(result.beta)) == ("eV", [1, 2, 3])
    with pytest.raises(ValueError, match="do not line up"):
        x.autocorr.reweight(weights[1:], "step")


def test_trees_are_mapped_node_by_node():
    run = moments(ar(0.5, 5000))
    tree = xr.DataTree.from_dict({"a": run, "b": run * 2}).autocorr.propagate(kurtosis)
    assert_same(tree["a"].to_dataset(), run.autocorr.propagate(kurtosis))
    assert tree["b"].value == approx(tree["a"].value / 2)


@pytest.mark.parametrize("chunks", [{}, None], ids=["dask", "slabs"])
@pytest.mark.parametrize(
    "call",
    [
        lambda run: run.autocorr.propagate(kurtosis, "step"),
        lambda run: run.x4.autocorr.reweight(run.x2, "step"),
        lambda run: run.autocorr.covariance("step", between="replica"),
        lambda run: run.autocorr.bin_averages("step", n_bins=7),
    ],
)
def test_each_chunk_is_read_once(call, chunks, tmp_path):
    run = moments(ar(0.5, 5000, 2))
    opened, reads = archive(tmp_path, run, {"step": 1000, "replica": 1}, chunks=chunks)
    assert_same(call(opened).compute(), call(run))
    assert list(reads.values()) == [1] * 20


def test_propagate_takes_weights(through):
    x = ar(0.5, 50_000)
    run = through(xr.Dataset({"x": x, "x2": x**2, "w": np.exp(x / 2)}))
    mean = run.autocorr.propagate(lambda a: a.x, weights="w").compute()
    expected = x.autocorr.summary(weights=np.exp(x / 2))
    assert mean.value == approx(expected.average)
    assert mean.std_error == approx(expected.std_error, rel=0.05)
    variance = run.autocorr.propagate(lambda a: a.x2 - a.x**2, weights="w").compute()
    assert abs(variance.value - 1) < 4 * variance.std_error
    assert mean.status == variance.status == 0
    with pytest.raises(ValueError, match="negative"):
        run.autocorr.propagate(lambda a: a.x, weights=run.x).compute()


@pytest.mark.parametrize(
    "func",
    [
        lambda a: np.arctan2(a.x, -1),
        lambda a: abs(a.x),
        lambda a: a.x**2,
        lambda a: 1 / a.x,
        lambda a: np.sign(a.x),
        lambda a: np.log(abs(a.x)),
    ],
)
def test_a_function_that_jumps_or_bends_within_its_error_is_flagged(func):
    x = ar(0.5, 10_000, 4)
    errors = xr.DataArray([1e-4, 0.3, -1.2, 30], dims="replica")
    x = x - x.mean("step") + errors * np.sqrt(3 / 10_000)
    status = x.to_dataset(name="x").autocorr.propagate(func, "step").status
    np.testing.assert_array_equal(status & Status.NONLINEAR > 0, [1, 1, 1, 0])


def test_a_function_whose_error_is_rounding_is_flagged():
    run = (ar(0.5, 10_000) + 1e13).to_dataset()
    assert Status.ROUNDING in flags(run.autocorr.propagate(lambda a: a.x))


def test_empty_bins_do_not_count_as_samples():
    x = ar(0.995, 4000, 20)
    kept = like(x, np.random.default_rng(0).random(x.shape) < 0.03)
    for result in (
        x.autocorr.reweight(1.0 * kept, "step"),
        x.where(kept).to_dataset().autocorr.propagate(lambda a: a.x, "step"),
    ):
        assert (result.status & Status.TOO_SHORT).all()


def test_a_function_that_estimates_cannot_carry_is_differentiated(through):
    x = (ar(0.5, 5000, 3) + 3).assign_coords(replica=[0.0, 1.0, 2.0]).to_dataset()
    plain = through(x).autocorr.propagate(lambda a: a.x.prod("replica"), "step")
    own = x.autocorr.propagate(lambda a: a.x[0] * a.x[1] * a.x[2], "step")
    assert_same(plain, own.drop_vars("replica", errors="ignore"), rtol=1e-4)


def test_a_sum_has_the_flags_of_the_term_that_carries_its_error():
    b = ar(0.0, 4000, 20, seed=1) + 0.5 * ar(0.997, 4000, 20, seed=2)
    run = xr.Dataset({"a": ar(0.5, 4000, 20), "b": b})
    own = b.autocorr.summary("step").status
    assert (own > 0).sum() >= 10
    carried = run.autocorr.propagate(lambda m: m.a + m.b, "step").status
    np.testing.assert_array_equal(carried & own, own)
    assert not run.autocorr.propagate(lambda m: m.a + m.b / 1000, "step").status.any()


def test_constants_and_infinities_under_signs():
    x = ar(0.5, 5000)
    signs = like(x, np.random.default_rng(1).choice([1, -1], x.shape, p=[0.9, 0.1]))
    result = (0 * x).autocorr.reweight(signs)
    assert (result.std_error, result.status) == (0, Status.CONSTANT)
    assert (
        x.where(x.step != 7, np.inf).autocorr.reweight(signs).status
        == Status.NON_FINITE
    )
    result = xr.Dataset({"x": x, "c": 0 * x + 1j}).autocorr.propagate(
        lambda a: a.c * a.x
    )
    assert result.status == 0


def test_n_bins_is_a_lower_limit():
    x = ar(0, 4200, 50).to_dataset()
    status = x.autocorr.propagate(
        lambda a: a.x + a.x.mean("replica"), "step", n_bins=256
    ).status
    assert (status > 0).mean() < 0.1
