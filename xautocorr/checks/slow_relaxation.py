"""Find relaxation that no cut removes: a trend, or a power law in time.

This reviews the burn-in that `burn_in_search.py` proposes, from the same *segments* of
the chain. A *law* is a transient of the form (1 + t/scale)^(−p). Its tail is too weak
to see after the cut, but still biases the average. So the tail is extrapolated from the
start of the chain, if a law fits there about as well as any exponential, and its bias
is added to the error bar.

The *gain* of a fitted curve is the amount by which it lowers χ². A constant whose name
ends in RAMP holds the two values between which the bias is phased in.
"""

import numpy as np
from scipy import special

from xautocorr.checks.evidence import ramp
from xautocorr.checks.long_memory import LAW_OCTAVES
from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.log_binning.segments import COUNT, excess_of

# These exponents p are tried. ½ is that of diffusion and of coarsening, and 1 is the
# largest for which the sum of the tail diverges.
_EXPONENTS = np.array([0.5, 1.0])
# The bias is phased in as the gain of the best law, minus that of the best exponential,
# rises through this range.
_ADVANTAGE_RAMP = (-2.0, 0.0)
# The gain of the best law itself must also rise through this range. That guards against
# cuts that were caused by noise alone.
_GAIN_RAMP = (2.0, 6.0)
# A strong start dominates the fit, whatever the shape of the tail. So the fit is
# repeated from later starts, until the rest of the transient has an amplitude of at
# most this many standard errors.
_MAX_REMAINING_SIGNIFICANCE = 7.0
# This replaces `_ADVANTAGE_RAMP` in the last of the repeated fits, where a law may fit
# a little worse than an exponential.
_LATE_ADVANTAGE_RAMP = (-6.0, -2.0)
# The scale of a law lies at least this many octaves below a quarter of the chain's
# length. A law that sets in later cannot be told from a slow exponential.
_MIN_LAW_OCTAVES = 4
# The noise is measured after this share of the chain, to keep the transient out of it.
_NOISE_START_SHARE = 1 / 8


@np.errstate(all="ignore")
def review(moments: Floats, edges: Integers, cuts: Integers) -> tuple[Integers, Floats]:
    """Return the revised cuts, and the factor on each series' squared error.

    `moments` and `edges` are the arguments of `burn_in_search.cuts`, and `cuts` is its
    result.
    """
    cuts, factor = cuts.copy(), np.ones(len(cuts))
    has_samples = moments[:, :, 0, :, COUNT].sum(1) > 0
    spans = np.stack(
        [has_samples.argmax(1), has_samples.shape[1] - has_samples[:, ::-1].argmax(1)],
        1,
    )
    # Time runs from the first valid segment to the last, whatever padding there is.
    for lo, hi in np.unique(spans[cuts.any(1)], axis=0):
        series = np.flatnonzero(cuts.any(1) & (spans == (lo, hi)).all(1))
        segments = moments[series, :, :, lo:hi], edges[lo : hi + 1] - edges[lo]
        # A linear trend is not cut. The remaining half would still be biased, but the
        # tests for drift might no longer notice.
        cuts[series[_is_trend(*segments)]] = 0
        tail_factor = _error_factor(*segments, np.maximum(cuts[series] - edges[lo], 0))
        factor[series] = tail_factor ** ramp(
            np.log2(edges[hi] - edges[lo]), LAW_OCTAVES
        )
    return cuts, factor


def _is_trend(moments: Floats, edges: Integers) -> Booleans:
    """Return whether a straight line fits better than every exponential decay."""
    excess, count, time = _sum_replicas(moments, edges)
    decay_gain = _fit_curves(excess, count, _decays(time, _timescales(edges)))[0].max(1)
    return np.asarray(
        _fit_curves(excess, count, time[None] / edges[-1])[0][:, 0] > decay_gain
    )


