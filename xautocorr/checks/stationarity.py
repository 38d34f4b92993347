"""Test from their states whether chains have settled.

The tests look for an *odd end*, which is a first or last bin that is an outlier at its
level, for a trend, and for a chain that is stuck. Arguments named `states` have the
shape (series, replica, part, field).
"""

import numpy as np
from scipy import special

from xautocorr.checks.evidence import lenience
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.log_binning import layout as st
from xautocorr.spectra.curves.curve import Curve

# This is the chance that a healthy Gaussian chain has an odd end at one level. It is
# small because there are some fifty such tests, and because real tails are heavier.
_FALSE_EDGE = 1e-5
# The first is the chance that a random walk shows a trend at one level. For a chain
# that is longer than its slowest mode, it is well below 10^−3 in all levels together.
# The second replaces it where the longest bins scatter more than the others imply.
# There is then either a slow mode or a trend, and the test only decides which.
_FALSE_TREND, _FALSE_CAUSE = 2e-3, 0.2
# A trend needs this many steps from bin to bin. For a discrete observable, fewer can be
# exactly equal by chance.
_MIN_STEPS = 5
# The variance of bins is taken to be at least this share of what the differences of
# neighbouring samples alone would give.
_LEAST_NOISE = 0.25
# An odd first or last bin is harmless unless it moves the average by this share of the
# error bar, or makes up this share of the variance.
_HARMFUL_SHIFT = 0.3
_HARMFUL_VARIANCE = 0.05
# A run of equal samples is judged at the coarsest level where it spans this many pairs.
# At finer levels, a chain that moves in bursts would look stuck between them.
_PAIRS_IN_RUN = 64
# The chain is stuck if this many of those pairs should have differed. The chance that
# none does is then e^−12.
_MISSED_CHANGES = 12.0


def has_odd_end_or_trend(
    states: Floats,
    variance: Floats,
    tau_int: Floats,
    overdispersed: Booleans,
    shared: Floats,
    n_tests: int = 1,
) -> Booleans:
    """Return whether the chains of each series have an odd start or end, or a trend.

    `overdispersed` marks the series whose longest bins scatter more than the fit says.
    `shared` is the variance of the replicas' sum over that of independent ones.
    """
    levels = st.by_level(states)
    false_alarm_rate = _FALSE_TREND / n_tests
    failed = _trends(
        levels,
        np.where(overdispersed, _FALSE_CAUSE, false_alarm_rate),
        false_alarm_rate,
        shared,
    )
    for edge in (st.HEAD, st.TAIL):
        failed |= _odd_edge(
            states,
            edge,
            variance,
            tau_int,
            shared,
            _FALSE_EDGE / n_tests,
            lenience(n_tests),
        )
    return failed


def _fails(score: Floats, dof: Floats, chance: float) -> Booleans:
    """Return where a two-sided t-test fails.

    The t distribution is evaluated only where a normal test would fail too.
    """
    score, dof = np.broadcast_arrays(np.abs(score), dof)
    failed: Booleans = (score > -special.ndtri(chance / 2)) & (dof >= 1)
    failed[failed.copy()] = 2 * special.stdtr(dof[failed], -score[failed]) < chance
    return failed


def _odd_edge(
    states: Floats,
    edge: int,
    variance: Floats,
    tau_int: Floats,
    shared: Floats,
    chance: float,
    margin: float,
) -> Booleans:
    """Compare the bin at one end with the others, in each replica and in their sum."""
    levels = st.by_level(states)
    bins, offset = levels[..., st.BINS], levels[..., edge] - levels[..., st.MEAN]
    usable = (bins > 1) & ~np.isnan(offset)
    leverage = np.where(usable, bins / (bins - 1), 0.0)
    offset = np.where(usable, offset, 0.0)
    other_squares = np.where(
        usable, levels[..., st.SQUARES] - leverage * offset**2, 0.0
    )
    dof = np.where(usable, bins - 2, 0.0).sum(1, keepdims=True)
    noise = np.maximum(other_squares, 0.0).sum(1, keepdims=True) / dof
    excess = leverage * offset  # This is its distance from the mean of the others.

    size = 2.0 ** np.arange(levels.shape[-2])
    n_samples = bins[:, :, :1, :1].sum(1, keepdims=True)
    variance, tau_int = variance[:, None, None, None], tau_int[:, None, None, None]
    dof = dof * np.minimum(size / tau_int, 1.0)
    # A few bins of a discrete observable can be equal by chance.
    pairs, pair_2 = (
        levels[..., :1, field].sum(1, keepdims=True) for field in (st.PAIRS, st.PAIR_2)
    )
    white = pair_2 / (2 * pairs * size)
    noise = np.fmax(noise, _LEAST_NOISE * np.minimum(tau_int, 1.0) * white)
    harmful_sum = margin**2 * _HARMFUL_SHIFT * np.sqrt(variance * tau_int * n_samples)
    harmful_squares = margin * _HARMFUL_VARIANCE * variance * n_samples

    def fails(excess: Floats, leverage: Floats, squares: Floats, *, n: int) -> Booleans:
        harmful = (size * np.abs(excess) > harmful_sum) | (
            size * squares > harmful_squares
        )
        score = np.where(harmful, excess / np.sqrt(noise * leverage), 0.0)
        if not (np.abs(score) > -special.ndtri(chance / 2)).any():
            return np.zeros(len(score), bool)
        # The score is compared with a Student's distribution that has as much kurtosis
        # as the other bins have.
        tail_dof = 4 + 6 * n / _excess_kurtosis(states, edge)
        combined_dof = 1 / (1 / dof + 1 / tail_dof)
        failed = _fails(
            score,
            np.where(dof >= 1, np.fmax(combined_dof, 1), 0),
            chance / excess.shape[1],
        )
        return np.asarray(failed.any((1, 2, 3)))

    failed = fails(excess, leverage, excess**2, n=1)
    if levels.shape[1] > 1:
        spread = leverage * shared[:, None, None, None]
        sums = (x.sum(1, keepdims=True) for x in (excess, spread, excess**2))
        failed |= fails(*sums, n=levels.shape[1])
    return failed


