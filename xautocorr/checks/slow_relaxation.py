"""Find relaxation that no cut removes: a trend, or a power law in time.

The tail of a power law is too weak to see after the cut. It is extrapolated from the
start of the chain, if a power law fits that start better than any exponential does.
"""

import numpy as np
from scipy import special

from xautocorr.checks.evidence import ramp
from xautocorr.checks.long_memory import LAW_OCTAVES
from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.log_binning.segments import COUNT, excess_of

# The first exponent is that of diffusion and of coarsening. The second is the largest
# for which the sum of the tail does not converge.
_EXPONENTS = np.array([0.5, 1.0])
# In a chain that has a transient, a power law is phased in as the χ² that it explains,
# less that of the best exponential, grows between these values.
_BETTER = (-2.0, 0.0)
# It is also phased in as that χ² itself grows between these values, beyond what starts
# a false cut.
_DETECTED = (2.0, 6.0)
# A strong start decides that fit, whatever follows. So the law is fitted again from
# where the rest of the transient stands out by only this many standard deviations.
# There it may fit a little worse than an exponential, within this range of χ².
_MODERATE, _NO_WORSE = 7.0, (-6.0, -2.0)
# A law must have fallen for this many octaves by a quarter of the chain. One that sets
# in later cannot be told from a slow exponential.
_OCTAVES = 4
# The noise is measured after this share of the chain.
_NOISY_FROM = 1 / 8


@np.errstate(all="ignore")
def review(moments: Floats, edges: Integers, cuts: Integers) -> tuple[Integers, Floats]:
    """Return the cuts that stand, and the factor on each series' squared error.

    The arguments are those of `burn_in_search.cuts`, and its result.
    """
    cuts, factor = cuts.copy(), np.ones(len(cuts))
    valid = moments[:, :, 0, :, COUNT].sum(1) > 0
    spans = np.stack([valid.argmax(1), valid.shape[1] - valid[:, ::-1].argmax(1)], 1)
    # Time runs from the first valid segment to the last, whatever padding there is.
    for lo, hi in np.unique(spans[cuts.any(1)], axis=0):
        series = np.flatnonzero(cuts.any(1) & (spans == (lo, hi)).all(1))
        segments = moments[series, :, :, lo:hi], edges[lo : hi + 1] - edges[lo]
        # A trend is not cut. Half of it would still be a trend, but might pass
        # unnoticed.
        cuts[series[_is_trend(*segments)]] = 0
        tail_factor = _error_factor(*segments, np.maximum(cuts[series] - edges[lo], 0))
        factor[series] = tail_factor ** ramp(
            np.log2(edges[hi] - edges[lo]), LAW_OCTAVES
        )
    return cuts, factor


def _is_trend(moments: Floats, edges: Integers) -> Booleans:
    """Return whether a straight line fits better than any decay that ends in time."""
    excess, total, time = _summed(moments, edges)
    decay = _fitted(excess, total, _decays(time, _timescales(edges)))[0].max(1)
    return np.asarray(_fitted(excess, total, time[None] / edges[-1])[0][:, 0] > decay)


def _error_factor(moments: Floats, edges: Integers, cuts: Integers) -> Floats:
    """Return the factor on each series' squared error for the tail of a power law."""
    count, (excess, total, time) = moments[:, :, 0, :, 0], _summed(moments, edges)
    scales = _timescales(edges)
    laws = np.concatenate(
        [
            (1 + time / scales[: max(len(scales) - _OCTAVES, 1)]) ** -p
            for p in _EXPONENTS
        ]
    )
    decays = _decays(time, scales)
    n_kept = (count * (edges[:-1] >= cuts[..., None])).sum(1)
    height = np.einsum("sk,tk->st", n_kept, laws) / n_kept.sum(1, keepdims=True)

    # The fit starts one octave later each time, until the rest of the transient is
    # moderate. The bias is averaged over the laws, in proportion to their likelihood.
    factor, belief = np.ones(len(total)), np.ones(len(total))
    searching = cuts.max(1) > 0
    for start in (0, *scales[:, 0]):
        if not searching.any():
            break
        series, later = np.flatnonzero(searching), time >= start
        sums = excess[series][..., later], total[series][:, later]
        gain, squared_amplitude = _fitted(*sums, laws[:, later])
        decay_gain = _fitted(*sums, decays[:, later])[0].max(1)
        best, share = gain.max(1), special.softmax(gain / 2, axis=1)
        if not start:
            belief[series] = ramp(best - decay_gain, _BETTER) * ramp(best, _DETECTED)
        bias = (share * squared_amplitude * height[series] ** 2).sum(1) * n_kept[
            series
        ].sum(1)
        weight = belief[series] * ramp(best - decay_gain, _NO_WORSE)
        factor[series] = 1 + np.nan_to_num(weight * bias)
        searching[series] = np.maximum(best, decay_gain) > _MODERATE**2
    return factor


def _summed(moments: Floats, edges: Integers) -> tuple[Floats, Floats, Floats]:
    """Return the excess, count and middle time of each segment, over all replicas.

    The excess is the segment's sum less what the mean gives, in units of the noise.
    """
    excess, total = excess_of(moments).sum(1), moments[:, :, 0, :, COUNT].sum(1)
    time = (edges[:-1] + edges[1:] - 1) / 2
    excess /= np.sqrt(_noise(excess, total * (time > _NOISY_FROM * edges[-1])))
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
    scaled = np.where(count > 0, (excess - count * centre) / np.sqrt(count), 0.0)
    power = (scaled**2).sum(-1, keepdims=True)
    neighbours = (scaled[..., 1:] * scaled[..., :-1]).sum(-1, keepdims=True) / power
    neighbours = np.clip(neighbours, 0, 1)
    dof = (count > 0).sum(-1, keepdims=True) - 1
    return np.asarray(power / dof * (1 + neighbours) / (1 - neighbours))


def _fitted(excess: Floats, count: Floats, curves: Floats) -> tuple[Floats, Floats]:
    """Fit each curve beside a constant, by least squares.

    Return the χ² that it explains and its squared amplitude, each as (series, curve).
    """
    n = count.sum(1, keepdims=True)
    area = np.einsum("sk,tk->st", count, curves)
    norm = np.einsum("sk,tk->st", count, curves**2) - area**2 / n
    match = np.einsum("spk,tk->spt", excess, curves)
    match -= excess.sum(-1, keepdims=True) * (area / n)[:, None]
    gain = np.nan_to_num(np.where(norm > 0, np.nansum(match**2, 1) / norm, 0.0))
    return gain, np.where(norm > 0, gain / norm, 0.0)
