import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats

import xautocorr
from benchmarks import fits as known
from tests.support import approx, ar
from xautocorr import AutocorrWarning, Status, external
from xautocorr.solvers.chi_squared import p_value

START = {"a": 1, "m": 0.3}


def decay(t, a, m):
    return a * np.exp(-m * t)


def line(x, a, b):
    return a + b * x


def plain(estimates):
    return estimates.autocorr.summary()


@pytest.fixture(scope="module")
def c():
    samples = known.correlator(0.5, 10, 4000, 0, seeds=3)
    return samples.assign_coords(seed=range(3)).autocorr.estimate("step")


@pytest.mark.parametrize("correlated", [True, False])
def test_the_slopes_are_those_of_fitting_again(c, correlated):
    """The model is wrong, so that its second derivatives count."""
    y = c[0] + 0.02 * np.sin(c.t)
    sigma = y.autocorr.covariance().values if correlated else plain(y).std_error.values

    def again(y):
        options = {
            "sigma": sigma,
            "xtol": 1e-15,
            "ftol": 1e-15,
            "jac": "3-point",
            "method": "trf",
        }
        return optimize.curve_fit(decay, y.t.values, y.values, [1, 0.3], **options)[0][
            1
        ]

    found = y.autocorr.fit("t", decay, START, correlated=correlated)
    # The errors of a correlated fit are widened for the noise of its weights.
    exact = xautocorr.apply(again, y)
    widening = plain(found.m).std_error / plain(exact).std_error
    assert widening == approx(1.025 if correlated else 1, abs=0.004)
    difference = plain(found.m - exact - (widening - 1) * (exact - plain(exact).value))
    assert abs(difference.value) < 1e-3 * plain(found.m).std_error
    assert difference.std_error < 2e-3 * plain(found.m).std_error
    assert (found.dof, found.status) == (8, Status.BAD_MODEL)


@pytest.mark.parametrize(
    ("n_t", "n_steps", "correlated"),
    [(8, 2000, True), (8, 2000, False), (30, 100, True)],
)
def test_errors_and_p_values_are_calibrated(n_t, n_steps, correlated):
    samples = known.correlator(0.7 * (n_steps > 100), n_t, n_steps, 5, seeds=300)
    value, error, p, _ = known.ours(
        known.Case("", samples, known.decay, 0.2, correlated)
    )
    pull, rejected = known.scores(0.2, value, error, p)
    assert 0.85 < pull < 1.25
    assert rejected < 0.11
    assert stats.kstest(p, "uniform").statistic < (0.1 if n_steps > 100 else 0.16)


def test_few_samples_for_many_points_are_reported():
    y = known.correlator(0, 30, 100, 0, seeds=1)[0].autocorr.estimate("step")
    assert 0 < y.autocorr.fit("t", decay, START).shrinkage < 1


@pytest.mark.parametrize(
    ("n_t", "n_steps", "correlated"),
    [(30, 100, True), (10, 500, False), (260, 300, False)],
)
def test_chi2_has_its_expected_mean_under_any_weights(n_t, n_steps, correlated):
    samples = 1 + known.correlator(0, 10, n_steps, 7, seeds=60).isel(
        t=np.arange(n_t) % 10
    )
    samples = samples + 0.02 * known.ar(0, 8, n_steps, seed_=60, t=n_t).values
    samples = samples.assign_coords(t=np.arange(n_t) % 10.0).rename(t="point")
    y = (samples - 1).autocorr.estimate("step")
    fits = y.autocorr.fit("point", decay, START, correlated=correlated)
    ratios = fits.chi2 / fits.chi2_expected
    assert (fits.chi2_expected < 0.7 * fits.dof).all()
    assert abs(ratios.mean() - 1) < 3 * ratios.std() / np.sqrt(60)
    assert stats.kstest(fits.p_value, "uniform").pvalue > 0.001