def _error_factor(moments: Floats, edges: Integers, cuts: Integers) -> Floats:
    """Return the factor on each series' squared error for the tail of a power law."""
    count, (excess, total_count, time) = (
        moments[:, :, 0, :, 0],
        _sum_replicas(moments, edges),
    )
    scales = _timescales(edges)
    laws = np.concatenate(
        [
            (1 + time / scales[: max(len(scales) - _MIN_LAW_OCTAVES, 1)]) ** -p
            for p in _EXPONENTS
        ]
    )
    decays = _decays(time, scales)
    n_kept = (count * (edges[:-1] >= cuts[..., None])).sum(1)
    mean_tail = np.einsum("sk,tk->st", n_kept, laws) / n_kept.sum(1, keepdims=True)

    # Each fit starts twice as late as the one before, until the rest of the transient
    # is below `_MAX_REMAINING_SIGNIFICANCE`. The squared bias is averaged over the
    # laws, in proportion to their likelihood.
    factor, belief = np.ones(len(total_count)), np.ones(len(total_count))
    is_searching = cuts.max(1) > 0
    for start in (0, *scales[:, 0]):
        if not is_searching.any():
            break
        series, is_later = np.flatnonzero(is_searching), time >= start
        sums = excess[series][..., is_later], total_count[series][:, is_later]
        gain, squared_amplitude = _fit_curves(*sums, laws[:, is_later])
        decay_gain = _fit_curves(*sums, decays[:, is_later])[0].max(1)
        law_gain, law_weights = gain.max(1), special.softmax(gain / 2, axis=1)
        if not start:
            belief[series] = ramp(law_gain - decay_gain, _ADVANTAGE_RAMP) * ramp(
                law_gain, _GAIN_RAMP
            )
        squared_bias = (law_weights * squared_amplitude * mean_tail[series] ** 2).sum(
            1
        ) * n_kept[series].sum(1)
        weight = belief[series] * ramp(law_gain - decay_gain, _LATE_ADVANTAGE_RAMP)
        factor[series] = 1 + np.nan_to_num(weight * squared_bias)
        is_searching[series] = (
            np.maximum(law_gain, decay_gain) > _MAX_REMAINING_SIGNIFICANCE**2
        )
    return factor


def _sum_replicas(moments: Floats, edges: Integers) -> tuple[Floats, Floats, Floats]:
    """Return the excess, count and middle time of each segment, over all replicas.

    A segment's *excess* is its sum minus its count times the chain's mean. It is
    divided by √(variance × tau_int), so that fits to it give χ² directly.
    """
    excess, total = excess_of(moments).sum(1), moments[:, :, 0, :, COUNT].sum(1)
    time = (edges[:-1] + edges[1:] - 1) / 2
    excess /= np.sqrt(_noise(excess, total * (time > _NOISE_START_SHARE * edges[-1])))
    return excess, total, time


def _timescales(edges: Integers) -> Floats:
    """Return a column of powers of two, up to about a quarter of the chain's length."""
    return np.exp2(np.arange(max(int(edges[-1] // 4).bit_length(), 1)))[:, None]


def _decays(time: Floats, scales: Floats) -> Floats:
    return np.asarray(np.exp(-time / np.concatenate([scales, scales * np.sqrt(2)])))


def _noise(excess: Floats, count: Floats) -> Floats:
    """Return the variance times tau_int, taking the segments for an AR(1) chain.

    The shape is (series, part, 1).
    """
    count = count[:, None]
    centre = (excess * (count > 0)).sum(-1, keepdims=True) / count.sum(
        -1, keepdims=True
    )
    scaled_excess = np.where(count > 0, (excess - count * centre) / np.sqrt(count), 0.0)
    sum_of_squares = (scaled_excess**2).sum(-1, keepdims=True)
    lag_1_correlation = (scaled_excess[..., 1:] * scaled_excess[..., :-1]).sum(
        -1, keepdims=True
    ) / sum_of_squares
    lag_1_correlation = np.clip(lag_1_correlation, 0, 1)
    dof = (count > 0).sum(-1, keepdims=True) - 1
    return np.asarray(
        sum_of_squares / dof * (1 + lag_1_correlation) / (1 - lag_1_correlation)
    )


def _fit_curves(excess: Floats, count: Floats, curves: Floats) -> tuple[Floats, Floats]:
    """Fit each curve beside a constant, by least squares.

    Return the gain and the squared amplitude of each, both as (series, curve).
    """
    n = count.sum(1, keepdims=True)
    area = np.einsum("sk,tk->st", count, curves)
    norm = np.einsum("sk,tk->st", count, curves**2) - area**2 / n
    match = np.einsum("spk,tk->spt", excess, curves)
    match -= excess.sum(-1, keepdims=True) * (area / n)[:, None]
    gain = np.nan_to_num(np.where(norm > 0, np.nansum(match**2, 1) / norm, 0.0))
    return gain, np.where(norm > 0, gain / norm, 0.0)
