"""Test whether replicas sample one distribution, and do so independently.

`log_binning/layout.py` describes the `states`, whose shape is (series, replica, part,
field). `n_tests` is the number of series that are judged together, by which each
false-alarm rate is divided.
"""

import numpy as np
from scipy import special

from xautocorr.checks.evidence import MIN_VALID, ramp
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.coarse_bins import CoarseBins
from xautocorr.spectra.curves.curve import Curve
from xautocorr.spectra.curves.pooling import Tally

# This is the chance that healthy replicas fail the test for equal averages.
_FALSE_ALARM_AVERAGES = 1e-3
# This is the chance that healthy replicas fail the test for equal variances.
_FALSE_ALARM_VARIANCES = 1e-4
# Variances within this ratio always pass. The F-test depends on the kurtosis of the
# samples, which is known only roughly.
_MIN_VARIANCE_RATIO = 3.0
# The error bar comes wholly from the scatter of the replicas' averages once that
# scatter is this many times the critical value of its F-test.
_FULL_WEIGHT_SCATTER = 4.0
# Duplicates are sought by their sums only among chains in which this many pairs of
# neighbouring samples differ. Discrete chains with fewer can have equal sums by chance.
_MIN_DIFFERING_PAIRS = 50.0
# Duplicates are also sought by the first or last bin of this many levels. Even two
# independent chains of ±1 agree in all those bins with a chance of only 10^−5. One
# level is added for each factor of 4 in the number of replicas.
_END_LEVELS = 7
# A first or last bin that equals the one a level below carries no information. A
# chain's end is compared only if at most this many levels are like that.
_MAX_UNCHANGED_LEVELS = 3
# A slow fluctuation that the replicas share shows better in longer bins. So their
# correlation is measured a second time, after this many bins have been added up.
_BINS_PER_GROUP = 4
# The correlation between replicas is phased into the error bar as its significance
# grows between these numbers of standard deviations.
_CORRELATION_SCORE_RAMP = (2.5, 4.0)
# This is the chance that independent replicas fail the test of `follow_each_other`.
_FALSE_ALARM_SUCCESSION = 1e-4
# `follow_each_other` correlates neighbouring groups of this many replicas. In the
# larger groups, a weak correlation that spans many replicas adds up.
_REPLICA_GROUP_SIZES = (1, 8)
# A correlation of neighbouring replicas up to this value passes, as it adds under 1% to
# the error bar. This also passes averages that differ only by rounding.
_NEGLIGIBLE_CORRELATION = 0.01


def excess_scatter(
    between_variance: Floats,
    expected_variance: Floats,
    relative_error: Floats,
    n_replicas: Floats,
    n_tests: int = 1,
) -> Floats:
    """Return the scatter of the replicas' averages, over its critical value.

    The test is an F-test of `between_variance` (see `Tally`) against
    `expected_variance`, which has the given `relative_error`. A result above 1 fails.
    """
    dof = np.clip(2 / relative_error**2, 2.0, 1e6)
    critical_ratio = special.fdtri(
        n_replicas - 1, dof, 1 - _FALSE_ALARM_AVERAGES / n_tests
    )
    return np.asarray(between_variance / (expected_variance * critical_ratio))


def takeover(excess: Floats) -> Floats:
    """Return the weight, from 0 to 1, that the replicas' scatter gets in log tau_int.

    `excess` is the result of `excess_scatter`. The weight starts from 0 at the critical
    value, so that false alarms, which lie near that value, hardly change the error bar.
    """
    return np.asarray(
        np.clip(np.log(np.fmax(excess, 1)) / np.log(_FULL_WEIGHT_SCATTER), 0, 1)
    )


