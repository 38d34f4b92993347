"""This module describes the distribution of one series' samples, and its quantiles.

Here `levels` are the probabilities of quantiles, and not levels of bins.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Booleans, Floats, compiled

# The error is read off the quantiles this many standard errors to either side. That is
# the interval which is meant to cover the truth, and it holds more samples than a
# narrower one.
_SIGMAS = 2.0
# The exact samples are kept within this many standard errors of a quantile, taking the
# error that independent samples would have.
_ZOOM_SIGMAS = 3.0
# If one gap is this share of the interval, the quantile jumps and does not slide.
_JUMP = 1 / 3
# If one side is this share of the interval, the density has a step, as it does beside a
# point mass.
_LOPSIDED = 0.8
# The width of an interval with m effective samples is itself uncertain by 1/√m. As for
# Student's t with m/2 degrees of freedom, it must be wider by the share `_STUDENT` / m
# to cover the truth.
_STUDENT = (_SIGMAS**2 + 1) / 2
# Ranks are raised by this share of a sample's weight, so that rounding does not decide
# a tie.
_NUDGE = 1e-3


class Histogram(NamedTuple):
    """A histogram has sorted distinct keys, their weights, and a count of samples."""

    keys: NDArray[Any]
    weights: Floats
    n_samples: int


def histogram(keys: NDArray[Any], weights: Floats | None) -> Histogram:
    """Make the histogram of float values, or of the integer numbers of cells."""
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
    """Merge histograms into the histogram of all their samples."""
    keys, weights, counts = zip(*parts, strict=True)
    joined = histogram(np.concatenate(keys), np.concatenate(weights))
    return joined._replace(n_samples=sum(counts))


class Distribution(NamedTuple):
    """A distribution is sorted *pieces*: single values, and evenly filled intervals.

    The intervals are open, and a single value has `low` equal to `high`.
    """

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
        """Return the weight below each piece and in all, if a mean sample weighs 1."""
        below = np.zeros(len(self.weights) + 1)
        # A power of two keeps the sums from overflowing, and counts exact.
        exponent = math.frexp(self.weights.max())[1]
        np.cumsum(np.ldexp(self.weights, -exponent), out=below[1:])
        return np.asarray(below * (self.n_samples / below[-1]))

    def quantiles(self, levels: Floats) -> Floats:
        """Return the quantile at each probability q in `levels`.

        It is the mean value over one sample's weight, from the rank q (n − 1) on. For
        equal weights that is numpy's linear interpolation.
        """
        values = np.full(len(levels), np.nan)
        if self.n_samples == 0:
            return values
        edges = self.edges()
        starts = levels * (self.n_samples - 1)
        firsts, lasts = _piece(edges, starts), _piece(edges, starts + 1)
        for k, (start, i, j) in enumerate(zip(starts, firsts, lasts, strict=True)):
            ends = np.minimum(np.maximum(edges[i : j + 2], start), start + 1)
            piece_values = self._at(edges, slice(i, j + 1), (ends[1:] + ends[:-1]) / 2)
            values[k] = piece_values[0] + (ends[1:] - ends[:-1]) @ (
                piece_values - piece_values[0]
            )
        return values

    def thresholds(self, levels: Floats, nearest: bool) -> Floats:
        """Return the threshold t of each quantile's indicator x ≤ t.

        The indicator varies if the samples do. It includes the samples that tie with
        the quantile. With `nearest`, it stops at the end of the ties that the quantile
        would cross first.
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
        self, levels: Floats, values: Floats, indicator_errors: Floats, ess: Floats
    ) -> Floats:
        """Return the errors of quantiles, from their indicators' errors and ESS."""
        errors = np.full(len(levels), np.nan)
        if self.n_samples == 0:
            return errors
        edges = self.edges()
        for k in np.flatnonzero(np.isfinite(indicator_errors)):
            reach = _SIGMAS * indicator_errors[k] * self.n_samples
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
                n_inside = 2 * _SIGMAS * indicator_errors[k] * ess[k]
                half_width = (high - low) / 2 * (1 + _STUDENT / max(n_inside, 1.0))
            errors[k] = half_width / _SIGMAS
        return errors

    def surroundings(self, levels: Floats) -> Floats:
        """Return a range of whole pieces around each quantile, as (level, 2)."""
        if self.n_samples == 0:
            return np.empty((0, 2))
        edges, starts = self.edges(), levels * (self.n_samples - 1)
        reach = _ZOOM_SIGMAS * math.sqrt(self.n_samples) * np.sqrt(levels - levels**2)
        first, last = _piece(edges, starts - reach), _piece(edges, starts + 1 + reach)
        return np.stack([self.low[first], self.high[last]], axis=1)

    def refined(self, ranges: Floats, values: Histogram) -> "Distribution":
        """Replace the pieces in these ranges by the exact values of their samples."""
        stays = ~within(ranges, self.low, self.high)
        low, high, weights = (
            np.concatenate([old[stays], new])
            for old, new in zip(self[:3], self.of_values(values)[:3], strict=True)
        )
        order = np.lexsort((high, low))
        return Distribution(low[order], high[order], weights[order], self.n_samples)

    def _at(self, edges: Floats, pieces: Any, ranks: Floats) -> Floats:
        """Return the values at ranks that lie in these pieces."""
        low, high = self.low[pieces], self.high[pieces]
        if self.low is self.high:
            return np.asarray(low)
        below, size = edges[:-1][pieces], np.diff(edges)[pieces]
        share = (ranks - below) / np.where(size > 0, size, 1.0)
        return np.asarray(low + share * (high - low))


def within(ranges: Floats, low: Floats, high: Floats) -> Booleans:
    """Tell whether each interval from `low` to `high` lies in a closed range."""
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
    """Return the array, or a copy, in the one form that the kernels accept."""
    return np.require(array, float, ("C", "A", "W"))


def _piece(edges: Floats, ranks: Floats) -> NDArray[np.intp]:
    """Return the piece of each rank. A rank beyond the ends gets the end piece."""
    return edges[1:-1].searchsorted(ranks, "right")
