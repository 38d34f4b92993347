"""Test whether replicas sample one distribution, and do so independently."""

import numpy as np
from scipy import special

from xautocorr.checks.evidence import MIN_VALID, ramp
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.coarse_bins import CoarseBins
from xautocorr.spectra.curves.curve import Curve
from xautocorr.spectra.curves.pooling import Tally

# These are the chances that healthy replicas fail the test of their averages, and the
# test of their variances.
_FALSE_AVERAGES, _FALSE_VARIANCES = 1e-3, 1e-4
# Variances closer than this ratio pass, because the test knows their tails only
# roughly.
_VARIANCE_RATIO = 3.0
# The scatter of the replicas gives the whole error bar once it is this many times the
# limit of its test.
_TAKEOVER = 4.0
# Sums are compared only in chains with this many pairs that differ. Discrete chains
# with fewer can have equal sums by chance.
_RICH = 50.0
# Even two chains of spins agree in the end bins of this many levels with a chance of
# only 10^−5, and each further level allows for four times as many replicas. An end bin
# that equals the one a level below proves nothing, so the second number limits how many
# may do so.
_END_LEVELS, _STILL_LEVELS = 7, 3
# A slow fluctuation that the replicas share shows better in longer bins, so the bins
# are compared again in groups of this many.
_GROUP = 4
# The correlation of the replicas is phased in as its significance grows between these
# numbers of standard deviations.
_SIGNIFICANT = (2.5, 4.0)
# This is the chance that independent replicas seem to follow each other.
_FALSE_SUCCESSION = 1e-4
# Neighbouring replicas are compared singly, and in groups in which a weak, slow
# correlation adds up.
_NEIGHBOURS = (1, 8)
# A correlation of neighbours below this adds under 1% to the error bar. Averages that
# differ only by rounding stay below it too.
_NEGLIGIBLE = 0.01


def excess_scatter(
    between: Floats,
    expected: Floats,
    relative_error: Floats,
    n_replicas: Floats,
    n_tests: int = 1,
) -> Floats:
    """Return the scatter of the averages, over the most that an F-test allows."""
    dof = np.clip(2 / relative_error**2, 2.0, 1e6)
    allowed = special.fdtri(n_replicas - 1, dof, 1 - _FALSE_AVERAGES / n_tests)
    return np.asarray(between / (expected * allowed))


def takeover(excess: Floats) -> Floats:
    """Return the weight, from 0 to 1, that the replicas' scatter gets in log tau_int.

    It starts from 0 at the limit of the test, because false alarms lie near that limit.
    """
    return np.asarray(np.clip(np.log(np.fmax(excess, 1)) / np.log(_TAKEOVER), 0, 1))


def duplicated(states: Floats) -> Booleans:
    """Return whether two replicas are the same run, as happens with a repeated seed.

    They may differ by an offset or a sign. A whole copy has the same sums, and a copy
    that was cut has the same bins at one end.
    """
    levels = st.by_level(states).sum(2)
    mix = np.sqrt(2.0 + np.arange(levels.shape[-2]))
    fingerprint = levels[..., st.PAIR_2] @ mix + levels[..., st.COUSIN_2] @ np.log(mix)
    varies_enough = levels[..., 0, st.PAIR_2] ** 2 > _RICH * levels[..., 0, st.PAIR_4]
    has_copy = _any_equal(varies_enough, fingerprint, levels[..., 0, st.SQUARES])
    depth = _END_LEVELS + states.shape[1].bit_length() // 2
    for end in (st.HEAD, st.TAIL) if levels.shape[-2] > depth else ():
        steps = np.abs(np.diff(levels[..., : depth + 1, end]))
        whole = levels[..., depth, st.BINS] > 0
        moves = whole & ((steps > 0).sum(-1) >= depth - _STILL_LEVELS)
        has_copy |= _any_equal(moves, steps @ mix[:depth], steps @ np.log(mix[:depth]))
    return has_copy


def _any_equal(compared: Booleans, *fingerprints: Floats) -> Booleans:
    """Return whether two compared replicas of a series agree in all fingerprints."""
    order = np.argsort(np.where(compared, fingerprints[0], np.nan), axis=1)
    same = np.take_along_axis(compared, order, 1)[:, 1:]
    for values in fingerprints:
        ranked = np.take_along_axis(values, order, 1)
        same = same & np.isclose(ranked[:, 1:], ranked[:, :-1], rtol=1e-11, atol=0)
    return np.asarray(same.any(1))


