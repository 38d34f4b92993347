"""Turn a binning curve into the observations that the default fit works on.

An observation is called a *row*, and there are two kinds. The *power* of a level with
bins of M samples is M/2 times the mean squared difference of neighbouring bins. The
*scatter* of a group of replicas of length n is n times the variance of their averages.
Both tend to tau_int for large M or n.

Neighbouring bins are *siblings* if they form one bin of the next level, and *cousins*
otherwise. The *rise* of a level is its power over that of the level below; it is 1 for
white noise and 4 for a random walk. Step 2 of docs/method.md has the formulas, and the
variables of `_levels` follow its names.
"""

from typing import Any, NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.spectra.constants import Constants
from xautocorr.spectra.curves.curve import Curve

# The power of siblings minus that of cousins has a mean of zero, so it serves as a
# control variate. It is added to the next level with this coefficient, which halves for
# each further level. For white noise, this choice removes the most noise.
CONTROL = 0.75
# With a handful of pairs, the control variates could make the power negative. So the
# corrected power is at least this share of the uncorrected one.
_MIN_POWER_SHARE = 1 / 3
# Smaller powers are raised to this value, because the deviance of zero is infinite.
_MIN_POWER = 1e-15
# For Gaussian white noise, the relative variance of the power of siblings is this
# number over the count of pairs.
_SIBLING_VARIANCE = 2.0
# With cousins and the control variates, `_SIBLING_VARIANCE` falls to this number.
_CORRECTED_VARIANCE = 6 / 7
# For white noise, this is the correlation of a level's power with the level below.
_WHITE_CORRELATION = 0.35
# This replaces `_WHITE_CORRELATION` between the levels 0 and 1.
_WHITE_CORRELATION_LEVEL_1 = 0.45
# The variance and the correlation of the powers grow with the rise, by formulas that
# were fitted to the exact values from `modes/level_noise.py` for decays. In those
# formulas, the rise is clipped to this range.
_RISE_RANGE = (0.5, 4.0)
# The relative variance of a power grows as the rise to this exponent.
_VARIANCE_EXPONENT = 0.17
# The correlation of neighbouring levels is clipped to this range.
_CORRELATION_RANGE = (0.15, 0.85)
# The rise of level 1 is clipped to this range, which a single mode covers as its α goes
# from −0.98 to 1.
_FIRST_RISE_RANGE = (0.01, 3.0)
# Replica lengths are rounded to this many binary digits, which changes them by under
# 0.8%. Model curves are tabulated for each distinct length, so this keeps those tables
# small.
_LENGTH_DIGITS = 7

# These index the fields of a row.
# VALUE is the power or the scatter, in units of the variance of the samples.
# NOISE is its relative standard deviation, which is infinite if the row has no data.
# CORRELATION is the correlation of its noise with that of the row before.
# GUESS is a smoothed VALUE to start fits from, in which noisy rows are shrunk towards
# the row before.
# SHARE is the fraction of the samples' variance that the row accounts for.
# SIZE is the bin size, or the length of the replicas.
VALUE, NOISE, CORRELATION, GUESS, SHARE, SIZE = range(6)


class Observations(NamedTuple):
    """The rows of a batch of series, and what else determines their noise."""

    rows: Floats
    """The shape is (series, row, field). The levels come first, and then the groups of
    replicas."""
    column: Integers
    """The index at which to look up each row in a table of model curves. Such a table
    has a column for each level, and then one for each of `lengths`. The shape is
    (series, row)."""
    lengths: Floats
    """The distinct lengths of replicas."""
    pairs: Floats
    """The mean of the numbers of sibling pairs and of cousin pairs, but at least the
    former. This field, `paired` and `tails` have the shape (series, level)."""
    paired: Floats
    """The cousins' share of all neighbours, times 2. It is about 1 for an unbroken
    chain, and 0 for a table without cousins."""
    tails: Floats
    """The factor by which heavy tails raise the variance of the power above that in a
    Gaussian chain."""

    def n_rows(self) -> Integers:
        return np.asarray(np.isfinite(self.rows[..., NOISE]).sum(axis=1))

    def excess(self, deviance: Floats) -> Floats:
        """Return by how many standard deviations a deviance exceeds its expectation."""
        return np.asarray((deviance - self.n_rows()) / np.sqrt(2 * self.n_rows()))

    def of(self, series: Integers) -> "Observations":
        """Select the series with these indices."""
        rows, column, lengths, *level_fields = self
        return Observations(
            rows[series], column[series], lengths, *(x[series] for x in level_fields)
        )


def deviation(ratio: Any) -> Any:
    """Return the signed root of the deviance of a scaled χ² variable.

    `ratio` is the observed value over its expectation. Divided by the row's NOISE, the
    result is close to a standard normal variable, even for a single pair of bins.
    """
    squared = 2 * np.maximum(0.0, ratio - 1 - np.log(ratio))
    return np.copysign(np.sqrt(squared), ratio - 1)


