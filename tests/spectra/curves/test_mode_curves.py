from fractions import Fraction

import numpy as np
import pytest

from xautocorr.spectra.curves import mode_curves


def exact_naive(size, alpha):
    """M times the variance of a bin's average, summed lag by lag in exact fractions."""
    lags = sum((size - lag) * alpha**lag for lag in range(1, size))
    return 1 + 2 * Fraction(lags) / size


@pytest.mark.parametrize("size", [1, 2, 3, 16])
@pytest.mark.parametrize("alpha", ["1/50", "1/2", "99/100", "0.999999999", "-9/10"])
def test_curves_equal_their_sums_even_for_slow_modes(size, alpha):
    alpha = Fraction(alpha)
    mode = (-1 / np.log1p(float(abs(alpha) - 1)), alpha < 0)
    short, long = exact_naive(size, alpha), exact_naive(2 * size, alpha)
    for curve, exact in [
        (mode_curves.naive, short),
        (mode_curves.theta, long - short),
        (mode_curves.power, 2 * short - long),
    ]:
        assert curve(size, *mode) == pytest.approx(float(exact), rel=1e-11)
    assert mode_curves.tau_int(*mode) == pytest.approx(float((1 + alpha) / (1 - alpha)))


def test_timescale_zero_is_white_noise():
    np.testing.assert_allclose(mode_curves.power([1, 2, 1024], 0), 1)


@pytest.mark.parametrize("length", [0, 1, 2, 1000, 1024, 1025, 2**40])
def test_the_mesh_reaches_the_length_and_extends_a_shorter_one(length):
    mesh = mode_curves.timescales(length)
    assert length <= mesh[-1] <= 2 * max(length, 1)
    np.testing.assert_array_equal(mesh, mode_curves.timescales(2**41)[: len(mesh)])