@pytest.mark.parametrize("weights", [[1], [1] * 20, [1] + [0.1] * 10, [3, 1, 1e-9, 0]])
def test_the_chance_of_a_weighted_sum_of_squares(weights):
    sums = np.random.default_rng(0).normal(size=(200_000, len(weights))) ** 2 @ weights
    for chance in (0.999, 0.9, 0.5, np.mean(sums > sum(weights)), 0.05, 0.005):
        found = p_value(np.quantile(sums, 1 - chance), np.array(weights, float))
        assert found == approx(chance, abs=0.02)
        assert found == approx(chance, rel=0.15)


def test_a_fit_of_fitted_values_keeps_every_correlation(c):
    def mean(y, over):
        return y.autocorr.fit(
            over, lambda x, level: level, {"level": 1}, correlated=False
        ).level

    inner = mean(c / np.exp(-0.2 * c.t), "t")
    weights = plain(inner).std_error ** -2
    assert plain(mean(inner, "seed") - inner.weighted(weights).mean()).std_error < 1e-9


def test_curves_that_share_a_parameter(c):
    y = c * xr.DataArray([1, 2, 3], dims="seed")
    start = {"a": xr.ones_like(c.seed, float), "m": 0.3}
    found = y.autocorr.fit(["t", "seed"], lambda x, a, m: decay(x[0], a, m), start)
    assert (found.a.dims, found.m.dims, found.dof) == (("seed",), (), 26)
    assert (abs(plain(found.a).value - [1, 2, 3]) < 4 * plain(found.a).std_error).all()

    def model(t, a, b, c, m):
        return {"u": decay(t, a, m), "v": decay(t, b, m), "w": decay(t, c, m)}

    named = y.assign_coords(seed=list("uvw")).to_dataset("seed")
    other = named.autocorr.fit("t", model, START | {"b": 1, "c": 1})
    xr.testing.assert_allclose(plain(other.m), plain(found.m), rtol=1e-3)
    with pytest.raises(TypeError, match="dict of the curves"):
        named.autocorr.fit("t", decay, START)
    for data, over, fit, own in [
        (named, "t", other, model),
        (y, "t", found.assign(tau=1 / found.m), lambda x, a, m: decay(x[0], a, m)),
    ]:
        figure = data.autocorr.plot(over, fit=fit, model=own)
        pulls = np.concatenate(
            [
                x.get_ydata()
                for axes in figure.axes[len(figure.axes) // 2 :]
                for x in axes.lines
            ]
        )
        assert pulls.shape == (30,)
        assert 0.1 < np.abs(pulls).max() < 4


def test_the_band_of_a_figure_is_the_error_of_the_curve(c):
    fit = c[0].autocorr.fit("t", decay, START)
    top = c[0].autocorr.plot("t", fit=fit, model=decay, span=(-2, 9)).axes[0]
    band = top.collections[-1].get_paths()[0].vertices
    expected = plain(decay(-2, fit.a, fit.m))
    assert band[:, 1].max() == approx(expected.value + expected.std_error, rel=1e-6)


def test_a_prior_is_one_more_point():
    y = external(xr.DataArray([1.0], {"x": [0]}), 0.3, "y")
    for prior in [(2.0, 0.4), external(2.0, 0.4, "p")]:
        found = y.autocorr.fit(
            "x", line, {"a": 0, "b": 0}, priors={"a": prior, "b": (5, 1)}
        )
        assert plain(found.a).value == approx(1.36)
        assert plain(found.a).std_error == approx(0.24)
        assert (found.chi2, found.dof) == (approx(4), 1)
        assert plain(found.b).std_error == approx(1)


def test_x_with_errors():
    """Equal errors make it Deming's regression, along the principal axis."""
    rng = np.random.default_rng(0)
    points = np.arange(8.0) * [[1], [2]] + 0.1 * rng.normal(size=(2, 8))
    x, y = (
        external(xr.DataArray(p, dims="i"), 0.1, n)
        for p, n in zip(points, "xy", strict=True)
    )

    def slope(x, y):
        along = np.linalg.eigh(np.cov(x, y))[1][:, 1]
        return along[1] / along[0]

    for data, over in [(y, x), (y, {"i": x}), (y.assign_coords(x=x), "x")]:
        found = data.autocorr.fit(over, line, {"a": 0, "b": 1})
        difference = plain(found.b - xautocorr.apply(slope, x, y))
        assert abs(difference.value) + difference.std_error < 1e-5
        assert found.dof == 6


def test_a_scale_that_all_x_share(c):
    scale = external(2.0, 0.1, "scale")
    found = c[0].autocorr.fit(c.t * scale, decay, START)
    expected = c[0].autocorr.fit("t", decay, START).m / scale
    xr.testing.assert_allclose(
        plain(found.m).std_error, plain(expected).std_error, rtol=0.01
    )


def test_points_without_a_value_or_an_error_are_left_out(c):
    holed = (c / c[:, 0]).where(c.t != 4).assign_coords(x=c.t.where(c.t != 6))
    found = holed.autocorr.fit("x", decay, START)
    expected = holed.drop_sel(t=[0, 4, 6]).autocorr.fit("t", decay, START)
    xr.testing.assert_allclose(plain(found.m), plain(expected.m), rtol=1e-4)
    assert (found.dof == 5).all()


def test_repeated_points_change_nothing(c):
    found, expected = (
        y.autocorr.fit("t", decay, START) for y in (xr.concat([c, c], "t"), c)
    )
    xr.testing.assert_allclose(
        plain(found.m).std_error, plain(expected.m).std_error, rtol=1e-3
    )
    np.testing.assert_allclose(found.p_value, expected.p_value, atol=0.02)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_units_do_not_matter(c, scale):
    found = (c * scale).assign_coords(t=c.t * scale)
    found = found.autocorr.fit("t", decay, {"a": scale, "m": 0.3 / scale})
    expected = c.autocorr.fit("t", decay, START)
    xr.testing.assert_allclose(plain(found.m * scale), plain(expected.m), rtol=1e-4)


def test_a_failed_fit_is_flagged_and_stops_no_other(c):
    def each(*values):
        return xr.DataArray(list(values), dims="seed")

    found = c.where(c.t < each(99, 1, 99)).autocorr.fit(
        "t", decay, {"a": 1, "m": each(0.3, 0.3, np.nan)}
    )
    failed = [0, Status.UNDETERMINED, Status.NOT_CONVERGED]
    np.testing.assert_array_equal(found.status, failed)
    with pytest.warns(AutocorrWarning, match="1 NOT_CONVERGED .try another start"):
        bounded = c.autocorr.fit(
            "t", decay, START, bounds={"m": (each(0, 0.25, 0.1), None)}
        )
    np.testing.assert_array_equal(bounded.status & Status.NOT_CONVERGED, [0, 4096, 0])
    assert plain(bounded.m).value[0] == approx(plain(found.m).value[0], rel=1e-6)
    assert plain(bounded.a[0] + 1e-9 * bounded.a[1]).status & Status.NOT_CONVERGED
    assert list(bounded.m.autocorr.budget().ensemble) == ["4000 steps"]


@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, m, b: decay(t, a * b, m),
        lambda t, a, m, b: decay(t, a, m),
        lambda t, a, m, b: decay(t, a, m) + decay(t, 1e-3, b + 3),
    ],
)
def test_parameters_that_the_data_does_not_determine(c, model, tmp_path):
    found = c.autocorr.fit("t", model, START | {"b": 0.5})
    assert (found.status > 0).all()
    found.autocorr.save(tmp_path / "fit")
    back = xautocorr.load_estimates(tmp_path / "fit")
    assert (plain(back.b).status > 0).all()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"p0": {"a": 1, "mass": 1}}, TypeError, r"parameters \['a', 'mass'\]"),
        ({"p0": [1, 2]}, TypeError, "p0 must map"),
        ({"p0": {"a": [1, 2], "m": 1}}, TypeError, "DataArray with dimensions"),
        ({"over": "time"}, ValueError, "over must name"),
        (
            {"over": "seed", "model": lambda x, **p: 0, "p0": dict.fromkeys("abcd", 1)},
            ValueError,
            "4 parameters.*3 points",
        ),
        ({"model": lambda t, a, m: np.ones(3)}, TypeError, r"shape \(10,\)"),
        (
            {"model": lambda t, a, m: a * external(1, 0.1, "x")},
            Exception,
            "the prior of a parameter",
        ),
        ({"model": lambda t, a, m: {}[a]}, KeyError, "1"),
        ({"model": lambda x, chi2: 0, "p0": {"chi2": 1}}, ValueError, "rename"),
        ({"model": lambda t, a, m: a / t}, ValueError, r"not finite at x = \[0.0\]"),
        ({"priors": {"a": external(1, 0, "a")}}, ValueError, "has no error"),
        ({"priors": {"q": (1, 1)}}, ValueError, "priors names 'q'"),
        ({"priors": {"a": 1.0}}, TypeError, "an estimate, or a pair"),
        ({"priors": {"a": (1, 0)}}, ValueError, "must be positive"),
        ({"bounds": {"a": (2, 3)}}, ValueError, "between its bounds"),
    ],
)
def test_bad_input_is_named(c, arguments, error, message):
    with pytest.raises(error, match=message):
        c.autocorr.fit(**{"over": "t", "model": decay, "p0": START} | arguments)


