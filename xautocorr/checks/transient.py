"""Test on the coarse bins whether a transient or a jump biases the average.

The sum of the replicas is regressed on one shape at a time: decays from the start, and
steps at any place. What a shape leaves unexplained measures the noise. The fit of the
binning curve cannot do that, because it takes the shape itself for a slow mode.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from xautocorr.checks.evidence import Check, ramp
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.log_binning.coarse_bins import CoarseBins
from xautocorr.log_binning.layout import N_COARSE
from xautocorr.status import Status


class _Limits(NamedTuple):
    """Limits on the amplitude of the best shape, in its standard deviations."""

    widens: tuple[float, float]
    """Between these two values, the shape's bias is phased into the error bar."""
    flags: float
    """Beyond this value the series gets DRIFT, if the bias also exceeds the error
    bar."""


# Together these limits widen one healthy series in 15, and flag one in 3000. There are
# more steps to choose from than decays, so chance makes the best step larger.
_OF_DECAYS, _OF_STEPS = _Limits((2.2, 2.7), 3.8), _Limits((3.6, 4.4), 4.8)
# A bias counts up to this many error bars. A larger one that is real gets the flag.
_LARGEST_BIAS = 3.0
# The shapes within this χ² of the best cannot be told from it, so the largest of their
# biases counts.
_INDISTINGUISHABLE = 4.0
# Fewer bins than this say too little about their own noise.
_FEWEST_BINS = 16
# A slower decay than this share of the chain is a straight line, whose end is unknown.
_SLOWEST = 0.2
# A step needs this share of the samples on either side. Odd ends have their own test.
_SHORTEST_SIDE = 0.04

_EDGES = np.arange(N_COARSE + 1.0)
# The timescales are in bins. A faster decay is an odd first bin, which has its own
# test.
_TIMESCALES = 2 ** np.arange(1, 5, 0.5)
# The rows are the averages over each bin of exp(−t/T) for each timescale T. The last
# row has those of t^(−1/2), as in coarsening.
_DECAYS = -np.diff(
    [*(np.exp(-_EDGES / timescale) for timescale in _TIMESCALES), -np.sqrt(_EDGES)]
)
# The row k is 1 before the bin k, and 0 from there on.
_STEPS = np.tri(N_COARSE, k=-1)


def check(bins: CoarseBins, std_error: Floats, residual: Floats, n_tests: int) -> Check:
    """Widen the error bar by the bias that the bins allow, and flag a clear bias.

    `residual` is the squared bias that an automatic cut has left, over the squared
    error; see `layout.RESIDUAL`.
    """
    weight = bins.weight.sum(1)[:, 0]
    weight = weight / weight.sum(1, keepdims=True)
    # In these units a bin's excess is what it adds to the average, in error bars.
    excess = (
        bins.excess.sum(1) / (bins.weight.sum((1, 2, 3)) * std_error)[:, None, None]
    )
    n_bins = N_COARSE - (weight[:, ::-1] > 0).argmax(1)
    can_end = np.append(_TIMESCALES, 0) <= _SLOWEST * n_bins[:, None]
    share_before = weight @ _STEPS.T
    has_two_sides = np.minimum(share_before, 1 - share_before) >= _SHORTEST_SIDE

    squared_bias, is_clear = residual, np.zeros(len(weight), bool)
    for shapes, allowed, limits in [
        (_DECAYS, can_end, _OF_DECAYS),
        (_STEPS, has_two_sides, _OF_STEPS),
    ]:
        score, bias, noise = _regress(weight, excess, shapes, allowed)
        counted = ramp(score, limits.widens) * np.minimum(bias, _LARGEST_BIAS**2)
        squared_bias = np.fmax(squared_bias, counted)
        limit = -special.ndtri(special.ndtr(-limits.flags) / n_tests)
        is_clear |= (score > limit) & (bias > noise)
    return Check(1 + squared_bias, Status.DRIFT.value * is_clear)


def _regress(
    weight: Floats, excess: Floats, shapes: Floats, allowed: Booleans
) -> tuple[Floats, Floats, Floats]:
    """Fit each shape beside a constant, to bins whose weights add up to 1.

    Return the best shape's amplitude as a standard normal score, the squared bias, and
    the squared error that the average would have without that shape.
    """
    mean = weight @ shapes.T
    spread = weight @ shapes.T**2 - mean**2
    amplitude = excess @ shapes.T / spread[:, None]
    explained = np.where(allowed & (spread > 0), (amplitude**2).sum(1) * spread, 0.0)

    series, best = np.arange(len(weight)), explained.argmax(1)
    curve = weight * (shapes[best] - mean[series, best, None])
    residuals = excess - amplitude[series, :, best, None] * curve[:, None]
    noise, dof = _noise(weight, residuals)
    chi2 = explained / noise[:, None]
    score = -special.ndtri(special.stdtr(dof, -np.sqrt(chi2[series, best])))

    is_rival = allowed & (chi2 >= chi2[series, best, None] - _INDISTINGUISHABLE)
    bias = np.max((amplitude**2).sum(1) * mean**2, 1, where=is_rival, initial=0.0)
    return (
        np.where(np.count_nonzero(weight, 1) >= _FEWEST_BINS, score, 0.0),
        bias,
        noise,
    )


def _noise(weight: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """Return the squared error of these bins' average, and its degrees of freedom.

    Bins may be shorter than the correlations, so they are taken for an AR(1) chain.
    """
    n_bins = np.count_nonzero(weight, 1)
    # A bin with next to no weight must not count as much as the others.
    scaled = residuals / np.sqrt(np.maximum(weight, 0.25 / n_bins[:, None]))[:, None]
    power = (scaled**2).sum((1, 2))
    neighbours = (scaled[..., 1:] * scaled[..., :-1]).sum((1, 2)) / power
    # Taking out a constant and a shape has lowered that correlation by about this much.
    neighbours = np.clip(neighbours + (2 + 6 * neighbours) / n_bins, 0, 0.99)
    tau_int = (1 + neighbours) / (1 - neighbours)
    return (residuals**2).sum((1, 2)) * tau_int, n_bins / (2 * tau_int)
