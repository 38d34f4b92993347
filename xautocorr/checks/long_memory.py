"""Widen the error bar if the binning curve rises as a power of the bin size.

With correlations that fall as lag^(β − 1) for 0 < β < 1, tau_int is infinite.
`Curve.power` then grows as c M^β with the bin size M, which is a straight line in a
log-log plot. The average of N samples has the error that a tau_int of c N^β / (2 − 2^β)
would give.

The line is fitted to the top levels, and its `belief` between 0 and 1 is the product of
four ramps, whose ends are the constants below. They are set so that nine in ten runs of
fractional Gaussian noise count as a power law, but hardly any run of a Markov chain
whose slowest mode is resolved.
"""

import numpy as np

from xautocorr.checks.evidence import ramp
from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.constants import TUNED
from xautocorr.spectra.curves.curve import Curve

# The line is fitted to the levels with at most this many pairs of bins, which are the
# top 13.
_MAX_PAIRS = 4096
# The belief rises from 0 to 1 as log₂ of the chain's length goes between these values.
# In a shorter chain, any two modes can look like a power law.
LAW_OCTAVES = (10.5, 12.0)
# The belief rises as the line's deviance, minus its degrees of freedom, falls between
# these values.
_MISFIT_RAMP = (8.0, 1.0)
# The belief rises as the slope goes between these multiples of its standard error.
_SLOPE_RAMP = (8.0, 12.0)
# The belief rises as the curvature of the log-log plot goes between these multiples of
# its standard error. A negative curvature means that the curve is levelling off.
_CURVATURE_RAMP = (-2.0, -0.75)

# In the factor 2 − 2^β, the exponent is capped at this value. At β = 1 the average
# would never settle, and the error would be infinite.
_MAX_EXPONENT = 0.8
# The line is fitted by this many steps of Fisher scoring.
_N_STEPS = 3
# In each step, a level's relative residual is capped at this value, so that an outlier
# cannot make the fit diverge.
_MAX_RESIDUAL = 5.0


def error_factor(curve: Curve, tau_int: Floats) -> Floats:
    """Return the factor on the squared error, which is 1 without a power law."""
    is_used = (curve.pairs > 0) & (curve.pairs <= _MAX_PAIRS)
    count, power = curve.pairs + curve.cousins, curve.neighbour_power()
    power = np.where(is_used & (power > 0), power / curve.bin_variance[:, :1], 1.0)
    # The power of each level is a gamma variable with the parameter `gamma_shape`,
    # which is half its degrees of freedom and is its weight in the fit. Neighbouring
    # pairs share a bin, so each pair counts as two thirds of a degree of freedom. Heavy
    # tails lower the weight only by the part of their noise that the levels do not
    # share, because shared noise shifts the line without bending it.
    tails = np.maximum((curve.kurtosis - 1) / 2, 1) ** (1 - TUNED.common_tails)
    gamma_shape = is_used * np.maximum(count / 3, 0.5) / tails

    def mean(x: Floats) -> Floats:
        return np.asarray(
            (gamma_shape * x).sum(1, keepdims=True) / gamma_shape.sum(1, keepdims=True)
        )

    level = np.arange(is_used.shape[1], dtype=float)
    offset = level - mean(level)
    target, level_variance = np.log(power), mean(offset**2)
    for _ in range(_N_STEPS):
        centre, slope = mean(target), mean(offset * target) / level_variance
        ratio = power / np.exp(line := centre + slope * offset)
        target = line + np.minimum(ratio - 1, _MAX_RESIDUAL)

    misfit = (2 * gamma_shape * (ratio - 1 - np.log(ratio))).sum(1) - (
        is_used.sum(1) - 2
    )
    # Test for curvature with a quadratic that is orthogonal to the constant and the
    # slope.
    quadratic_term = (
        offset**2 - level_variance - offset * mean(offset**3) / level_variance
    )
    curvature_score = (gamma_shape * quadratic_term * (ratio - 1)).sum(1) / np.sqrt(
        (gamma_shape * quadratic_term**2).sum(1)
    )
    slope, octaves = slope[:, 0], np.log2(curve.length)
    belief = ramp(misfit, _MISFIT_RAMP) * ramp(octaves, LAW_OCTAVES)
    belief *= ramp(curvature_score, _CURVATURE_RAMP) * ramp(
        slope * np.sqrt(level_variance[:, 0] * gamma_shape.sum(1)), _SLOPE_RAMP
    )
    exponent = np.clip(slope / np.log(2), 0, _MAX_EXPONENT)
    extrapolated_tau = np.exp(line[:, 0] + slope * octaves) / (2 - 2**exponent)
    return np.asarray(
        np.where(belief > 0, np.fmax(extrapolated_tau / tau_int, 1) ** belief, 1.0)
    )