def test_samples_are_refused():
    with pytest.raises(TypeError, match="fit works on estimates"):
        ar(0.5, 100).autocorr.fit("step", decay, START)


@pytest.mark.parametrize("origin", ["external", "the same run", "two factors"])
def test_a_common_factor_does_not_pull_the_fit_down(origin):
    samples = 1 + 1.3 * ar(0, 4000, 41).assign_coords(replica=range(41))
    samples[0] = 1 + 5 * (samples[0] - samples[0].mean())
    averages = samples.autocorr.estimate("step")
    y, pair = averages[1:], external(xr.DataArray([1, 1], dims="half"), 0.1, "Z")
    factor = {
        "external": external(1, 0.1, "Z"),
        "the same run": averages[0].drop_vars("replica"),
        "two factors": pair[y.replica % 2],
    }[origin]
    before, after = (
        x.autocorr.fit("replica", lambda x, c: c, {"c": 1}) for x in (y, y * factor)
    )
    assert plain(after.c).value == approx(plain(before.c).value, abs=0.03)
    assert plain(after.c).std_error == approx(plain(factor.mean()).std_error, rel=0.15)


@pytest.mark.parametrize(
    ("unit", "origin", "start"),
    [(1e-9, 0, 0), (1e-6, 0, 0), (1e12, 0, 0), (0.1, 1e6, 0.2), (1, 1e6, 0.2)],
)
def test_the_unit_and_the_origin_of_x_do_not_matter(unit, origin, start):
    x = xr.DataArray(np.linspace(-3, 3, 15), dims="x")
    y = external(2 * np.exp(-((x - 0.4) ** 2) / 2), 0.01, "y")

    def fitted(unit, origin):
        def peak(x, height, centre):
            return height * np.exp(-(((x - centre) / unit) ** 2) / 2)

        p0 = {"height": 1, "centre": origin + start * unit}
        fit = y.autocorr.fit(origin + unit * x, peak, p0)
        assert fit.status == 0
        return plain((fit.centre - origin) / unit)

    actual, expected = fitted(unit, origin), fitted(1, 0)
    assert actual.value == approx(0.4, abs=1e-4)
    assert actual.std_error == approx(expected.std_error, rel=1e-3)


