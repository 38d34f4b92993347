import copy
import math
import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as hs
from scipy import special

import xautocorr
from tests.support import approx, ar, assert_same
from xautocorr import Status

N = 1000
NOISE = np.random.default_rng(0).normal(size=(3, 5, N))
SAMPLES = xr.DataArray(
    1 + np.arange(15).reshape(3, 5, 1) / 9 + 1e-3 * (NOISE + NOISE[0, 0]),
    {"k": ["a", "b", "c"], "t": np.arange(5.0)},
    ("k", "t", "step"),
    "c",
)


@pytest.fixture(scope="module")
def c():
    return SAMPLES.autocorr.estimate("step")


def assigned(a):
    a = a.copy()
    a.loc[{"k": "a"}] = 2 * a.sel(k="c", drop=True)
    a += 1
    return a


# Each keeps the dimensions k and t.
OPERATIONS = {
    "polynomial": lambda a: 2 + a * (a - 0.1) / 3,
    "powers": lambda a: (1 + a**2) ** 0.3 + 2 ** np.sin(a) + abs(a) ** np.cos(a),
    "ufuncs": lambda a: np.log(1 + np.exp(np.tanh(a))) + np.sqrt(special.erfc(a / 99)),
    "complex": lambda a: abs(np.exp(1j * a) + 2 * a).real + a.conj().clip(-99, 99),
    "phase": lambda a: (
        a + xr.apply_ufunc(np.angle, (a + 3j).conj() * a, dask="allowed")
    ),
    "shift": lambda a: a / a.shift(t=-1, fill_value=3.0),
    "nan": lambda a: a + a.shift(t=1).mean("t") + a.shift(t=1).fillna(0.5),
    "roll": lambda a: a + 0.5 * a.roll(t=2),
    "pad": lambda a: (
        a.pad(t=(0, 1), mode="edge").isel(t=slice(1, None)).assign_coords(t=a.t)
    ),
    "broadcast": lambda a: a * a.isel(k=1, drop=True) / (1 + a.sum("t") ** 2),
    "concat": lambda a: xr.concat([a, 2 * a], "n").mean("n"),
    "stack": lambda a: a.stack(z=["k", "t"]).roll(z=1).unstack(),
    "reindex": lambda a: a.isel(t=[0, 2, 3]).reindex(t=a.t).combine_first(2 * a),
    "where": lambda a: xr.where(a.t > 1, a, 1 / (1 + a**2)),
    "integrate": lambda a: a + a.integrate("t") + a.cumulative_integrate("t"),
    "differentiate": lambda a: a + 0.1 * a.differentiate("t") + a.cumsum("k"),
    "dot": lambda a: a + 0.1 * xr.dot(a, a.rename(k="j"), dim="t").sum("j"),
    "weighted": lambda a: a + a.weighted(1 + a.t).mean("t"),
    "groupby": lambda a: a + a.groupby(a.t // 2).sum().isel(t=1, drop=True),
    "rolling": lambda a: a + a.rolling(t=2).construct("w").sum("w"),
    "dataset": lambda a: (
        a.to_dataset("k").assign(a=lambda d: d.b * d.c).to_dataarray("k")
    ),
    "assignment": assigned,
}


@settings(max_examples=80)
@given(hs.lists(hs.sampled_from(list(OPERATIONS)), min_size=1, max_size=4))
def test_a_chain_of_operations_agrees_with_a_jackknife(c, names):
    """With bins of one sample, it is `summary` of the jackknife's pseudo-values."""
    average = SAMPLES.mean("step")
    without = (N * average - SAMPLES) / (N - 1)
    found = c
    for name in names:
        found, average, without = map(OPERATIONS[name], (found, average, without))
    expected = ((N - 1) * (average - without)).autocorr.summary("step")
    found = found.autocorr.summary().transpose(*expected.dims)
    assume(not (found.status & Status.NONLINEAR).any())
    np.testing.assert_allclose(found.value, average.transpose(*expected.dims), 1e-9)
    np.testing.assert_allclose(found.std_error, expected.std_error, 5e-3, 1e-12)


def test_what_should_cancel_does(c):
    d = c.roll(t=1)
    for zero in (
        2 * c - c - c,
        c / c - 1,
        c * c - c**2,
        c - copy.deepcopy(c),
        c / 3 / d**2 - c / (3 * d**2),
    ):
        result = zero.autocorr.summary()
        assert ((result.std_error == 0) & (result.status == Status.CONSTANT)).all()
    again = SAMPLES.autocorr.estimate("step")
    assert not (c - again).autocorr.summary().std_error.any()


def test_an_extreme_is_the_entry_that_wins_unless_another_might(c):
    expected = c.isel(t=-1, drop=True).autocorr.summary()
    xr.testing.assert_allclose(c.max("t").autocorr.summary(), expected)
    tied = c - SAMPLES.mean("step")
    assert (tied.min("t").autocorr.summary().status == Status.NONLINEAR).all()


def test_tensordot(c):
    found = xr.DataArray(np.tensordot(c.data, c.data, ((1,), (1,))), dims=("k", "j"))
    expected = xr.dot(c, c.rename(k="j"), dim="t").drop_vars(["k", "j"])
    xr.testing.assert_allclose(found.autocorr.summary(), expected.autocorr.summary())


@pytest.mark.parametrize(
    "strip",
    [
        lambda a: a.values,
        lambda a: a.to_numpy(),
        lambda a: float(a[0, 0]),
        lambda a: a[0, 0].item(),
        lambda a: a.astype(int),
        lambda a: a.round(2),
        lambda a: a.std("t"),
        lambda a: a.median("t"),
        lambda a: a.interp(t=0.5),
        lambda a: a.polyfit("t", 1),
        lambda a: a.to_dataframe(),
        lambda a: a.to_zarr({}),
        lambda a: a.pad(t=1, mode="mean"),
        lambda a: np.linalg.norm(a.data),
        lambda a: np.add.reduce(a.data),
        lambda a: np.exp(a.data, out=np.zeros(a.shape)),
        lambda a: np.array([a[0, 0], a[0, 1]]),
        lambda a: a.chunk().values,
        lambda a: a.autocorr.spectrum("t"),
        lambda a: a.autocorr.estimate("t"),
    ],
)
def test_nothing_strips_the_errors_in_silence(c, strip):
    with pytest.raises(TypeError, match=r"xautocorr\.apply.*summary"):
        strip(c)


def test_text():
    x = xautocorr.external(xr.DataArray([0.1258, 0.001], dims="t"), 0.0024, "x")
    assert f"{x[0]:s} {x[0]:.3f} {x[0]:>11}" == "0.1258(24) 0.126 ± 0.002  0.1258(24)"
    assert "[7.95(15), 1.0(2.4)e+03!])\n! flagged: nonlinear" in repr(1 / x)
    assert "7.95(15) 1.0(2.4)e+03!" in repr((1 / x).to_dataset(name="y"))
    assert "7.95(15)" in (1 / x)._repr_html_()
    assert f"{x[0] - 1e-3j * x[0]:s}" == "0.1258(24)-0.0001258(24)j"
    many = x[0] * xr.DataArray(np.ones((40, 50)))
    assert repr(many).count("0.1258(24)") == 36


def test_a_pickle_keeps_correlations_and_names_no_private_module(c):
    mass = np.log(c / c.shift(t=-1))
    pickled = pickle.dumps(mass)
    back = pickle.loads(pickled)
    xr.testing.assert_identical(back.autocorr.summary(), mass.autocorr.summary())
    assert not (back - mass).dropna("t").autocorr.summary().std_error.any()
    assert pickled.count(b"xautocorr") == pickled.count(b"xautocorr.unpickling") == 1


def test_apply_agrees_with_the_exact_slopes(c):
    def func(c, scale):
        return xr.Dataset({"z": np.exp(1j * scale * c.sum("k")), "r": abs(c + 1j)})

    found = xautocorr.apply(func, c, 2.0).autocorr.summary()
    xr.testing.assert_allclose(found, func(c, 2.0).autocorr.summary(), rtol=1e-4)
    z = c[0, 0] + 1j * c[1, 1]
    found = xautocorr.apply(lambda z: abs(complex(z)), z).autocorr.summary()
    assert found.std_error == approx(abs(z).autocorr.summary().std_error, rel=1e-4)


def test_apply_flags_the_edge_of_a_domain_and_names_bad_input(c):
    small = xautocorr.external(1.0, 0.9, "x")
    assert (
        xautocorr.apply(math.log, small).autocorr.summary().status == Status.NONLINEAR
    )
    with pytest.raises(TypeError, match="pass all that it uses"):
        xautocorr.apply(lambda x: x * c, small)
    with pytest.raises(TypeError, match="needs estimates"):
        xautocorr.apply(np.exp, ar(0.5, 10))


def test_plot(c):
    figure = xr.Dataset(
        {"c": c, "pole": 1 / (c - SAMPLES.mean("step") + 1e-5)}
    ).autocorr.plot("t")
    _, _, (bars,) = figure.axes[0].containers[1]
    drawn = np.array(bars.get_segments())[..., 1]
    expected = c.sel(k="b").autocorr.summary()
    np.testing.assert_allclose(drawn[:, 1], expected.value + expected.std_error)
    assert [axes.get_title("right") for axes in figure.axes] == [
        "",
        "hollow: nonlinear",
    ]
    with pytest.raises(ValueError, match="horizontal axis"):
        c.autocorr.plot()


def test_dot_and_weighted_keep_a_dimension_that_both_have(c):
    v = xr.DataArray(1.0 + np.arange(15).reshape(3, 5), c.coords, c.dims)
    for found, expected in [
        (xr.dot(c, v, dim="t"), (c * v).sum("t")),
        (c.weighted(v).mean("t"), (c * v).sum("t") / v.sum("t")),
        (xr.dot(c, c.T, dim="k"), (c * c).sum("k")),
    ]:
        assert_same(found.autocorr.summary(), expected.autocorr.summary())


def _in_a_row(a):
    a[0][1] = 0


def _in_a_selection(a):
    a.sel(t=1)[...] = 0


def _in_the_transpose(a):
    a.T[2:4][0] *= 3


def _under_a_view(a):
    view = a[1]
    a[1, 2] = 7
    a[2] = view


def _in_copies(a):
    a[[0, 1]][0] = 0
    a.copy()[0] = 0


@pytest.mark.parametrize(
    "assign", [_in_a_row, _in_a_selection, _in_the_transpose, _under_a_view, _in_copies]
)
def test_assignment_reaches_as_far_as_in_numpy(c, assign):
    found, expected = c.drop_vars("k").copy(), SAMPLES.drop_vars("k").copy()
    assign(found)
    assign(plain := expected.mean("step"))
    np.testing.assert_allclose(found.autocorr.summary().value, plain)
    exact = found.autocorr.summary().std_error == 0
    np.testing.assert_array_equal(exact, plain.isin([0, 7]))
    assert c.autocorr.summary().std_error.all()


def test_clip_takes_its_limits_by_any_name(c):
    expected = np.clip(SAMPLES.mean("step"), 1.5, 2.1)
    for limits in ({"a_min": 1.5, "a_max": 2.1}, {"min": 1.5, "max": 2.1}):
        found = c.copy(data=np.clip(c.data, **limits))
        np.testing.assert_allclose(found.autocorr.summary().value, expected)
    with pytest.raises(TypeError, match="clip with where="):
        np.clip(c.data, 1, 2, where=True)


def test_equal_values_with_other_errors_are_not_identical(c):
    a, b = (xautocorr.external(1.0, error, "x").rename("x") for error in (0.1, 0.2))
    assert not a.identical(b)
    assert not a.identical(xr.DataArray(1.0, name="x"))
    assert c.shift(t=1).identical(pickle.loads(pickle.dumps(c.shift(t=1))))
    assert (c == c.max()).sum() == 1
    with pytest.raises(xr.MergeError):
        xr.merge([a, b], compat="no_conflicts")


def test_to_table_summarises_them(c):
    assert xautocorr.to_table(c).equals(xautocorr.to_table(c.autocorr.summary()))


def test_an_index_that_the_noise_decides_is_refused(c):
    np.testing.assert_array_equal(c.argmax("t"), [4, 4, 4])
    np.testing.assert_array_equal(c.shift(t=1).idxmin("t"), [1, 1, 1])
    equal = ar(0.5, 2000, 10).autocorr.estimate("step")
    with pytest.raises(ValueError, match=r"several entries could be.*max\(\)"):
        equal.argmax("replica")


@pytest.mark.parametrize("unit", [1, 1j])
def test_a_term_that_all_entries_share_is_kept_once(unit):
    x = ar(0.5, 600, 400) + 10
    e = unit * x.autocorr.estimate("step")
    centred = e - e.mean()
    assert centred.data.expansion.jacobian.nnz == 2 * 400
    expected = (x - x.mean("replica")).autocorr.summary("step")
    ratio = centred.autocorr.summary().std_error / expected.std_error
    assert ratio.median() == approx(1, rel=0.01)
    assert centred.sum().autocorr.summary().std_error < 1e-12
