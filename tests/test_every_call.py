"""Every call on samples, with every shared option, container and chunking.

A new call joins by a line in `CALLS`, and a new option by one in `OPTIONS`.
"""

import inspect
import itertools
import os
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as hs

import xautocorr
from tests.strategies import chunkings
from tests.support import ar
from xautocorr.inputs.options import DEFAULTS

LENGTH = 600
REFUSABLE, WEIGHTS = {"weights", "sign", "period"}, {"weights"}


def propagate(data, dim, **options):
    data = data.to_dataset() if isinstance(data, xr.DataArray) else data
    return data.autocorr.propagate(lambda a: np.exp(a.x), dim, **options)


def reweight(data, dim, weights=None, **options):
    """Its weights are an argument, so the option's values stand for that."""
    steps = (data["a/b"] if isinstance(data, xr.DataTree) else data).sizes[dim]
    weights = (
        weights if isinstance(weights, xr.DataArray) else 2 + X[0, 0, -steps:] ** 2
    )
    return data.autocorr.reweight(weights.drop_attrs(), dim, **options)


def slowest_combination(data, dim, **options):
    between = "site" if isinstance(data, xr.DataArray) else None
    return data.autocorr.slowest_combination(dim, between=between, **options)


def state(data, dim, **options):
    return data.autocorr.state(dim, **options).spectrum()


def estimate(data, dim, **options):
    return data.autocorr.estimate(dim, **options).autocorr.summary()


def integral(data, dim, **options):
    def timed(x):
        return x.assign_coords({dim: 0.5 * x[dim]}) if dim in x.dims else x

    is_tree = isinstance(data, xr.DataTree)
    data = data.map_over_datasets(timed) if is_tree else timed(data)
    return data.autocorr.integral(dim, mean=0, **options)


def check(data, dim, replica_dim=None, **options):
    """What it says of the error bars, and of the flags."""
    verdict = data.autocorr.check(
        dim, replica_dim=replica_dim or [], precision=1e-3, **options
    )
    return xr.Dataset({"longer": verdict.longer, "flags": int(verdict.status)})


def method(name, **own):
    return lambda data, dim, **more: getattr(data.autocorr, name)(
        dim=dim, **own, **more
    )


# Each call, with the options that it honours beyond those that all do.
CALLS = {
    "summary": (method("summary"), REFUSABLE),
    "summary, joint": (method("summary", joint="site"), REFUSABLE),
    "binning": (method("binning"), REFUSABLE),
    "spectrum": (method("spectrum"), REFUSABLE),
    "modes": (method("modes"), REFUSABLE),
    "tau_int": (method("tau_int"), REFUSABLE),
    "burn_in": (method("burn_in"), REFUSABLE),
    "slowest_combination": (slowest_combination, set()),
    "quantile": (method("quantile", q=[0.3, 0.5]), WEIGHTS),
    "rank_diagnostics": (method("rank_diagnostics"), WEIGHTS),
    "thin": (method("thin"), {"period"}),
    "state": (state, REFUSABLE),
    "bin_averages": (method("bin_averages", n_bins=7), REFUSABLE),
    "covariance": (method("covariance", between="site"), REFUSABLE),
    "propagate": (propagate, REFUSABLE),
    "reweight": (reweight, WEIGHTS),
    "check": (check, REFUSABLE),
    "estimate": (estimate, REFUSABLE),
    "integral": (integral, set()),
}

X = ar(0.6, LENGTH, 9).values.reshape(3, 3, LENGTH)
X[0] += 6 * 0.9 ** np.arange(
    LENGTH
)  # A transient, for which a joint call leaves it out.
X[:, 2, 500:] = np.nan
X = xr.DataArray(X, {"site": ["a", "b", "c"]}, ("site", "replica", "step"), "x")
KEPT = xr.DataArray(np.random.default_rng(0).random(X.shape) < 0.9, dims=X.dims)
# The values of each option, besides its default.
OPTIONS = {
    "replica_dim": ["replica"],
    "discard": [17, "auto"],
    "skipna": [False],
    "weights": [KEPT, KEPT[0, 0]],
    "period": [12.0],
    "sign": [2.0 * KEPT[1, 1] - 1],
}
# As their docstrings say: these keep their replicas, or look for the cut in any case.
WITHOUT_EFFECT = {
    ("bin_averages", "replica_dim"),
    ("burn_in", "discard"),
    ("burn_in", "skipna"),
    ("burn_in", "sign"),
}
CONTAINERS = {
    "DataArray": lambda x: x,
    "Dataset": lambda x: xr.Dataset({"x": x, "y": np.cos(x)}),
    "DataTree": lambda x: xr.DataTree.from_dict(
        {"a/b": xr.Dataset({"x": x, "y": -(x**2)})}
    ),
}
each_call = pytest.mark.parametrize("name", CALLS)
pytestmark = pytest.mark.filterwarnings("ignore:the joint analysis left out")