def test_an_external_factor_hides_no_misfit_from_an_uncorrelated_fit(c):
    y = c[0] + 0.05 * np.exp(-c.t)
    before, after = (
        x.autocorr.fit("t", decay, START, correlated=False)
        for x in (y, y * external(1, 0.05, "Z"))
    )
    assert after.chi2 == approx(before.chi2)
    assert plain(after.m).value == approx(plain(before.m).value)


def test_a_vector_is_its_entries_spelt_out(c):
    y = c + 0.5 * np.exp(-0.9 * c.t)
    states = xr.DataArray([1.0, 1], {"state": ["ground", "excited"]})

    def model(t, a, m):
        return np.exp(-np.outer(t, m)) @ a

    p0, priors = {"a": states, "m": states * [0.3, 1]}, {"m": (states * [0.2, 1], 0.5)}
    vectors = y.autocorr.fit("t", model, p0, priors=priors, bounds={"a": (0, None)})
    numbers = y.autocorr.fit(
        "t",
        lambda t, a0, a1, m0, m1: model(t, [a0, a1], [m0, m1]),
        {"a0": 1, "a1": 1, "m0": 0.3, "m1": 1},
        priors={"m0": (0.2, 0.5), "m1": (1, 0.5)},
    )
    assert vectors.m.dims == ("seed", "state")
    excited = plain(vectors.m.sel(state="excited", drop=True))
    for name in ("value", "std_error"):
        xr.testing.assert_allclose(excited[name], plain(numbers.m1)[name], rtol=1e-4)
    figure = y[0].autocorr.plot("t", fit=vectors.isel(seed=0), model=model)
    assert figure.get_suptitle().endswith("ok")