def observe(curve: Curve, constants: Constants) -> Observations:
    """Return the rows of each series' curve."""
    n_series, n_levels = curve.pairs.shape
    power, noise, correlation, *level_fields = _levels(curve, constants)
    has_group = (curve.scatter_dof > 0).any(axis=0)
    dof = curve.scatter_dof[:, has_group]
    digits, octave = np.frexp(
        np.where(dof > 0, curve.scatter_length[:, has_group], 1.0)
    )
    digits = np.round(np.ldexp(digits, _LENGTH_DIGITS))
    length = np.round(np.ldexp(digits, octave - _LENGTH_DIGITS))
    lengths, length_index = np.unique(length, return_inverse=True)
    scatter = np.maximum(
        np.where(dof > 0, curve.scatter[:, has_group], 1.0), _MIN_POWER
    )
    with np.errstate(divide="ignore"):
        noise = np.hstack([noise, np.sqrt(2 / dof)])

    value = np.hstack([power, scatter])
    guess, previous = value.copy(), value[:, 0]
    for row in range(1, value.shape[1]):
        trust = 1 / (1 + constants.trusted_pairs * noise[:, row] ** 2)
        guess[:, row] = previous = previous * (1 - trust) + value[:, row] * trust

    level = np.tile(np.arange(n_levels), (n_series, 1))
    correlation = np.hstack([correlation, np.zeros_like(dof)])
    share = np.hstack([curve.pairs, dof]) * value / curve.n_samples[:, None]
    size = np.hstack([np.exp2(level), length])
    return Observations(
        np.stack([value, noise, correlation, guess, share, size], axis=-1),
        np.hstack([level, n_levels + length_index.reshape(length.shape)]),
        lengths,
        *level_fields,
    )


def _levels(curve: Curve, constants: Constants) -> tuple[Floats, ...]:
    """Return the power, noise and correlation of the levels.

    The fields `pairs`, `paired` and `tails` of `Observations` follow those three.
    """
    has_pairs = curve.pairs > 0
    pairs = np.where(has_pairs, curve.pairs, 1.0)
    cousins = np.where(has_pairs, curve.cousins, 0.0)
    siblings = np.where(has_pairs, curve.power, 1.0)
    paired = 2 * cousins / (pairs + cousins)
    excess = paired * (siblings - np.where(cousins > 0, curve.cousin_power, 0.0))
    neighbours = siblings - excess / 2
    correction = np.zeros_like(neighbours)
    for level in range(1, pairs.shape[1]):
        correction[:, level] = (
            correction[:, level - 1] / 2 + CONTROL * excess[:, level - 1]
        )
    power = np.maximum(neighbours + correction, _MIN_POWER_SHARE * neighbours)
    power = np.maximum(power, _MIN_POWER)

    corrected = np.minimum(_at_previous_level(paired), 1.0)
    count = np.maximum(pairs, (pairs + cousins + 1) / 2)
    rise = (power / _at_previous_level(power)) ** (
        count / (count + constants.trusted_pairs)
    )
    # Level 0 has no rise. Its variance is taken from the single mode whose α would give
    # the rise of level 1.
    alpha = (np.sqrt(1 + 8 * np.clip(rise[:, :2][:, -1], *_FIRST_RISE_RANGE)) - 3) / 2
    rise = np.clip(rise, *_RISE_RANGE)
    best = _CORRECTED_VARIANCE * rise**_VARIANCE_EXPONENT
    best[:, 0] = 1 + (1 - alpha) / (2 + 2 * alpha)
    variance = _SIBLING_VARIANCE + corrected * (best - _SIBLING_VARIANCE)
    carried = 1 - (1 - _WHITE_CORRELATION) / np.sqrt(rise * _at_previous_level(rise))
    carried[:, 1:2] = 1 - (1 - _WHITE_CORRELATION_LEVEL_1) / np.sqrt(rise[:, 1:2])
    correlation = corrected * np.clip(carried, *_CORRELATION_RANGE)
    # Heavy tails add noise that is mostly common to the levels: a large jump in the
    # chain shows at all of them.
    # The kurtosis of n values is at most n, so the cap removes only rounding errors.
    kurtosis = np.minimum(curve.kurtosis, pairs + 3)
    tails = np.maximum(np.where(has_pairs, kurtosis - 1, 0.0) / 2, 1.0)
    innovation_variance = (1 - correlation**2) / tails**constants.common_tails
    correlation = np.where(has_pairs, np.sqrt(1 - innovation_variance), 0.0)
    correlation[:, 0] = 0.0
    noise = np.where(has_pairs, np.sqrt(variance * tails / count), np.inf)
    return power, noise, correlation, count, paired, tails


def _at_previous_level(values: Floats) -> Floats:
    """Return the values of the level below. The lowest level keeps its own value."""
    return np.hstack([values[:, :1], values[:, :-1]])
