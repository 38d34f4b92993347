"""Test from their states whether chains have settled.

The tests look for an *odd end*, which is a first or last bin that is an outlier at its
level, for a trend, and for a chain that is stuck. Arguments named `states` have the
shape (series, replica, part, field), and `log_binning/layout.py` describes the fields.
A *step* is the difference between two neighbouring bins of a level.
"""

import numpy as np
from scipy import special

from xautocorr.checks.evidence import lenience
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.log_binning import layout as st
from xautocorr.spectra.curves.curve import Curve

# This is the chance that a healthy Gaussian chain has an odd end at one level. It is
# small because there are some fifty such tests, and because real tails are heavier.
_FALSE_ALARM_END = 1e-5
# This is the chance that a random walk shows a trend at one level. For a chain that is
# longer than its slowest mode, the chance is well below 10^−3 in all levels together.
_FALSE_ALARM_TREND = 2e-3
# This replaces `_FALSE_ALARM_TREND` where the longest bins scatter more than the fit
# says. There is then either a slow mode or a trend, and the test only decides which.
_FALSE_ALARM_TREND_IF_OVERDISPERSED = 0.2
# A trend needs this many steps from bin to bin. For a discrete observable, fewer can be
# exactly equal by chance.
_MIN_STEPS = 5
# In the test for an odd end, the variance of the other bins has a floor. It is this
# share of the variance that independent samples would give, as estimated from the
# differences of neighbouring samples. An anticorrelated chain gets tau_int times that.
_MIN_NOISE_SHARE = 0.25
# An odd end is flagged only if it matters. It does if it moves the average by this
# share of the error bar.
_HARMFUL_SHIFT = 0.3
# An odd end also matters if it makes up this share of the variance.
_HARMFUL_VARIANCE = 0.05
# A stretch of equal samples at the end of a chain is judged at the highest level where
# it spans this many pairs of bins. At lower levels, a chain that moves in bursts would
# look stuck in each pause.
_PAIRS_IN_CONSTANT_STRETCH = 64
# The chain is stuck if, at its earlier rate of change, more than this many pairs in the
# constant stretch should have differed. The Poisson chance of none is then e^−12.
_MAX_MISSED_CHANGES = 12.0


def has_odd_end_or_trend(
    states: Floats,
    variance: Floats,
    tau_int: Floats,
    is_overdispersed: Booleans,
    shared: Floats,
    n_tests: int = 1,
) -> Booleans:
    """Return whether the chains of each series have an odd start or end, or a trend.

    `is_overdispersed` marks the series whose longest bins scatter more than the fit
    says. `shared` is the variance of the replicas' sum over that of independent ones.
    """
    levels = st.by_level(states)
    false_alarm_rate = _FALSE_ALARM_TREND / n_tests
    has_failed = _has_trend(
        levels,
        np.where(
            is_overdispersed, _FALSE_ALARM_TREND_IF_OVERDISPERSED, false_alarm_rate
        ),
        false_alarm_rate,
        shared,
    )
    for edge in (st.HEAD, st.TAIL):
        has_failed |= _has_odd_end(
            states,
            edge,
            variance,
            tau_int,
            shared,
            _FALSE_ALARM_END / n_tests,
            lenience(n_tests),
        )
    return has_failed


def _fails_t_test(score: Floats, dof: Floats, chance: float) -> Booleans:
    """Return where a two-sided t-test fails.

    The t distribution is evaluated only where a normal test would fail too.
    """
    score, dof = np.broadcast_arrays(np.abs(score), dof)
    has_failed: Booleans = (score > -special.ndtri(chance / 2)) & (dof >= 1)
    has_failed[has_failed.copy()] = (
        2 * special.stdtr(dof[has_failed], -score[has_failed]) < chance
    )
    return has_failed


