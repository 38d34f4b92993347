"""Widen the error bar if the binning curve rises as a power of the bin size.

With correlations that fall as lag^(β − 1) for 0 < β < 1, tau_int is infinite. The power
of the levels goes as M^β, and the naive estimate at the chain's length, which gives the
error bar, is that power over 2 − 2^β.
"""

import numpy as np

from xautocorr.checks.evidence import ramp
from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.constants import TUNED
from xautocorr.spectra.curves.curve import Curve

# The levels with at most this many pairs, which are the top 13, must lie on one line in
# a log-log plot.
_MOST_PAIRS = 4096
# A power law is phased in as log₂ of the chain's length grows between these values. In
# a shorter chain, any two modes can look like a power law.
LAW_OCTAVES = (10.5, 12.0)
# The line counts more as its deviance falls between these excesses over its degrees of
# freedom, and as its slope rises between these multiples of its error.
_MISFIT, _SLOPE = (8.0, 1.0), (8.0, 12.0)
# It counts less as the curve bends below it, between these standard deviations.
_BEND = (-2.0, -0.75)
# These limits pass nine in ten runs of fractional noise, and hardly any of a Markov
# chain whose slowest mode is resolved.

# No larger exponent than this is extrapolated. At 1, the average would never settle.
_STEEPEST = 0.8
# The line is fitted by this many steps of Fisher scoring. The second number caps the
# relative residual of a level in each step.
_STEPS, _MOST_PULL = 3, 5.0


def error_factor(curve: Curve, tau_int: Floats) -> Floats:
    """Return the factor on the squared error, which is 1 without a power law."""
    used = (curve.pairs > 0) & (curve.pairs <= _MOST_PAIRS)
    count, power = curve.pairs + curve.cousins, curve.neighbour_power()
    power = np.where(used & (power > 0), power / curve.bin_variance[:, :1], 1.0)
    # The power of each level is a gamma variable with this shape parameter.
    # Neighbouring pairs share a bin, so each pair counts as two thirds of a degree of
    # freedom. Of the noise from heavy tails, only the part that the levels do not share
    # can bend the line.
    tails = np.maximum((curve.kurtosis - 1) / 2, 1) ** (1 - TUNED.common_tails)
    shape = used * np.maximum(count / 3, 0.5) / tails

    def mean(x: Floats) -> Floats:
        return np.asarray(
            (shape * x).sum(1, keepdims=True) / shape.sum(1, keepdims=True)
        )

    level = np.arange(used.shape[1], dtype=float)
    offset = level - mean(level)
    target, spread = np.log(power), mean(offset**2)
    for _ in range(_STEPS):
        centre, slope = mean(target), mean(offset * target) / spread
        ratio = power / np.exp(line := centre + slope * offset)
        target = line + np.minimum(ratio - 1, _MOST_PULL)

    misfit = (2 * shape * (ratio - 1 - np.log(ratio))).sum(1) - (used.sum(1) - 2)
    bow = offset**2 - spread - offset * mean(offset**3) / spread
    bend = (shape * bow * (ratio - 1)).sum(1) / np.sqrt((shape * bow**2).sum(1))
    slope, octaves = slope[:, 0], np.log2(curve.length)
    belief = ramp(misfit, _MISFIT) * ramp(octaves, LAW_OCTAVES)
    belief *= ramp(bend, _BEND) * ramp(
        slope * np.sqrt(spread[:, 0] * shape.sum(1)), _SLOPE
    )
    exponent = np.clip(slope / np.log(2), 0, _STEEPEST)
    naive = np.exp(line[:, 0] + slope * octaves) / (2 - 2**exponent)
    return np.asarray(np.where(belief > 0, np.fmax(naive / tau_int, 1) ** belief, 1.0))
