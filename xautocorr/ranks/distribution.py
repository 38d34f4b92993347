"""This module describes the distribution of one series' samples, and its quantiles.

The *rank* of a value is the weight of the samples below it, in units of the mean weight
of a sample, so ranks run from 0 to the number of samples n. The *indicator* of a
quantile is the series that is 1 where x ≤ quantile, and 0 elsewhere. The error of its
average is the error of the quantile's probability q.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Booleans, Floats, compiled

# The *interval* of a quantile runs between the quantiles at q ± this many errors of q,
# and the error bar is its half-width over this number. It is 2 because the value ± 2
# error bars should cover the truth 95% of the time. That interval also holds more
# samples than a narrower one, so its width is less noisy.
_INTERVAL_SIGMAS = 2.0
# A long series is summarised by `knots`, but near each quantile the samples themselves
# are kept, so that its value is exact. They are kept between the quantiles at q ± this
# many times √(q (1 − q) / n), which is the error of q for independent samples.
_EXACT_RANGE_SIGMAS = 3.0
# If the step from one value to the next spans this share of the interval, the quantile
# moves in jumps. The longer side of the interval then replaces its half-width.
_MIN_JUMP_SHARE = 1 / 3
# The longer side is also used if it makes up this share of the interval. The density
# then has a step, as it does beside a point mass.
_MIN_LOPSIDED_SHARE = 0.8
# The width of an interval that holds m effective samples has the relative error 1/√m.
# As for Student's t with m/2 degrees of freedom, the interval must be widened by the
# factor 1 + `_STUDENT_CORRECTION` / m to keep its coverage.
_STUDENT_CORRECTION = (_INTERVAL_SIGMAS**2 + 1) / 2
# This is added to a rank, so that rounding does not decide its piece if it lies exactly
# on a boundary.
_TIE_BREAK_RANK = 1e-3


class Histogram(NamedTuple):
    """A histogram has sorted distinct keys, their weights, and a count of samples.

    The *keys* are either values of samples, or indices of the cells of `knots`.
    """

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

    Piece k has the weight `weights[k]`, and is the open interval from `low[k]` to
    `high[k]`, or a single value if those are equal.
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
        """Return the rank at which each piece starts, followed by the total n."""
        weight_below = np.zeros(len(self.weights) + 1)
        # Scaling keeps the sums from overflowing. A power of two leaves counts exact.
        exponent = math.frexp(self.weights.max())[1]
        np.cumsum(np.ldexp(self.weights, -exponent), out=weight_below[1:])
        return np.asarray(weight_below * (self.n_samples / weight_below[-1]))

    def quantiles(self, probabilities: Floats) -> Floats:
        """Return the quantile at each probability q.

        It is the mean of the values between the ranks q (n − 1) and q (n − 1) + 1. For
        equal weights that is numpy's linear interpolation.
        """
        values = np.full(len(probabilities), np.nan)
        if self.n_samples == 0:
            return values
        edges = self.edges()
        start_ranks = probabilities * (self.n_samples - 1)
        first_pieces, last_pieces = (
            _piece_of_rank(edges, start_ranks),
            _piece_of_rank(edges, start_ranks + 1),
        )
        for k, (start, i, j) in enumerate(
            zip(start_ranks, first_pieces, last_pieces, strict=True)
        ):
            ends = np.minimum(np.maximum(edges[i : j + 2], start), start + 1)
            piece_values = self._values_at(
                edges, slice(i, j + 1), (ends[1:] + ends[:-1]) / 2
            )
            values[k] = piece_values[0] + (ends[1:] - ends[:-1]) @ (
                piece_values - piece_values[0]
            )
        return values

    def thresholds(self, probabilities: Floats, to_nearest_end: bool) -> Floats:
        """Return the threshold t of each quantile's indicator x ≤ t.

        The threshold is the upper end of a piece other than the last, so the indicator
        is constant only if the samples are. By default, all samples that tie with the
        quantile are at or below the threshold. With `to_nearest_end`, they are above it
        if the quantile's rank is in the lower half of those ties.
        """
        if len(self.weights) < 2:
            return np.full(len(probabilities), np.inf)
        edges = self.edges()
        ranks = probabilities * (self.n_samples - 1) + 0.5 + _TIE_BREAK_RANK
        i = _piece_of_rank(edges, ranks)
        min_depth = (edges[i + 1] - edges[i]) / 2 if to_nearest_end else 0.5
        i -= ranks - edges[i] < min_depth
        i = np.minimum(np.maximum(i, 0), len(self.weights) - 2)
        low, high = self.low[i], self.high[i]
        return np.where(low == high, high, np.nextafter(high, -np.inf))

    def errors(
        self,
        probabilities: Floats,
        values: Floats,
        indicator_errors: Floats,
        ess: Floats,
    ) -> Floats:
        """Return the errors of quantiles, from their indicators' errors and ESS."""
        errors = np.full(len(probabilities), np.nan)
        if self.n_samples == 0:
            return errors
        edges = self.edges()
        for k in np.flatnonzero(np.isfinite(indicator_errors)):
            rank_half_width = _INTERVAL_SIGMAS * indicator_errors[k] * self.n_samples
            middle_rank = probabilities[k] * (self.n_samples - 1) + 0.5
            ranks = np.array(
                [
                    max(middle_rank - rank_half_width, 0),
                    min(middle_rank + rank_half_width, edges[-1]),
                ]
            )
            i, j = pieces = _piece_of_rank(edges, ranks)
            low, high = self._values_at(edges, pieces, ranks)
            steps = self.high[i + 1 : j + 1] - self.high[i:j]
            longer_side = max(high - values[k], values[k] - low)
            has_jump = steps.max(initial=0.0) >= _MIN_JUMP_SHARE * (high - low)
            if has_jump or longer_side >= _MIN_LOPSIDED_SHARE * (high - low):
                half_width = longer_side
            else:
                n_inside = 2 * _INTERVAL_SIGMAS * indicator_errors[k] * ess[k]
                half_width = (
                    (high - low) / 2 * (1 + _STUDENT_CORRECTION / max(n_inside, 1.0))
                )
            errors[k] = half_width / _INTERVAL_SIGMAS
        return errors

    def surroundings(self, probabilities: Floats) -> Floats:
        """Return the range around each quantile in which to keep the exact samples.

        The ranges consist of whole pieces, and have the shape (quantile, 2).
        """
        if self.n_samples == 0:
            return np.empty((0, 2))
        edges, start_ranks = self.edges(), probabilities * (self.n_samples - 1)
        rank_half_width = (
            _EXACT_RANGE_SIGMAS
            * math.sqrt(self.n_samples)
            * np.sqrt(probabilities - probabilities**2)
        )
        first, last = (
            _piece_of_rank(edges, start_ranks - rank_half_width),
            _piece_of_rank(edges, start_ranks + 1 + rank_half_width),
        )
        return np.stack([self.low[first], self.high[last]], axis=1)

    def refined(self, ranges: Floats, values: Histogram) -> "Distribution":
        """Replace the pieces in these ranges by the exact values of their samples."""
        is_outside = ~within(ranges, self.low, self.high)
        low, high, weights = (
            np.concatenate([old[is_outside], new])
            for old, new in zip(self[:3], self.of_values(values)[:3], strict=True)
        )
        order = np.lexsort((high, low))
        return Distribution(low[order], high[order], weights[order], self.n_samples)

    def _values_at(self, edges: Floats, pieces: Any, ranks: Floats) -> Floats:
        """Return the values at ranks that lie in these pieces."""
        low, high = self.low[pieces], self.high[pieces]
        if self.low is self.high:
            return np.asarray(low)
        start_ranks, piece_weights = edges[:-1][pieces], np.diff(edges)[pieces]
        share = (ranks - start_ranks) / np.where(piece_weights > 0, piece_weights, 1.0)
        return np.asarray(low + share * (high - low))


def within(ranges: Floats, low: Floats, high: Floats) -> Booleans:
    """Tell whether each interval [low, high] lies in one of the `ranges` (range, 2)."""
    is_inside = np.zeros(len(low), bool)
    _mark_within(plain_floats(ranges), plain_floats(low), plain_floats(high), is_inside)
    return is_inside


@compiled
def _mark_within(
    ranges: Floats, low: Floats, high: Floats, is_inside: Booleans
) -> None:
    for k in range(len(ranges)):
        first, last = ranges[k, 0], ranges[k, 1]
        for i in range(len(low)):
            is_inside[i] |= (first <= low[i]) & (high[i] <= last)


def plain_floats(array: Floats) -> Floats:
    """Return the array as contiguous, aligned and writable float64, copying if need be.

    Compiled functions must always be called with the same type of array.
    """
    return np.require(array, float, ("C", "A", "W"))


def _piece_of_rank(edges: Floats, ranks: Floats) -> NDArray[np.intp]:
    """Return the piece of each rank. A rank beyond the ends gets the end piece."""
    return edges[1:-1].searchsorted(ranks, "right")
