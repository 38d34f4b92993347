"""Turn a binning curve into the observations that the default fit works on.

An observation is called a *row*. It is the power of one level, or the scatter of one
group of replicas, together with its noise. Step 2 of docs/method.md has the formulas.
"""

from typing import Any, NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.spectra.constants import Constants
from xautocorr.spectra.curves.curve import Curve

# The power of siblings less that of cousins has a mean of zero, so it serves as a
# control variate. For white noise this multiple of it, halved at each level on the way
# up, removes the most noise from the levels above.
CONTROL = 0.75
# With a handful of pairs that correction could make the power negative, so at least
# this share of the power is kept.
_MIN_CORRECTED = 1 / 3
# This stands in for a power of zero, which has no likelihood.
_TINY = 1e-15
# These are the relative variances of a level's power, times its pairs, for Gaussian
# white noise. The first is from siblings alone, and the second with cousins and the
# correction.
_SIBLINGS, _CORRECTED = 2.0, 6 / 7
# For white noise, a level has the first correlation with the level below, and level 1
# has the second.
_CARRIED, _CARRIED_FIRST = 0.35, 0.45
# The variance and the correlation grow with the *rise*, which is the ratio of a level's
# power to that below, and is 4 for a random walk. These are the range of the rise, its
# exponent in the variance, and the range of the correlation. The forms follow the exact
# values that `modes.level_noise` gives for decays.
_RISE, _VARIANCE_RISE, _CORRELATION = (0.5, 4.0), 0.17, (0.15, 0.85)
# This range of the first rise is that of one mode with α from −0.98 to 1.
_FIRST_RISE = (0.01, 3.0)
# Replica lengths are rounded to this many binary digits, by under 0.8%, so that a batch
# with many different lengths needs few columns.
_LENGTH_DIGITS = 7

# The fields of a row. NOISE is the relative standard deviation, infinite for a row that
# is absent, and CORRELATION is with the row before. GUESS is VALUE drawn towards the
# row before where it is noisy. SHARE is the row's part of the variance of the samples,
# and SIZE the bin size or the length of the replicas.
VALUE, NOISE, CORRELATION, GUESS, SHARE, SIZE = range(6)


class Observations(NamedTuple):
    """The rows of a batch of series, and what else determines their noise."""

    rows: Floats
    """The shape is (series, row, field). The levels come first, and then the groups of
    replicas."""
    column: Integers
    """The column of each row in a table of curves, which lists the levels and then
    `lengths`. The shape is (series, row)."""
    lengths: Floats
    """The distinct lengths of replicas."""
    pairs: Floats
    """The number of pairs of bins, with siblings and cousins counting half each. This
    field and the next two have the shape (series, level)."""
    paired: Floats
    """The cousins' share of all neighbours, times 2. It is about 1 for an unbroken
    chain, and 0 for a table without cousins."""
    tails: Floats
    """The variance of the power, over that in a Gaussian chain."""

    def n_rows(self) -> Integers:
        return np.asarray(np.isfinite(self.rows[..., NOISE]).sum(axis=1))

    def excess(self, deviance: Floats) -> Floats:
        """Return by how many standard deviations a deviance exceeds the rows' χ²."""
        return np.asarray((deviance - self.n_rows()) / np.sqrt(2 * self.n_rows()))

    def of(self, series: Integers) -> "Observations":
        rows, column, lengths, *levels = self
        return Observations(
            rows[series], column[series], lengths, *(x[series] for x in levels)
        )


def deviation(ratio: Any) -> Any:
    """Return the signed root of the deviance of a scaled χ² variable.

    `ratio` is its value over its mean. Divided by the relative noise, the result is
    close to a standard normal variable even for one pair.
    """
    squared = 2 * np.maximum(0.0, ratio - 1 - np.log(ratio))
    return np.copysign(np.sqrt(squared), ratio - 1)


def observe(curve: Curve, constants: Constants) -> Observations:
    """Return the rows of each series' curve."""
    n_series, n_levels = curve.pairs.shape
    power, noise, correlation, *levels = _levels(curve, constants)
    groups = (curve.scatter_dof > 0).any(axis=0)
    dof = curve.scatter_dof[:, groups]
    digits, octave = np.frexp(np.where(dof > 0, curve.scatter_length[:, groups], 1.0))
    digits = np.round(np.ldexp(digits, _LENGTH_DIGITS))
    length = np.round(np.ldexp(digits, octave - _LENGTH_DIGITS))
    lengths, place = np.unique(length, return_inverse=True)
    scatter = np.maximum(np.where(dof > 0, curve.scatter[:, groups], 1.0), _TINY)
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
        np.hstack([level, n_levels + place.reshape(length.shape)]),
        lengths,
        *levels,
    )


def _levels(curve: Curve, constants: Constants) -> tuple[Floats, ...]:
    """Return the power, noise and correlation of the levels.

    The fields `pairs`, `paired` and `tails` of `Observations` follow those three.
    """
    present = curve.pairs > 0
    pairs = np.where(present, curve.pairs, 1.0)
    cousins = np.where(present, curve.cousins, 0.0)
    siblings = np.where(present, curve.power, 1.0)
    paired = 2 * cousins / (pairs + cousins)
    excess = paired * (siblings - np.where(cousins > 0, curve.cousin_power, 0.0))
    neighbours = siblings - excess / 2
    correction = np.zeros_like(neighbours)
    for level in range(1, pairs.shape[1]):
        correction[:, level] = (
            correction[:, level - 1] / 2 + CONTROL * excess[:, level - 1]
        )
    power = np.maximum(neighbours + correction, _MIN_CORRECTED * neighbours)
    power = np.maximum(power, _TINY)

    corrected = np.minimum(_below(paired), 1.0)
    count = np.maximum(pairs, (pairs + cousins + 1) / 2)
    rise = (power / _below(power)) ** (count / (count + constants.trusted_pairs))
    # The first rise gives the α of one mode, and so the variance of level 0.
    alpha = (np.sqrt(1 + 8 * np.clip(rise[:, :2][:, -1], *_FIRST_RISE)) - 3) / 2
    rise = np.clip(rise, *_RISE)
    best = _CORRECTED * rise**_VARIANCE_RISE
    best[:, 0] = 1 + (1 - alpha) / (2 + 2 * alpha)
    variance = _SIBLINGS + corrected * (best - _SIBLINGS)
    carried = 1 - (1 - _CARRIED) / np.sqrt(rise * _below(rise))
    carried[:, 1:2] = 1 - (1 - _CARRIED_FIRST) / np.sqrt(rise[:, 1:2])
    correlation = corrected * np.clip(carried, *_CORRELATION)
    # Heavy tails add noise that is mostly common to the levels: a large jump in the
    # chain shows at all of them.
    kurtosis = np.minimum(curve.kurtosis, pairs + 3)  # Only rounding makes it more.
    tails = np.maximum(np.where(present, kurtosis - 1, 0.0) / 2, 1.0)
    fresh = (1 - correlation**2) / tails**constants.common_tails
    correlation = np.where(present, np.sqrt(1 - fresh), 0.0)
    correlation[:, 0] = 0.0
    noise = np.where(present, np.sqrt(variance * tails / count), np.inf)
    return power, noise, correlation, count, paired, tails


def _below(values: Floats) -> Floats:
    """Return the values of the level below. The lowest level keeps its own value."""
    return np.hstack([values[:, :1], values[:, :-1]])