def follow_each_other(
    states: Floats, sums: Tally, tau_int: Floats, shared: Floats, n_tests: int = 1
) -> Booleans:
    """Return whether the averages of neighbouring replicas are correlated, like steps.

    That happens if the axes of steps and replicas were swapped, or if a chain was cut
    into short pieces. The correlation that the factor `shared` has put into the error
    bar is allowed, if the chains are long enough to measure that factor.
    """
    samples = st.by_level(states)[..., 0, :]
    counts, averages = samples[..., st.BINS], np.nan_to_num(samples[..., st.MEAN])
    pooled = (counts * averages).sum(1, keepdims=True) / counts.sum(1, keepdims=True)
    # The pulls of independent replicas have a variance of 1, summed over their parts.
    scale = np.sqrt(sums.variance * tau_int)[:, None, None]
    pulls = np.sqrt(counts) * (averages - pooled) / scale
    counted = np.where(sums.curve.length >= MIN_VALID, (shared - 1) / 2, 0.0)
    allowed = sums.n_replicas * (counted + _NEGLIGIBLE)
    limit = -special.ndtri(_FALSE_SUCCESSION / (len(_NEIGHBOURS) * n_tests))
    follow = np.zeros(len(states), bool)
    for size in _NEIGHBOURS:
        groups = np.add.reduceat(pulls, np.arange(0, pulls.shape[1], size), 1)
        products = (groups[:, 1:] * groups[:, :-1]).sum(-1)
        # Only the signs of the products are left to chance, which allows for any tails.
        follow |= products.sum(1) - allowed > limit * np.sqrt((products**2).sum(1))
    return follow


def unequal_variances(
    states: Floats, n_valid: Floats, curve: Curve, tau_int: Floats, n_tests: int = 1
) -> Booleans:
    """Return whether any replica's variance fails an F-test against the others.

    `states` has the shape (series, replica, part, field).
    """
    squares = states[..., st.HEADER + st.SQUARES].sum(-1)
    tau = np.fmax(tau_int, 1)[:, None]
    # Squares are correlated in an anticorrelated chain too.
    memory = np.fmax(tau, 1 / tau_int[:, None])
    level = np.clip(np.frexp(tau)[1] - 1, 0, curve.kurtosis.shape[1] - 1)
    kurtosis = np.maximum(np.take_along_axis(curve.kurtosis, level, 1), 3.0)
    # Pooling replicas of unequal variance raises the kurtosis. That part is divided
    # out, so that it cannot excuse the difference.
    counts = np.maximum(n_valid - 1, 0)
    total, total_count = squares.sum(1, keepdims=True), counts.sum(1, keepdims=True)
    mixing = np.nansum(squares**2 / counts, 1, keepdims=True) * total_count / total**2
    # This also converts the kurtosis of a pair's difference to that of a sample.
    kurtosis = np.fmax(2 * kurtosis / mixing - 3, 3.0)

    replica_dof, others_dof = (
        2 * x / (memory * (kurtosis - 1)) for x in (counts, total_count - counts)
    )
    ratio = squares / counts * (total_count - counts) / (total - squares)
    tested = (
        (replica_dof >= 2)
        & (others_dof >= 2)
        & (np.abs(np.log(ratio)) > np.log(_VARIANCE_RATIO))
    )
    chance = np.ones(ratio.shape)
    chance[tested] = special.fdtr(
        replica_dof[tested], others_dof[tested], ratio[tested]
    )
    chance = np.where(tested, np.minimum(chance, 1 - chance), 1.0)
    return np.asarray(
        2 * chance.min(1) * (n_valid > 0).sum(1) < _FALSE_VARIANCES / n_tests
    )


def shared_noise(bins: CoarseBins, tau_int: Floats) -> tuple[Floats, Floats]:
    """Return two factors by which correlated replicas raise the squared error.

    The first is the variance of the replicas' sum over the sum of their variances, and
    at least 1. The second leaves out a straight line that the replicas share, because a
    trend must not pass for the noise that would excuse it.
    """
    weight, excess, size = bins
    shared, without_trend = np.ones((2, len(excess)))
    if excess.shape[1] > 1:
        shared = _at_two_sizes(excess, tau_int / size)
    if (correlated := shared > 1).any():
        weight, excess = weight[correlated], excess[correlated]
        time = np.arange(weight.shape[-1])
        time = time - (weight @ time / np.maximum(weight.sum(-1), 1))[..., None]
        slope = (excess * time).sum((1, 3)) / (weight * time**2).sum((1, 3))
        excess = excess - slope[:, None, :, None] * weight * time
        without_trend[correlated] = _at_two_sizes(excess, (tau_int / size)[correlated])
    return shared, without_trend


def _at_two_sizes(excess: Floats, memory: Floats) -> Floats:
    """Return the larger `_factor` of the bins and of groups of them.

    `memory` is tau_int in units of the bin size.
    """
    # The bins are scaled so that their fourth powers cannot overflow.
    excess = excess / np.abs(excess).max((1, 2, 3), keepdims=True)
    grouped = np.add.reduceat(excess, np.arange(0, excess.shape[-1], _GROUP), -1)
    return np.maximum(_factor(excess, memory), _factor(grouped, memory / _GROUP))


def _factor(excess: Floats, memory: Floats) -> Floats:
    """Return the variance ratio of `shared_noise`, as far as it is significant."""
    squares = (excess**2).sum(1)
    ratio = (excess.sum(1) ** 2).sum((1, 2)) / squares.sum((1, 2))
    # For independent replicas only the signs of the products are left to chance, which
    # allows for heavy tails. Bins that are shorter than tau_int repeat each other.
    products = (squares**2 - ((excess**2) ** 2).sum(1)).sum((1, 2))
    dof = squares.sum((1, 2)) ** 2 / products / np.sqrt(1 + memory**2)
    score = -special.ndtri(special.chdtrc(dof, dof * ratio))
    return np.asarray(np.fmax(ratio, 1) ** ramp(score, _SIGNIFICANT))