def arrays(result):
    """The values of every variable and coordinate in a result, by their paths."""
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name="result")
    nodes = result.subtree if isinstance(result, xr.DataTree) else [xr.DataTree(result)]
    return {(n.path, k): v for n in nodes for k, v in n.to_dataset().variables.items()}


def assert_same_results(actual, expected):
    actual, expected = arrays(actual), arrays(expected)
    assert list(actual) == list(expected)
    for key, variable in expected.items():
        assert actual[key].dtype == variable.dtype, key
        assert repr(actual[key].attrs) == repr(variable.attrs), key
        # A fit amplifies rounding, and the search for the modes' limits even more.
        xr.testing.assert_allclose(actual[key], variable, rtol=1e-4, atol=1e-6)


def test_every_call_and_option_is_listed():
    methods = {name for name in dir(X.autocorr) if not name.startswith("_")}
    methods -= {
        "fit",
        "model_average",
        "control_variates",
        "budget",
        "resample",
        "save",
    }  # They take estimates.
    methods -= {"as_estimates"}  # It takes a result.
    # `multistate` takes one array of potentials; tests/mbar tries its options.
    apart = {"plot", "multistate"}
    assert methods - apart == {name.partition(",")[0] for name in CALLS}
    assert set(OPTIONS) == set(DEFAULTS)
    for name in methods:
        taken = inspect.signature(getattr(X.autocorr, name)).parameters
        assert set(DEFAULTS) <= set(taken)


@each_call
@pytest.mark.parametrize("container", CONTAINERS)
@settings(max_examples=3)
@given(data=hs.data())
def test_any_options_and_chunks_give_the_eager_result(name, container, data):
    call, honoured = CALLS[name]
    options = {
        option: data.draw(hs.sampled_from([*values, DEFAULTS[option]]), label=option)
        for option, values in OPTIONS.items()
        if option not in REFUSABLE - honoured
    }
    if options.get("period"):  # Angles take no signs.
        options.pop("sign", None)
    chunks = tuple(data.draw(chunkings(n), label=dim) for dim, n in X.sizes.items())
    eager = CONTAINERS[container](X)
    lazy = CONTAINERS[container](X.copy(data=da.from_array(X.values, chunks)))
    with dask.config.set(scheduler="sync"):
        result = call(lazy, "step", **options)
        # A tree is no collection of dask's.
        result = (
            result.compute()
            if isinstance(result, xr.DataTree)
            else dask.compute(result)[0]
        )
    assert_same_results(result, call(eager, "step", **options))


@pytest.mark.parametrize(
    ("name", "option"), sorted({*itertools.product(CALLS, OPTIONS)} - WITHOUT_EFFECT)
)
def test_an_option_changes_the_result_or_is_refused(name, option):
    call, honoured = CALLS[name]
    x = X.where(X.step != 300).copy()
    x[:, 0] += 0.5
    for value in OPTIONS[option]:
        if option in REFUSABLE - honoured:
            with pytest.raises(ValueError, match=f"cannot honour (the )?{option}"):
                call(x, "step", **{option: value})
        else:
            with pytest.raises(AssertionError):
                assert_same_results(call(x, "step", **{option: value}), call(x, "step"))


def call_on_plain_data(name, data, axis, **options):
    """Call a function with what it needs; `axis` lists the observables."""
    function = getattr(xautocorr, name)
    needs = {
        "quantile": {"q": 0.5},
        "reweight": {"weights": 1 + np.arange(LENGTH) % 3},
        "covariance": {"between": axis},
        "slowest_combination": {"between": axis},
        "propagate": {"func": lambda a: a.a * a.b},
    }
    result = function(data, **needs.get(name, {}), **options)
    if name == "check":
        return xr.Dataset({"longer": result.longer, "flags": int(result.status)})
    if name == "estimate":
        return xautocorr.summary(result)
    return result.summary() if name == "state" else result