def _excess_kurtosis(states: Floats, edge: int) -> Floats:
    """Return the excess kurtosis of a bin, leaving out the pair at this end.

    The shape is (series, 1, part, level).
    """
    levels = st.by_level(states)
    level = np.arange(levels.shape[-2])
    first, end = (states[..., k, None].astype(np.int64) for k in (st.FIRST, st.END))
    index = -(-first >> level) if edge == st.HEAD else end >> level
    # The bin at the end differs from its sibling by twice as much as from their parent.
    square = np.zeros(index.shape)
    square[..., :-1] = (2 * np.diff(levels[..., edge], axis=-1)) ** 2
    square[..., :-1] *= levels[..., 1:, st.BINS] > 0
    square = np.where(index % 2 == 0, np.nan_to_num(square), 0.0)
    pairs, second, fourth = (
        np.maximum(levels[..., field] - of_end_pair, 0.0).sum(1, keepdims=True)
        for field, of_end_pair in (
            (st.PAIRS, 0),
            (st.PAIR_2, square),
            (st.PAIR_4, square**2),
        )
    )
    # One standard error is subtracted, so that noise does not blunt the test on a
    # Gaussian chain.
    excess = np.fmax(2 * (pairs * fourth / second**2 - 3 - np.sqrt(24 / pairs)), 0.0)
    excess[np.isinf(excess)] = 0.0
    return np.asarray(excess)


def _trends(
    levels: Floats, common_chance: Floats, separate_chance: float, shared: Floats
) -> Booleans:
    """Return whether bins move one way more steadily than even a random walk would.

    The two chances are the false-alarm rates for a trend that is common to all
    replicas, and for a separate trend in each.
    """
    steps = levels[..., st.PAIRS] + levels[..., st.COUSINS]
    rise = levels[..., st.TAIL] - levels[..., st.HEAD]
    usable = (steps == levels[..., st.BINS] - 1) & ~np.isnan(rise)
    squares = levels[..., st.PAIR_2] + levels[..., st.COUSIN_2]
    by_replica = [np.where(usable, x, 0.0) for x in (steps, rise, squares)]
    failed = _steady(
        common_chance**shared, *(x.sum(1, keepdims=True) for x in by_replica)
    )
    if levels.shape[1] > 1:  # Replicas may drift in opposite directions.
        failed |= _steady(separate_chance**shared, *by_replica)
    return failed


def _steady(chance: Floats, steps: Floats, rise: Floats, squares: Floats) -> Booleans:
    """Return where an F-test rejects that each replica's steps have a mean of zero."""
    enough = steps >= _MIN_STEPS
    explained = np.where(enough, rise**2 / steps, 0.0).sum(1)
    n_means, dof = enough.sum(1), (enough * (steps - 1)).sum(1)
    noise = np.maximum((enough * squares).sum(1) - explained, 0.0) / dof
    ratio = explained / n_means / noise
    failed: Booleans = ratio > 1
    tested = failed.copy()
    limit = np.broadcast_to(np.reshape(chance, (-1, 1, 1)), ratio.shape)[tested]
    failed[tested] = special.fdtrc(n_means[tested], dof[tested], ratio[tested]) < limit
    return np.asarray(failed.any((1, 2)))


def stuck(states: Floats, curve: Curve) -> tuple[Booleans, Booleans]:
    """Return whether a replica stops changing early, and whether one never changes.

    The unwritten tail of an integer archive looks like the first case. The fraction of
    pairs that differ is at least 1/kurtosis, which says how long a pause can be.
    """
    run = states[:, :, 0, st.END] - states[..., st.STEADY].max(2)
    moving = curve.n_samples[:, None] - run.sum(1, keepdims=True)
    scale = np.minimum(run, moving) / (2 * _PAIRS_IN_RUN)
    level = np.clip(np.frexp(scale)[1] - 1, 0, curve.pairs.shape[1] - 1)
    pairs, kurtosis, power = (
        np.take_along_axis(x, level, 1)
        for x in (curve.pairs, curve.kurtosis, curve.power)
    )
    pair_size = 2.0 ** (level + 1)
    other_pairs = np.maximum(np.minimum(pairs, moving / pair_size), 1.0)
    differing = np.minimum(pairs / kurtosis / other_pairs, 1.0)
    # A few early events say little about the rate: k of them all fall in a share f of
    # the chain with the chance f^k.
    longer = run / np.maximum(moving, 1)
    missed = run / pair_size * differing * np.fmin(np.log2(1 + longer) / longer, 1.0)
    is_stuck = (power > 0) & (missed > _MISSED_CHANGES)
    frozen = run == states[:, :, 0, st.HEADER + st.BINS]
    stops, never_moves = (is_stuck & ~frozen).any(1), (is_stuck & frozen).any(1)
    return np.asarray(stops), np.asarray(never_moves)