def duplicated(states: Floats) -> Booleans:
    """Return whether two replicas are the same run, as happens with a repeated seed.

    They may differ by an offset or a sign. A whole copy has the same sums, and a copy
    that was cut has the same bins at one end.
    """
    levels = st.by_level(states).sum(2)
    # A fingerprint combines the sums of all levels into one number, with irrational
    # weights so that different sums are unlikely to collide.
    hash_weights = np.sqrt(2.0 + np.arange(levels.shape[-2]))
    fingerprint = levels[..., st.PAIR_2] @ hash_weights + levels[
        ..., st.COUSIN_2
    ] @ np.log(hash_weights)
    varies_enough = (
        levels[..., 0, st.PAIR_2] ** 2
        > _MIN_DIFFERING_PAIRS * levels[..., 0, st.PAIR_4]
    )
    has_copy = _any_equal(varies_enough, fingerprint, levels[..., 0, st.SQUARES])
    n_end_levels = _END_LEVELS + states.shape[1].bit_length() // 2
    for end in (st.HEAD, st.TAIL) if levels.shape[-2] > n_end_levels else ():
        steps = np.abs(np.diff(levels[..., : n_end_levels + 1, end]))
        has_all_levels = levels[..., n_end_levels, st.BINS] > 0
        is_informative = has_all_levels & (
            (steps > 0).sum(-1) >= n_end_levels - _MAX_UNCHANGED_LEVELS
        )
        has_copy |= _any_equal(
            is_informative,
            steps @ hash_weights[:n_end_levels],
            steps @ np.log(hash_weights[:n_end_levels]),
        )
    return has_copy


def _any_equal(is_compared: Booleans, *fingerprints: Floats) -> Booleans:
    """Return whether two compared replicas of a series agree in all fingerprints."""
    order = np.argsort(np.where(is_compared, fingerprints[0], np.nan), axis=1)
    is_same = np.take_along_axis(is_compared, order, 1)[:, 1:]
    for values in fingerprints:
        sorted_values = np.take_along_axis(values, order, 1)
        is_same = is_same & np.isclose(
            sorted_values[:, 1:], sorted_values[:, :-1], rtol=1e-11, atol=0
        )
    return np.asarray(is_same.any(1))


def follow_each_other(
    states: Floats, sums: Tally, tau_int: Floats, shared: Floats, n_tests: int = 1
) -> Booleans:
    """Return whether the averages of neighbouring replicas are serially correlated.

    That happens if the axes of steps and replicas were swapped, or if a chain was cut
    into short pieces. `shared` is the factor from `shared_noise`. A correlation that it
    has already put into the error bar passes, if the chains are long enough to measure
    that factor.
    """
    samples = st.by_level(states)[..., 0, :]
    counts, averages = samples[..., st.BINS], np.nan_to_num(samples[..., st.MEAN])
    pooled_average = (counts * averages).sum(1, keepdims=True) / counts.sum(
        1, keepdims=True
    )
    # Standardise each replica's average. For independent replicas these z-scores have a
    # variance of 1, summed over the real and imaginary parts.
    scale = np.sqrt(sums.variance * tau_int)[:, None, None]
    z_scores = np.sqrt(counts) * (averages - pooled_average) / scale
    known_correlation = np.where(sums.curve.length >= MIN_VALID, (shared - 1) / 2, 0.0)
    allowed_sum = sums.n_replicas * (known_correlation + _NEGLIGIBLE_CORRELATION)
    limit = -special.ndtri(
        _FALSE_ALARM_SUCCESSION / (len(_REPLICA_GROUP_SIZES) * n_tests)
    )
    is_correlated = np.zeros(len(states), bool)
    for size in _REPLICA_GROUP_SIZES:
        groups = np.add.reduceat(z_scores, np.arange(0, z_scores.shape[1], size), 1)
        products = (groups[:, 1:] * groups[:, :-1]).sum(-1)
        # Under independence each product has a random sign, so their sum has the
        # variance Σ products². That holds however heavy the tails are.
        is_correlated |= products.sum(1) - allowed_sum > limit * np.sqrt(
            (products**2).sum(1)
        )
    return is_correlated