def test_a_sound_parameter_in_a_curved_valley_is_not_flagged():
    grid = xr.Dataset(coords={"L": [8.0, 12, 16], "T": np.linspace(2.24, 2.3, 5)})

    def scaling(x, t_c, nu, u, b):
        return u + b * (x[1] - t_c) * x[0] ** (1 / nu)

    truth = {"t_c": 2.27, "nu": 1, "u": 0.6, "b": -0.02}
    noise = xr.DataArray(
        np.random.default_rng(0).normal(size=(10, 3, 5)), dims=("seed", "L", "T")
    )
    y = external(scaling((grid.L, grid["T"]), **truth) + 0.001 * noise, 0.001, "y")
    found = y.autocorr.fit(["L", "T"], scaling, truth)
    assert (plain(found.t_c).status > 0).mean() <= 0.2
    figure = y.isel(seed=0).autocorr.plot("T", fit=found.isel(seed=0), model=scaling)
    pulls = np.concatenate([line.get_ydata() for line in figure.axes[1].lines])
    assert (pulls**2).sum() == approx(found.chi2[0])


def test_an_x_without_a_coordinate_is_refused(c):
    for over in ("t", ["seed", "t"]):
        with pytest.raises(ValueError, match="has no coordinate"):
            c.drop_vars("t")[:, 2:].autocorr.fit(over, decay, START)


def test_estimates_are_drawn_against_any_x(c):
    y = c.assign_coords(seed=["a_$1_$2", "b", "c"], t2=c.t**2).rename("$x_$")
    for x in ("t2", c.t**2, c.t**2 * external(1, 0.1, "scale"), c.t**2 + 0 * y):
        figure = y.autocorr.plot(x)
        figure.canvas.draw()
        drawn = [line.lines[0].get_xdata() for line in figure.axes[0].containers]
        np.testing.assert_allclose(np.array(drawn, float), [c.t**2] * 3)
    y[:, :2].autocorr.plot("seed").canvas.draw()


def test_a_figure_does_not_blame_a_sound_curve_for_its_coefficients():
    x = xr.DataArray(np.linspace(-1, 1, 12), dims="x")
    y = external(1 + x, 0.05, "y")

    def model(x, a, b, root):
        return a + b * x + root**3 * x**2

    fit = (y + 0.06 * x**2).autocorr.fit(x, model, {"a": 1, "b": 1, "root": 0.3})
    assert fit.status == Status.NONLINEAR
    figure = (y + 0.06 * x**2).autocorr.plot(x, fit=fit, model=model)
    assert figure.get_suptitle().endswith("ok")
