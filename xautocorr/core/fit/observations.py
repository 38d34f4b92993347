"""What the default fit sees of a curve: one value a level, with its noise."""

import math
from typing import NamedTuple

import numpy as np

from xautocorr.core.compiled import Floats, Integers, inlined
from xautocorr.core.curves.curve import Curve
from xautocorr.core.fit.constants import Constants

# Sibling minus cousin power has mean zero, and for white noise this multiple of it,
# halved at each level on the way up, removes the most noise from the levels above.
_CONTROL = 0.75
# With a handful of pairs that correction could make the power negative.
_MIN_CORRECTED = 1 / 3
# Stands in for a power of zero, which has no likelihood.
_TINY = 1e-15
# Relative variance of a level's power, times its pairs, for Gaussian white noise: from
# siblings alone, with cousins, and with cousins and the correction.
_SIBLINGS, _NEIGHBOURS, _CORRECTED = 2.0, 3 / 2, 6 / 7
# For white noise, half of a level's relative fluctuation shows again in the next. The
# share grows with the ratio of their powers, up to that of a random walk.
_CARRIED = 0.5
# Replica lengths are rounded to this many binary digits, by under 0.8%, so that a batch
# with many different lengths needs few columns.
_LENGTH_DIGITS = 7

# The fields of a row. NOISE is the relative standard deviation, infinite for a row that
# is absent, and CORRELATION is with the row before. GUESS is VALUE drawn towards the
# row before where it is noisy. SHARE is the row's part of the variance of the samples,
# and SIZE the bin size or the length of the replicas.
VALUE, NOISE, CORRELATION, GUESS, SHARE, SIZE = range(6)


class Observations(NamedTuple):
    rows: Floats
    """(series, row, field) The levels come first, then the scatter of replicas."""
    column: Integers
    """(series, row) A row's place among the levels followed by `lengths`."""
    lengths: Floats
    """The distinct lengths of replicas."""


@inlined
def deviation(ratio: float) -> float:
    """The signed root of a scaled χ²'s deviance, for its value over its mean.

    Over the relative noise, this is close to a standard normal even for one pair.
    """
    squared = 2 * max(ratio - 1 - math.log(ratio), 0.0)
    return math.copysign(math.sqrt(squared), ratio - 1)


def observe(curve: Curve, constants: Constants) -> Observations:
    n_series, n_levels = curve.pairs.shape
    power, noise, correlation = _levels(curve, constants)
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
    guess, last = value.copy(), value[:, 0]
    for row in range(1, value.shape[1]):
        trust = 1 / (1 + constants.trusted_pairs * noise[:, row] ** 2)
        guess[:, row] = last = last * (1 - trust) + value[:, row] * trust

    levels = np.tile(np.arange(n_levels), (n_series, 1))
    correlation = np.hstack([correlation, np.zeros_like(dof)])
    share = np.hstack([curve.pairs, dof]) * value / curve.n_samples[:, None]
    size = np.hstack([np.exp2(levels), length])
    return Observations(
        np.stack([value, noise, correlation, guess, share, size], axis=-1),
        np.hstack([levels, n_levels + place.reshape(length.shape)]),
        lengths,
    )


def _levels(curve: Curve, constants: Constants) -> tuple[Floats, Floats, Floats]:
    """The power at each level, its relative noise, and its correlation downwards."""
    present = curve.pairs > 0
    pairs = np.where(present, curve.pairs, 1.0)
    cousins = np.where(present, curve.cousins, 0.0)
    siblings = np.where(present, curve.power, 1.0)
    # 1 for an unbroken chain, 0 for a table without cousins.
    paired = 2 * cousins / (pairs + cousins)
    excess = paired * (siblings - np.where(cousins > 0, curve.cousin_power, 0.0))
    neighbours = siblings - excess / 2
    correction = np.zeros_like(neighbours)
    for level in range(1, pairs.shape[1]):
        correction[:, level] = (
            correction[:, level - 1] / 2 + _CONTROL * excess[:, level - 1]
        )
    power = np.maximum(neighbours + correction, _MIN_CORRECTED * neighbours)
    power = np.maximum(power, _TINY)

    paired = np.minimum(_below(paired), 1.0)
    count = np.maximum(pairs, (pairs + cousins + 1) / 2)
    rise = (power / _below(power)) ** (count / (count + constants.trusted_pairs))
    rise = np.clip(rise, constants.min_rise, constants.max_rise)
    best = np.full_like(power, _CORRECTED)
    best[:, 0] = _NEIGHBOURS
    variance = _SIBLINGS + paired * (best - _SIBLINGS)
    correlation = _CARRIED * paired * rise * np.sqrt(_below(variance) / variance / 2)
    # Heavy tails add noise that is mostly common to the levels: a large jump in the
    # chain shows at all of them.
    tails = np.maximum(np.where(present, curve.kurtosis - 1, 0.0) / 2, 1.0)
    fresh = 1 - np.minimum(correlation, constants.max_correlation) ** 2
    fresh /= tails**constants.common_tails
    correlation = np.where(present, np.sqrt(1 - fresh), 0.0)
    correlation[:, 0] = 0.0
    noise = np.where(present, np.sqrt(variance * tails / count), np.inf)
    return power, noise, correlation


def _below(values: Floats) -> Floats:
    """The values one level down; the lowest level keeps its own."""
    return np.hstack([values[:, :1], values[:, :-1]])
