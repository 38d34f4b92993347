"""The distribution of the samples of one series, and its quantiles."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Booleans, Floats, compiled

# The error is read off the quantiles this many standard errors to either side. That is
# the interval which is meant to cover, and it holds more samples than a narrower one.
_SIGMAS = 2.0
# Each sample is looked at within this many errors of independent samples.
_ZOOM_SIGMAS = 3.0
# One gap that is this share of the interval makes the quantile jump, not slide.
_JUMP = 1 / 3
# One side that is this share of it means a step in the density, as beside a point mass.
_LOPSIDED = 0.8
# The width of an interval with m effective samples is itself uncertain by 1/√m. As for
# Student's t with m/2 degrees of freedom, it must be wider by this over m to cover.
_STUDENT = (_SIGMAS**2 + 1) / 2
# The share of a sample's weight that keeps rounding from deciding a draw.
_NUDGE = 1e-3


class Histogram(NamedTuple):
    """Distinct keys in order, the weight of each, and the number of samples."""

    keys: NDArray[Any]
    weights: Floats
    n_samples: int


def histogram(keys: NDArray[Any], weights: Floats | None) -> Histogram:
    """Count values, or the numbers of cells."""
    if keys.dtype.kind == "i":
        totals = np.bincount(keys, weights)
        distinct = np.flatnonzero(totals)
        totals = totals[distinct]
    elif weights is None:
        distinct, totals = np.unique(keys, return_counts=True)
    else:
        distinct, index = np.unique(keys, return_inverse=True)
        totals = np.bincount(index, weights)
    return Histogram(distinct, totals.astype(float), len(keys))


def add(parts: Sequence[Histogram]) -> Histogram:
    """The histogram of all their samples."""
    keys, weights, counts = zip(*parts, strict=True)
    joined = histogram(np.concatenate(keys), np.concatenate(weights))
    return joined._replace(n_samples=sum(counts))


class Distribution(NamedTuple):
    """Pieces in order: single values, and open intervals that are filled evenly."""

    low: Floats
    high: Floats
    weights: Floats
    n_samples: int

    @classmethod
    def of_values(cls, values: Histogram) -> "Distribution":
        return cls(values.keys, values.keys, values.weights, values.n_samples)

    @classmethod
    def of_cells(cls, knots: Floats, cells: Histogram) -> "Distribution":
        low, high = knots[cells.keys // 2], knots[(cells.keys + 1) // 2]
        return cls(low, high, cells.weights, cells.n_samples)

    def edges(self) -> Floats:
        """The weight below each piece and that of all, where a mean sample has 1."""
        below = np.zeros(len(self.weights) + 1)
        # A power of two keeps the sums from overflowing, and counts exact.
        exponent = math.frexp(self.weights.max())[1]
        np.cumsum(np.ldexp(self.weights, -exponent), out=below[1:])
        return np.asarray(below * (self.n_samples / below[-1]))

    def quantiles(self, levels: Floats) -> Floats:
        """The mean over one sample's weight, from q (n − 1) on.

        For equal weights that is numpy's linear interpolation.
        """
        values = np.full(len(levels), np.nan)
        if self.n_samples == 0:
            return values
        edges = self.edges()
        starts = levels * (self.n_samples - 1)
        firsts, lasts = _piece(edges, starts), _piece(edges, starts + 1)
        for k, (start, i, j) in enumerate(zip(starts, firsts, lasts, strict=True)):
            ends = np.minimum(np.maximum(edges[i : j + 2], start), start + 1)
            some = self._at(edges, slice(i, j + 1), (ends[1:] + ends[:-1]) / 2)
            values[k] = some[0] + (ends[1:] - ends[:-1]) @ (some - some[0])
        return values

    def thresholds(self, levels: Floats, nearest: bool) -> Floats:
        """The t of each level's indicator x ≤ t, which varies if the samples do.

        It takes in the samples that tie with the quantile, or with `nearest` stops at
        that end of them which the quantile would cross first.
        """
        if len(self.weights) < 2:
            return np.full(len(levels), np.inf)
        edges = self.edges()
        ranks = levels * (self.n_samples - 1) + 0.5 + _NUDGE
        i = _piece(edges, ranks)
        share = (edges[i + 1] - edges[i]) / 2 if nearest else 0.5
        i -= ranks - edges[i] < share
        i = np.minimum(np.maximum(i, 0), len(self.weights) - 2)
        low, high = self.low[i], self.high[i]
        return np.where(low == high, high, np.nextafter(high, -np.inf))

    def errors(
        self, levels: Floats, values: Floats, spreads: Floats, ess: Floats
    ) -> Floats:
        """The errors of quantiles, from the error and the ESS of their indicators."""
        errors = np.full(len(levels), np.nan)
        if self.n_samples == 0:
            return errors
        edges = self.edges()
        for k in np.flatnonzero(np.isfinite(spreads)):
            reach = _SIGMAS * spreads[k] * self.n_samples
            middle = levels[k] * (self.n_samples - 1) + 0.5
            ranks = np.array([max(middle - reach, 0), min(middle + reach, edges[-1])])
            i, j = pieces = _piece(edges, ranks)
            low, high = self._at(edges, pieces, ranks)
            steps = self.high[i + 1 : j + 1] - self.high[i:j]
            longer = max(high - values[k], values[k] - low)
            jumps = steps.max(initial=0.0) >= _JUMP * (high - low)
            if jumps or longer >= _LOPSIDED * (high - low):
                half_width = longer
            else:
                n_inside = 2 * _SIGMAS * spreads[k] * ess[k]
                half_width = (high - low) / 2 * (1 + _STUDENT / max(n_inside, 1.0))
            errors[k] = half_width / _SIGMAS
        return errors

    def surroundings(self, levels: Floats) -> Floats:
        """Ranges (level, 2) of whole pieces that hold the quantiles, with a margin."""
        if self.n_samples == 0:
            return np.empty((0, 2))
        edges, starts = self.edges(), levels * (self.n_samples - 1)
        reach = _ZOOM_SIGMAS * math.sqrt(self.n_samples) * np.sqrt(levels - levels**2)
        first, last = _piece(edges, starts - reach), _piece(edges, starts + 1 + reach)
        return np.stack([self.low[first], self.high[last]], axis=1)

    def refined(self, ranges: Floats, values: Histogram) -> "Distribution":
        """With the very values in place of the pieces in these ranges."""
        stays = ~within(ranges, self.low, self.high)
        low, high, weights = (
            np.concatenate([old[stays], new])
            for old, new in zip(self[:3], self.of_values(values)[:3], strict=True)
        )
        order = np.lexsort((high, low))
        return Distribution(low[order], high[order], weights[order], self.n_samples)

    def _at(self, edges: Floats, pieces: Any, ranks: Floats) -> Floats:
        """The values at ranks that lie in these pieces."""
        low, high = self.low[pieces], self.high[pieces]
        if self.low is self.high:
            return np.asarray(low)
        below, size = edges[:-1][pieces], np.diff(edges)[pieces]
        share = (ranks - below) / np.where(size > 0, size, 1.0)
        return np.asarray(low + share * (high - low))


def within(ranges: Floats, low: Floats, high: Floats) -> Booleans:
    """Whether each interval from `low` to `high` lies in one of the closed ranges."""
    inside = np.zeros(len(low), bool)
    _mark_within(plain_floats(ranges), plain_floats(low), plain_floats(high), inside)
    return inside


@compiled
def _mark_within(ranges: Floats, low: Floats, high: Floats, inside: Booleans) -> None:
    for k in range(len(ranges)):
        first, last = ranges[k, 0], ranges[k, 1]
        for i in range(len(low)):
            inside[i] |= (first <= low[i]) & (high[i] <= last)


def plain_floats(array: Floats) -> Floats:
    """The array, or a copy, in the one form for which the kernels are compiled."""
    return np.require(array, float, ("C", "A", "W"))


def _piece(edges: Floats, ranks: Floats) -> NDArray[np.intp]:
    """The piece that each rank lies in; beyond the ends, that at the end."""
    return edges[1:-1].searchsorted(ranks, "right")