def _has_odd_end(
    states: Floats,
    edge: int,
    variance: Floats,
    tau_int: Floats,
    shared: Floats,
    chance: float,
    margin: float,
) -> Booleans:
    """Return whether the bin at one end is an outlier, at any level.

    `edge` is `st.HEAD` or `st.TAIL`. The bin is compared with the other bins by a
    t-test at the false-alarm rate `chance`, in each replica and in their sum. `margin`
    relaxes the limits on what matters, when many series are judged together.
    """
    levels = st.by_level(states)
    bins, offset = levels[..., st.BINS], levels[..., edge] - levels[..., st.MEAN]
    is_usable = (bins > 1) & ~np.isnan(offset)
    leverage = np.where(is_usable, bins / (bins - 1), 0.0)
    offset = np.where(is_usable, offset, 0.0)
    other_squares = np.where(
        is_usable, levels[..., st.SQUARES] - leverage * offset**2, 0.0
    )
    dof = np.where(is_usable, bins - 2, 0.0).sum(1, keepdims=True)
    bin_variance = np.maximum(other_squares, 0.0).sum(1, keepdims=True) / dof
    excess = leverage * offset  # The end bin minus the mean of the other bins.

    size = 2.0 ** np.arange(levels.shape[-2])
    n_samples = bins[:, :, :1, :1].sum(1, keepdims=True)
    variance, tau_int = variance[:, None, None, None], tau_int[:, None, None, None]
    dof = dof * np.minimum(size / tau_int, 1.0)
    # A few bins of a discrete observable can be equal by chance, so their variance gets
    # a floor.
    pairs, pair_2 = (
        levels[..., :1, field].sum(1, keepdims=True) for field in (st.PAIRS, st.PAIR_2)
    )
    white_variance = pair_2 / (2 * pairs * size)
    bin_variance = np.fmax(
        bin_variance, _MIN_NOISE_SHARE * np.minimum(tau_int, 1.0) * white_variance
    )
    harmful_sum = margin**2 * _HARMFUL_SHIFT * np.sqrt(variance * tau_int * n_samples)
    harmful_squares = margin * _HARMFUL_VARIANCE * variance * n_samples

    def fails(
        excess: Floats, leverage: Floats, squares: Floats, *, n_summed: int
    ) -> Booleans:
        is_harmful = (size * np.abs(excess) > harmful_sum) | (
            size * squares > harmful_squares
        )
        score = np.where(is_harmful, excess / np.sqrt(bin_variance * leverage), 0.0)
        if not (np.abs(score) > -special.ndtri(chance / 2)).any():
            return np.zeros(len(score), bool)
        # Heavy tails make outliers likelier, so they lower the degrees of freedom.
        # Student's t with 4 + 6/k degrees of freedom has the excess kurtosis k, and
        # summing replicas divides the bins' k by their number.
        tail_dof = 4 + 6 * n_summed / _excess_kurtosis(states, edge)
        combined_dof = 1 / (1 / dof + 1 / tail_dof)
        has_failed = _fails_t_test(
            score,
            np.where(dof >= 1, np.fmax(combined_dof, 1), 0),
            chance / excess.shape[1],
        )
        return np.asarray(has_failed.any((1, 2, 3)))

    has_failed = fails(excess, leverage, excess**2, n_summed=1)
    if levels.shape[1] > 1:
        shared_leverage = leverage * shared[:, None, None, None]
        sums = (x.sum(1, keepdims=True) for x in (excess, shared_leverage, excess**2))
        has_failed |= fails(*sums, n_summed=levels.shape[1])
    return has_failed


def _excess_kurtosis(states: Floats, edge: int) -> Floats:
    """Return the excess kurtosis of the bin averages, without the pair at this end.

    The shape is (series, 1, part, level). The pair is left out so that an outlier there
    cannot raise the kurtosis against which it is judged.
    """
    levels = st.by_level(states)
    level = np.arange(levels.shape[-2])
    first, end = (states[..., k, None].astype(np.int64) for k in (st.FIRST, st.END))
    index = -(-first >> level) if edge == st.HEAD else end >> level
    # The state holds the end bin of each level. The end bin a level higher is the mean
    # of this bin and its sibling, so the two siblings differ by twice the change
    # between the levels.
    end_square = np.zeros(index.shape)
    end_square[..., :-1] = (2 * np.diff(levels[..., edge], axis=-1)) ** 2
    end_square[..., :-1] *= levels[..., 1:, st.BINS] > 0
    end_square = np.where(index % 2 == 0, np.nan_to_num(end_square), 0.0)
    pairs, sum_of_squares, sum_of_fourth_powers = (
        np.maximum(levels[..., field] - end_pair_term, 0.0).sum(1, keepdims=True)
        for field, end_pair_term in (
            (st.PAIRS, 0),
            (st.PAIR_2, end_square),
            (st.PAIR_4, end_square**2),
        )
    )
    # One standard error is subtracted, so that noise does not blunt the test on a
    # Gaussian chain.
    excess = np.fmax(
        2
        * (pairs * sum_of_fourth_powers / sum_of_squares**2 - 3 - np.sqrt(24 / pairs)),
        0.0,
    )
    excess[np.isinf(excess)] = 0.0
    return np.asarray(excess)


