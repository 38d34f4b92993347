import math

import numpy as np
import pytest
import xarray as xr

from tests.support import approx, ar
from xautocorr import Status, external, root


@pytest.mark.parametrize("guess", [1, 100.0, (0, 9)])
def test_each_entry_has_its_own_root(guess):
    area = (
        ar(0.5, 5000, 3) + xr.DataArray([4, 9, 25], dims="replica")
    ).autocorr.estimate("step")
    found = root(lambda side, area: side**3 - area, guess, area)
    xr.testing.assert_allclose(
        found.autocorr.summary(), (area ** (1 / 3)).autocorr.summary(), rtol=1e-4
    )


def test_a_function_of_floats_whose_domain_ends():
    found = root(lambda x, y: math.log(x) - float(y), 0.5, external(1.0, 0.01, "y"))
    assert f"{found:s}" == "2.718(27)"


def test_the_crossing_of_interpolated_curves():
    u = xr.DataArray([[3.0, 2, 1], [4, 1.5, 0]], {"T": [1.0, 2, 3]}, ("L", "T"))
    u = external(u, 0.01, "u")
    found = root(lambda t, u: u.interp(T=t).diff("L").squeeze(), 2.5, u)
    left, right = (u[1] - u[0])[:2]
    expected = (1 + left / (left - right)).autocorr.summary()
    assert found.autocorr.summary().value == approx(expected.value)
    assert found.autocorr.summary().std_error == approx(expected.std_error, rel=1e-4)


def test_entries_without_a_sound_root_are_flagged():
    area = external(xr.DataArray([4, -1, 0.05, np.nan], dims="i"), 0.1, "area")
    status = (
        root(lambda side, area: side**2 - area, (0, 9), area).autocorr.summary().status
    )
    expected = [0, Status.NOT_CONVERGED, Status.NONLINEAR, Status.NON_FINITE]
    np.testing.assert_array_equal(status, expected)


@pytest.mark.parametrize(
    "func",
    [
        lambda x, y: x**2 + y,
        lambda x, y: 1 / (x - y),
        lambda x, y: np.sign(x - y - 0.1) + 0.5,
    ],
)
def test_no_root_a_pole_or_a_jump_is_refused(func):
    with pytest.raises(ValueError, match="no root in reach"):
        root(func, 0.3, external(1.0, 0.1, "y"))


@pytest.mark.parametrize("guess", [(0, 1000), 1e-2])
def test_a_root_that_is_small_beside_its_bracket(guess):
    found = root(lambda x, a: x**3 - a, guess, external(1e-9, 1e-11, "a"))
    assert found.autocorr.summary().std_error == approx(1e-5 / 3, rel=1e-4)


def test_a_root_at_zero():
    found = root(lambda x, a: np.exp(x) - a, (-1, 2), external(1.0, 0.01, "a"))
    assert found.autocorr.summary().std_error == approx(0.01, rel=1e-4)
