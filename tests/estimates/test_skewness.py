"""Functions of powers of the samples."""

import numpy as np
import pytest
import xarray as xr

from tests.support import ar
from xautocorr import Status

STUDENT = np.random.default_rng(0).standard_t(3, (100, 4000))


def variance(x):
    a = xr.Dataset({"x": x, "x2": x**2}).autocorr.estimate("step")
    return (a.x2 - a.x**2).autocorr.summary()


def test_the_binder_ratio_is_widened_and_seldom_flagged():
    x = ar(0.8, 3600, 500)
    a = xr.Dataset({"x2": x**2, "x4": x**4}).autocorr.estimate("step")
    found = (1 - a.x4 / (3 * a.x2**2)).autocorr.summary()
    assert (found.status != 0).mean() <= 0.1
    assert (
        (found.status == 0) & (abs(found.value) > 2 * found.std_error)
    ).mean() <= 0.08


@pytest.mark.parametrize(
    ("draw", "share_flagged"),
    [
        (lambda: ar(0.98, 4000, 100), 0.9),
        (lambda: ar(0.5, 4000, 100).copy(data=STUDENT), 0.05),
    ],
)
def test_a_variance_keeps_its_error_and_its_flags_under_an_offset(draw, share_flagged):
    centred, shifted = variance(draw()), variance(draw() + 100)
    assert (centred.status != 0).mean() >= share_flagged
    assert ((centred.status != 0) != (shifted.status != 0)).mean() <= 0.03
    assert np.isclose(centred.std_error, shifted.std_error, rtol=0.05).mean() >= 0.9


@pytest.mark.parametrize("size", [0.001, 100])
def test_heavy_tails_that_do_not_cancel_pass_on(size):
    x = ar(0, 4000).copy(data=np.random.default_rng(1).pareto(1.2, 4000))
    a = xr.Dataset({"x": x, "y": ar(0, 4000)}).autocorr.estimate()
    assert (a.x + size * a.y).autocorr.summary().status & Status.HEAVY_TAILS