@pytest.mark.parametrize("name", [name for name in CALLS if "," not in name])
def test_plain_data_gives_the_labelled_result(name):
    run = X[:, 0].to_dataset("site").drop_vars("site", errors="ignore")
    run = run.assign_coords(step=0.5 * np.arange(LENGTH))
    stacked = run.to_dataarray() if name.startswith(("cov", "slow")) else run
    assert_same_results(
        call_on_plain_data(name, run.to_dataframe(), None),
        call_on_plain_data(name, stacked, "variable", dim="step"),
    )
    if name not in ("propagate", "integral"):  # These need names, or times.
        labelled = xr.DataArray(X.values, dims=["dim_0", "dim_1", "step"])
        assert_same_results(
            call_on_plain_data(name, X.values, 0, dim=-1, replica_dim=1),
            call_on_plain_data(
                name, labelled, "dim_0", dim="step", replica_dim="dim_1"
            ),
        )


@each_call
def test_a_count_to_discard_is_a_slice(name):
    result, sliced = (
        CALLS[name][0](X[..., lo:], "step", discard=60 - lo) for lo in (0, 60)
    )
    if name == "burn_in":
        result = result - 60
    # The probes behind `bias` take their signs from the positions of the bins.
    counted = ["n_discarded", "bias"]
    assert_same_results(
        *(x.drop_vars(counted, errors="ignore") for x in (result, sliced))
    )
    assert all(
        v.notnull().any() for (_, k), v in arrays(result).items() if k == "tau_int"
    )


@pytest.mark.parametrize(
    "name", [n for n in CALLS if "weights" in CALLS[n][1] and n != "reweight"]
)
def test_negative_weights_are_refused(name):
    with pytest.raises((ValueError, TypeError), match=r"negative|boolean"):
        CALLS[name][0](X, "step", weights=-1.0 * KEPT)


@each_call
def test_a_declared_period_is_applied_or_refused_and_can_be_left_out(name):
    (call, honoured), wrapped = CALLS[name], X % 12
    angle = wrapped.assign_attrs(period=12.0)
    if "period" in honoured:
        assert_same_results(call(angle, "step"), call(angle, "step", period=12.0))
    else:
        with pytest.raises(ValueError, match="cannot honour the period"):
            call(angle, "step")
    plain, expected = call(angle, "step", period=False), call(wrapped, "step")
    for key, variable in arrays(expected).items():
        xr.testing.assert_allclose(arrays(plain)[key], variable)


@each_call
def test_declared_weights_are_applied_or_refused_and_can_be_left_out(name):
    call, honoured = CALLS[name]
    weights = 1.0 + KEPT[0, 0] * 50 * (X.step > 100).variable
    declared = X.assign_coords(w=weights.assign_attrs(xautocorr_role="weights"))
    if "weights" in honoured and name not in ("rank_diagnostics", "reweight"):
        assert_same_results(call(declared, "step"), call(X, "step", weights=weights))
    else:
        with pytest.raises(ValueError, match=r"weights 'w'.*drop_vars"):
            call(declared, "step")
    if name == "reweight":
        result, expected = (
            x.autocorr.reweight(declared.w, "step") for x in (declared, X)
        )
    else:
        result, expected = call(declared, "step", weights=False), call(X, "step")
    assert_same_results(result.drop_vars("w", errors="ignore"), expected)


@pytest.mark.parametrize("name", [name for name in CALLS if name != "check"])
def test_only_the_names_in_a_result_are_taken(name):
    call = CALLS[name][0]
    own = {
        key for _, key in arrays(call(X, "step", discard="auto", replica_dim="replica"))
    }
    spectrum = X.autocorr.spectrum("step")
    private = ["mode_weight", "mode_index", "own_status", "begin", "dim_0", "lag"]
    labels = dict.fromkeys({*spectrum.variables, *private} - own - {"r_hat", name}, 1.0)
    result = call(X.assign_coords(labels), "step")
    assert_same_results(result.drop_vars(labels), call(X, "step"))


@each_call
def test_an_unknown_keyword_is_refused(name):
    with pytest.raises(TypeError, match=f"{name.partition(',')[0]}.*'replicas'"):
        CALLS[name][0](X, "step", replicas="replica")


@pytest.mark.parametrize(
    ("variable", "named"),
    [
        ("NUMBA_DISABLE_JIT",) * 2,
        ("DASK_ARRAY__QUERY_PLANNING", "array.query-planning"),
    ],
)
def test_a_setting_that_cannot_work_is_named(variable, named):
    program = (
        "import numpy, xarray, xautocorr; "
        "xarray.DataArray(numpy.arange(99.0)).chunk(9).autocorr.summary().compute()"
    )
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {variable: "1"},
        capture_output=True,
        text=True,
    )
    assert named in done.stderr.splitlines()[-1]
