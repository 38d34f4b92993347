"""Labels that have the name of a result which release 0.1.0 lacks."""

import pytest
import xarray as xr

import xautocorr
from tests.support import ar, assert_same
from xautocorr import AutocorrWarning
from xautocorr.variables import OSCILLATOR

X = ar(0.5, 4000, 2).rename("x")


def labelled(name, kind):
    if kind == "dimension":
        return X.drop_vars("replica", errors="ignore").rename(replica=name)
    return X.assign_coords({name: 7.0 if kind == "scalar" else ("replica", [7.0, 8.0])})


@pytest.mark.parametrize("kind", ["scalar", "coordinate", "dimension"])
@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("tau_int", lambda x: x.to_dataset().autocorr.propagate(lambda a: a.x, "step")),
        ("ess", lambda x: x.to_dataset().autocorr.propagate(lambda a: a.x, "step")),
        ("tau_int", lambda x: x.autocorr.reweight(1 + x**2, "step")),
        ("ess", lambda x: x.autocorr.reweight(1 + x**2, "step")),
        ("tau_int_lower", lambda x: x.autocorr.summary("step")),
        ("tau_int_upper", lambda x: x.autocorr.summary("step", weights=1 + x**2)),
        ("tau_int_upper", lambda x: x.autocorr.state("step").summary()),
        *((v.name, lambda x: x.autocorr.spectrum("step")) for v in OSCILLATOR),
    ],
)
def test_only_the_clashing_result_is_left_out(name, call, kind):
    with pytest.warns(AutocorrWarning, match=f"named {name}, so the result"):
        result = call(labelled(name, kind))
    expected = call(X).drop_vars(name)
    assert list(result) == list(expected)
    assert name in {*result.dims, *result.coords}
    for key in expected:
        assert_same(xr.DataArray(result[key].data), xr.DataArray(expected[key].data))


@pytest.mark.filterwarnings("ignore:.*has a dimension or coordinate")
def test_such_a_label_is_not_taken_for_the_result():
    result = labelled("weight_oscillating", "scalar")[0].autocorr.spectrum()
    with pytest.warns(AutocorrWarning, match="any oscillation is left out"):
        found = xautocorr.autocorrelation(result, [0, 1])
    assert found.values == pytest.approx([1, 0.5], abs=0.05)