def unequal_variances(
    states: Floats, n_valid: Floats, curve: Curve, tau_int: Floats, n_tests: int = 1
) -> Booleans:
    """Return whether any replica's variance fails an F-test against the others.

    `states` has the shape (series, replica, part, field).
    """
    squares = states[..., st.HEADER + st.SQUARES].sum(-1)
    tau = np.fmax(tau_int, 1)[:, None]
    # A variance depends on the correlation time of the squared samples. That time is
    # long in a strongly anticorrelated chain too, where tau_int is small.
    tau_of_squares = np.fmax(tau, 1 / tau_int[:, None])
    level = np.clip(np.frexp(tau)[1] - 1, 0, curve.kurtosis.shape[1] - 1)
    kurtosis = np.maximum(np.take_along_axis(curve.kurtosis, level, 1), 3.0)
    # Unequal variances raise the pooled kurtosis by a factor, which would make the test
    # more lenient just where it should fail. So that factor is divided out.
    counts = np.maximum(n_valid - 1, 0)
    total, total_count = squares.sum(1, keepdims=True), counts.sum(1, keepdims=True)
    pooling_factor = (
        np.nansum(squares**2 / counts, 1, keepdims=True) * total_count / total**2
    )
    # The kurtosis k of a difference of two samples corresponds to 2k − 3 for one
    # sample.
    kurtosis = np.fmax(2 * kurtosis / pooling_factor - 3, 3.0)

    replica_dof, others_dof = (
        2 * x / (tau_of_squares * (kurtosis - 1))
        for x in (counts, total_count - counts)
    )
    ratio = squares / counts * (total_count - counts) / (total - squares)
    is_tested = (
        (replica_dof >= 2)
        & (others_dof >= 2)
        & (np.abs(np.log(ratio)) > np.log(_MIN_VARIANCE_RATIO))
    )
    p_value = np.ones(ratio.shape)
    p_value[is_tested] = special.fdtr(
        replica_dof[is_tested], others_dof[is_tested], ratio[is_tested]
    )
    p_value = np.where(is_tested, np.minimum(p_value, 1 - p_value), 1.0)
    return np.asarray(
        2 * p_value.min(1) * (n_valid > 0).sum(1) < _FALSE_ALARM_VARIANCES / n_tests
    )


def shared_noise(bins: CoarseBins, tau_int: Floats) -> tuple[Floats, Floats]:
    """Return two factors by which correlated replicas raise the squared error.

    The first is the variance of the replicas' sum over the sum of their variances, and
    at least 1. The second is the same after a common linear trend has been removed. The
    tests for drift use the second, or else a trend would count as noise and hide
    itself.
    """
    weight, excess, size = bins
    shared, without_trend = np.ones((2, len(excess)))
    if excess.shape[1] > 1:
        shared = _ratio_at_two_sizes(excess, tau_int / size)
    if (is_correlated := shared > 1).any():
        weight, excess = weight[is_correlated], excess[is_correlated]
        time = np.arange(weight.shape[-1])
        time = time - (weight @ time / np.maximum(weight.sum(-1), 1))[..., None]
        slope = (excess * time).sum((1, 3)) / (weight * time**2).sum((1, 3))
        excess = excess - slope[:, None, :, None] * weight * time
        without_trend[is_correlated] = _ratio_at_two_sizes(
            excess, (tau_int / size)[is_correlated]
        )
    return shared, without_trend


def _ratio_at_two_sizes(excess: Floats, tau_in_bins: Floats) -> Floats:
    """Return the larger `_variance_ratio` of the bins and of groups of bins.

    `excess` is that of `CoarseBins`, and `tau_in_bins` is tau_int over the bin size.
    """
    # The bins are scaled so that their fourth powers cannot overflow.
    excess = excess / np.abs(excess).max((1, 2, 3), keepdims=True)
    grouped = np.add.reduceat(
        excess, np.arange(0, excess.shape[-1], _BINS_PER_GROUP), -1
    )
    return np.maximum(
        _variance_ratio(excess, tau_in_bins),
        _variance_ratio(grouped, tau_in_bins / _BINS_PER_GROUP),
    )


def _variance_ratio(excess: Floats, tau_in_bins: Floats) -> Floats:
    """Return the variance of the replicas' sum, over the sum of their variances.

    The result is moved towards 1 unless it is significantly larger.
    """
    squares = (excess**2).sum(1)
    ratio = (excess.sum(1) ** 2).sum((1, 2)) / squares.sum((1, 2))
    # The ratio differs from 1 by the products of different replicas' bins. Under
    # independence these have random signs, so their squares give its variance, however
    # heavy the tails are. Bins that are shorter than tau_int are correlated, which
    # lowers the degrees of freedom.
    squared_products = (squares**2 - ((excess**2) ** 2).sum(1)).sum((1, 2))
    dof = squares.sum((1, 2)) ** 2 / squared_products / np.sqrt(1 + tau_in_bins**2)
    score = -special.ndtri(special.chdtrc(dof, dof * ratio))
    return np.asarray(np.fmax(ratio, 1) ** ramp(score, _CORRELATION_SCORE_RAMP))