def _has_trend(
    levels: Floats, common_chance: Floats, separate_chance: float, shared: Floats
) -> Booleans:
    """Return whether bins move one way more steadily than even a random walk would.

    The two chances are the false-alarm rates for a trend that is common to all
    replicas, and for a separate trend in each.
    """
    steps = levels[..., st.PAIRS] + levels[..., st.COUSINS]
    rise = levels[..., st.TAIL] - levels[..., st.HEAD]
    is_usable = (steps == levels[..., st.BINS] - 1) & ~np.isnan(rise)
    squares = levels[..., st.PAIR_2] + levels[..., st.COUSIN_2]
    by_replica = [np.where(is_usable, x, 0.0) for x in (steps, rise, squares)]
    has_failed = _has_mean_step(
        common_chance**shared, *(x.sum(1, keepdims=True) for x in by_replica)
    )
    if levels.shape[1] > 1:  # Replicas may drift in opposite directions.
        has_failed |= _has_mean_step(separate_chance**shared, *by_replica)
    return has_failed


def _has_mean_step(
    chance: Floats, steps: Floats, rise: Floats, squares: Floats
) -> Booleans:
    """Return where an F-test rejects that each replica's steps have a mean of zero."""
    has_enough_steps = steps >= _MIN_STEPS
    explained_squares = np.where(has_enough_steps, rise**2 / steps, 0.0).sum(1)
    n_means, dof = has_enough_steps.sum(1), (has_enough_steps * (steps - 1)).sum(1)
    noise = (
        np.maximum((has_enough_steps * squares).sum(1) - explained_squares, 0.0) / dof
    )
    ratio = explained_squares / n_means / noise
    has_failed: Booleans = ratio > 1
    is_tested = has_failed.copy()
    limit = np.broadcast_to(np.reshape(chance, (-1, 1, 1)), ratio.shape)[is_tested]
    has_failed[is_tested] = (
        special.fdtrc(n_means[is_tested], dof[is_tested], ratio[is_tested]) < limit
    )
    return np.asarray(has_failed.any((1, 2)))


def stuck(states: Floats, curve: Curve) -> tuple[Booleans, Booleans]:
    """Return whether a replica stops changing early, and whether one never changes.

    The first case is typical of an integer archive whose end was never written. Both
    are judged by how many pairs of bins in the final constant stretch should have
    differed. The fraction of pairs that differ is at least 1/kurtosis of their
    differences.
    """
    constant_length = states[:, :, 0, st.END] - states[..., st.STEADY].max(2)
    varying_length = curve.n_samples[:, None] - constant_length.sum(1, keepdims=True)
    max_bin_size = np.minimum(constant_length, varying_length) / (
        2 * _PAIRS_IN_CONSTANT_STRETCH
    )
    level = np.clip(np.frexp(max_bin_size)[1] - 1, 0, curve.pairs.shape[1] - 1)
    pairs, kurtosis, power = (
        np.take_along_axis(x, level, 1)
        for x in (curve.pairs, curve.kurtosis, curve.power)
    )
    pair_size = 2.0 ** (level + 1)
    other_pairs = np.maximum(np.minimum(pairs, varying_length / pair_size), 1.0)
    differing_share = np.minimum(pairs / kurtosis / other_pairs, 1.0)
    # If the constant stretch is much longer than the part before it, the earlier rate
    # overstates the evidence. The chance that all k changes fall in the first share f
    # of the chain is f^k, so the count may grow only as the logarithm of the length
    # ratio.
    length_ratio = constant_length / np.maximum(varying_length, 1)
    missed_changes = (
        constant_length
        / pair_size
        * differing_share
        * np.fmin(np.log2(1 + length_ratio) / length_ratio, 1.0)
    )
    is_stuck = (power > 0) & (missed_changes > _MAX_MISSED_CHANGES)
    is_constant = constant_length == states[:, :, 0, st.HEADER + st.BINS]
    freezes_early, never_moves = (
        (is_stuck & ~is_constant).any(1),
        (is_stuck & is_constant).any(1),
    )
    return np.asarray(freezes_early), np.asarray(never_moves)
