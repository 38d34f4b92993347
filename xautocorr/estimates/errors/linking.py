"""Find the calls that have read one run, by the correlation of their bins.

An *entry* is one element of an array of estimates, and its *row* is its flat index. A
*part* is what the averages of one call add to the entries, and has a series of bins for
each entry. Arrays over pairs of series have the axes (side, pair), where *side* counts
the two series of a pair.

Steps can be matched *by label* (their coordinate) or *in order* (by position), and
replicas can be *paired* one to one or *summed* step by step. All four ways are tried.
`resemblance.py` computes the scores, and defines canvases, cells and tracks.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from xautocorr.checks.evidence import threshold
from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.estimates.algebra.origins import replica_numbers
from xautocorr.estimates.algebra.primaries import LABEL_THE_STEPS
from xautocorr.estimates.errors.projections import Alignment, Projection
from xautocorr.estimates.errors.resemblance import Pairs, Products, Track, compare

# This is the chance of taking independent runs for one run. That mistake is mild, since
# adding up their bins still gives the right error bar.
_FALSE_LINK_RATE = 1e-3
# This is the chance of taking independent runs for shifted or thinned slices of one
# run. That mistake raises an error, so it must be much rarer.
_FALSE_REFUSAL_RATE = 1e-5
# Series are compared at lag 0 on canvases with these numbers of cells. A small canvas
# has wide cells, which show a shared slow mode better.
_CANVAS_SIZES = (2048, 512, 128)
# The search over lags and strides uses canvases with these numbers of cells.
_SEARCH_CANVAS_SIZES = (2048, 256)
# Single replicas are compared on a canvas with this many cells.
_REPLICA_CANVAS_SIZE = 512
# With more pairs than this, the largest canvas is left out, so that many runs stay
# fast.
MANY_PAIRS = 1024
# With more than `MANY_PAIRS` pairs, the search uses only this size of canvas.
_SEARCH_CANVAS_SIZES_FOR_MANY = (512,)
# The search tries each (a, b) here, simplest first, which supposes that one series has
# every a-th step of a run and the other every b-th step.
_STRIDES = sorted(
    [(a, b) for a in range(1, 9) for b in range(1, 9) if math.gcd(a, b) == 1]
    + [pair for k in (*range(9, 41), 50, 64, 100) for pair in ((1, k), (k, 1))],
    key=math.prod,
)
# A *trial* is one pair of series with one (a, b). Among many pairs, fewer strides are
# tried, so as to make about this many trials at most.
_MAX_TRIALS = 512


class Link(NamedTuple):
    """The indices of two parts that belong to one run, and how they line up."""

    a: int
    b: int
    in_order: bool = False
    """Whether their steps pair up in their order, although their labels differ."""
    summed: bool = False
    """Whether their replicas cannot be paired, and must be added up step by step."""


def cannot_line_up(a: Projection, b: Projection) -> ValueError:
    return ValueError(
        f"the estimates of {a.coverage} and of {b.coverage} are correlated, but their "
        f"steps do not line up. {LABEL_THE_STEPS}"
    )


def pairs_of_series(
    parts: Sequence[Projection], n_pairs: int, for_covariance: bool
) -> tuple[Integers, Integers, bool]:
    """Choose about `n_pairs` pairs of series whose correlation affects the result.

    A pair is the series of two parts for the same entry, or with `for_covariance`, for
    any two entries. Returns the part and the row of each series as arrays (side, pair),
    and whether every such pair was chosen.
    """
    sizes = np.array([len(part.rows) for part in parts])
    part = np.repeat(np.arange(len(parts)), sizes)
    row = np.concatenate([part.rows for part in parts])
    # An entry to which n parts add has n (n − 1) / 2 pairs. Take evenly spaced entries,
    # and also the first shared entry of each part, so that no part is missed.
    n_parts_of_entry = np.bincount(row)
    shared_series = np.flatnonzero(n_parts_of_entry[row] > 1)
    stride = math.ceil(
        (n_parts_of_entry * (n_parts_of_entry - 1)).sum() / (2 * n_pairs)
    )
    chosen_rows = np.flatnonzero(n_parts_of_entry > 1)[:: max(stride, 1)]
    first_of_part = shared_series[np.unique(part[shared_series], return_index=True)[1]]
    series = np.flatnonzero(np.isin(row, np.union1d(chosen_rows, row[first_of_part])))
    group, has_all_pairs = row[series], len(series) == len(shared_series)
    if for_covariance:
        # One more group holds evenly spaced series of every part.
        index_in_part = np.arange(len(row)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        n_per_part = max(math.isqrt(2 * n_pairs) // len(parts), 1)
        spaced_series = np.flatnonzero(
            index_in_part % np.ceil(sizes / n_per_part)[part] == 0
        )
        series = np.concatenate([series, spaced_series])
        group = np.concatenate(
            [group, np.full(len(spaced_series), len(n_parts_of_entry))]
        )
        has_all_pairs &= len(spaced_series) == len(row)
    # Any two series of one group form a pair.
    shape = len(row), len(n_parts_of_entry) + 1
    membership = sparse.csr_array((np.ones(len(series)), (series, group)), shape)
    pairs = np.array(sparse.triu(membership @ membership.T, 1).coords, np.int64)
    return part[pairs], row[pairs], has_all_pairs


class Comparison:
    """A test for correlation in pairs of series.

    `part` and `row` identify the series, and have the shape (side, pair).
    """

    def __init__(
        self, parts: Sequence[Projection], part: Integers, row: Integers
    ) -> None:
        self._parts, self._part, self._row = parts, part, row
        coverages = [x.coverage for x in parts]
        self._n_steps = np.array([x.n_steps for x in coverages])[part]
        self._n_replicas = np.array([x.n_replicas for x in coverages])[part]
        self._chains = replica_numbers(coverages)[0]
        clocks = np.array([x.clock or (0, 0) for x in coverages])[part]
        self._has_labels: Booleans = np.asarray(clocks[..., 1].all(0))
        self._has_different_labels = self._has_labels & (clocks[0] != clocks[1]).any(1)
        self._may_be_in_order: Booleans = (self._n_steps[0] == self._n_steps[1]) & (
            self._has_different_labels | ~self._has_labels
        )
        # Find the entries that each part uses, and each series' index among them.
        series_ids, inverse = np.unique(
            part * (row.max() + 1) + row, return_inverse=True
        )
        part_of_series, rows = np.divmod(series_ids, row.max() + 1)
        starts = np.searchsorted(part_of_series, np.arange(len(parts) + 1))
        self._rows = np.split(rows, starts[1:-1])
        self._series = inverse - starts[part]
        self._tracks: dict[bool, list[Track]] = {}
        self._has_many_pairs = part.shape[1] > MANY_PAIRS

    def links(self) -> list[Link]:
        """Link the parts that are correlated, or refuse them if they do not line up."""
        # `total` and `squares` have the axes (by label or in order, replicas paired or
        # summed, size of the canvas, pair). The scores take the best size.
        total, squares = np.stack(
            [self._products_at_lag_0(True), self._products_at_lag_0(False)], 1
        )
        scores = np.abs(Products(total, squares).score()).max(2)
        scores[:, 1] = np.fmax(scores[:, 1], self._single_replica_scores(scores[:, 0]))
        score = scores.max((0, 1))
        is_significant = score > threshold(_FALSE_LINK_RATE, np.count_nonzero(total))
        self._refuse_slices(score, is_significant)

        in_order, summed = np.unravel_index(scores.reshape(4, -1).argmax(0), (2, 2))
        alignment_flags = (
            (in_order > 0) & self._has_different_labels & is_significant,
            (summed > 0) & is_significant,
        )
        faint_sums = (
            np.where(self._has_labels, *x[:, 0, 0]) * ~is_significant
            for x in (total, squares)
        )
        is_linked = is_significant | self._is_significant_pooled(Products(*faint_sums))
        # The most strongly correlated pair of series decides how its two parts line up.
        order = np.argsort(score)
        fields = (
            x[order[is_linked[order]]].tolist() for x in (*self._part, *alignment_flags)
        )
        links = itertools.starmap(Link, zip(*fields, strict=True))
        return list({link[:2]: link for link in links}.values())

    def _candidates(self, by_label: bool) -> Booleans:
        """Mark the pairs to compare by label, or in order if `by_label` is false."""
        return self._has_labels if by_label else self._may_be_in_order

    def _products_at_lag_0(self, by_label: bool) -> Floats:
        """Return the `Products` of each pair at lag 0, as one array.

        The axes are (`total` or `squares`, replicas paired or summed, size of the
        canvas, pair). A pair that is not compared gets 0.
        """
        sizes = _CANVAS_SIZES[self._has_many_pairs :]
        sums = np.zeros((2, 2, len(sizes), self._part.shape[1]))
        for summed, (k, size) in itertools.product((False, True), enumerate(sizes)):
            pairs = np.flatnonzero(
                self._candidates(by_label) & self._needs_comparison(summed)
            )
            if len(pairs):
                products = self._products(pairs, by_label, summed, size)
                sums[:, int(summed), k, pairs] = products.total, products.squares
        return sums

    def _needs_comparison(self, summed: bool) -> Booleans:
        """Mark all pairs, or if `summed`, only those that have replicas to sum."""
        return np.asarray((self._n_replicas > 1).any(0) | (not summed))

    def _single_replica_scores(self, paired_scores: Floats) -> Floats:
        """Score the pairs in which one side may hold some of the other's replicas.

        The first replica of the side with fewer is compared with each replica of the
        other side, and the best score counts. `paired_scores` holds the scores with the
        replicas paired one to one. Where such a score is at least half the best, that
        pairing is taken to be right, and the result is 0. The shape is (by label or in
        order, pair).
        """
        best_scores = np.zeros(paired_scores.shape)
        for k, by_label in enumerate((True, False)):
            has_unequal_replicas = self._n_replicas[0] != self._n_replicas[1]
            pairs = np.flatnonzero(self._candidates(by_label) & has_unequal_replicas)
            if not len(pairs):
                continue
            counts = self._n_replicas[:, pairs].max(0)
            replica = np.arange(counts.sum()) - np.repeat(
                counts.cumsum() - counts, counts
            )
            pairs = np.repeat(pairs, counts)
            n_replicas = self._n_replicas[:, pairs]
            series = self._series[:, pairs] * n_replicas
            series += replica * (n_replicas > n_replicas[::-1])
            tracks = [track.by_replica() for track in self._tracks_of(by_label)]
            replica_pairs = Pairs(
                self._part[:, pairs], series, np.ones(len(pairs), np.int64)
            )
            score = compare(tracks, replica_pairs, _REPLICA_CANVAS_SIZE).score()
            # Bonferroni's correction allows for the number of replicas tried.
            p_value = 2 * special.ndtr(-np.abs(score)) * n_replicas.max(0)
            np.maximum.at(
                best_scores[k], pairs, -special.ndtri(np.minimum(p_value, 1) / 2)
            )
        return np.where(best_scores > 2 * paired_scores, best_scores, 0.0)

    def _is_significant_pooled(self, faint_products: Products) -> Booleans:
        """Mark the pairs whose correlation is significant only when pooled.

        `faint_products` holds the products of the pairs that are not significant alone.
        They are added up in groups: one for the pairs within each entry, and group 0
        for all pairs of two different entries.
        """
        group = np.where(self._row[0] == self._row[1], self._row[0] + 1, 0)
        # The entries of one part are correlated, and the sum needs independent terms.
        # So group 0 counts only the pairs of each part's first entry.
        is_counted = (faint_products.squares > 0) & ((group > 0) | ~self._series.any(0))
        count, total, squares = (
            np.bincount(group, x * is_counted).astype(float)
            for x in (1.0, faint_products.total, faint_products.squares)
        )
        limit = threshold(_FALSE_LINK_RATE, np.count_nonzero(count))
        is_significant = (count > 2) & (
            np.abs(Products(total, squares).score()) > limit
        )
        return np.asarray(is_counted & is_significant[group])

    def _refuse_slices(
        self, unshifted_scores: Floats, is_significant: Booleans
    ) -> None:
        """Raise an error if two series match better after a shift or with a stride.

        They are then different slices of one run, which cannot be added bin by bin.
        `unshifted_scores` is each pair's score without a shift, and `is_significant`
        marks where that score is significant. Labelled pairs with such a score are not
        searched.
        """
        pairs = np.flatnonzero(~(self._has_labels & is_significant))
        if not len(pairs):
            return
        tried_strides = _STRIDES[: max(_MAX_TRIALS // len(pairs), 1)]
        # Series of unequal length get one more trial, whose strides make both span the
        # same range.
        unequal_pairs = pairs[self._n_steps[0, pairs] != self._n_steps[1, pairs]]
        trials = np.concatenate([np.tile(pairs, len(tried_strides)), unequal_pairs])
        strides = np.hstack(
            [
                np.repeat(tried_strides, len(pairs), axis=0).T,
                1 / self._n_steps[:, unequal_pairs],
            ]
        )
        sizes = (
            _SEARCH_CANVAS_SIZES_FOR_MANY
            if self._has_many_pairs
            else _SEARCH_CANVAS_SIZES
        )
        limit = threshold(_FALSE_REFUSAL_RATE, 2 * sum(sizes) * len(trials))
        for summed, size in itertools.product((False, True), sizes):
            if not (is_wanted := self._needs_comparison(summed)[trials]).any():
                continue
            pairs, trial_strides = trials[is_wanted], strides[:, is_wanted]
            products = self._products(pairs, False, summed, size, trial_strides)
            is_better = np.abs(products.score()) > np.maximum(
                limit, unshifted_scores[pairs]
            )
            is_unshifted = (
                (products.lag == 0)
                & (trial_strides == 1).all(0)
                & is_significant[pairs]
            )
            if (is_shifted := is_better & ~is_unshifted).any():
                a, b = self._part[:, pairs[is_shifted.argmax()]]
                raise cannot_line_up(self._parts[a], self._parts[b])

    def _products(
        self,
        pairs: Integers,
        by_label: bool,
        summed: bool,
        size: int,
        strides: Floats | None = None,
    ) -> Products:
        n_chains = np.where(summed, 1, self._n_replicas[:, pairs].max(0))
        series_pairs = Pairs(
            self._part[:, pairs], self._series[:, pairs], n_chains, strides
        )
        return compare(self._tracks_of(by_label), series_pairs, size)

    def _tracks_of(self, by_label: bool) -> list[Track]:
        if by_label not in self._tracks:
            self._tracks[by_label] = [
                _track(part._replace(alignment=Alignment(by_label)), rows, chains)
                for part, rows, chains in zip(
                    self._parts, self._rows, self._chains, strict=True
                )
            ]
        return self._tracks[by_label]


def _track(part: Projection, rows: Integers, chains: Integers) -> Track:
    level, first, _ = part.grid()
    series = part.take(np.searchsorted(part.rows, rows)).series()
    # `compare` needs real series, so add a multiple of the imaginary part to the real
    # part. Euler's constant is an arbitrary multiple that no calculation is likely to
    # contain, so the sum does not cancel by accident.
    real = np.nan_to_num(series.real + np.euler_gamma * series.imag)
    return Track(real, first * 2.0**level, 2.0**level, chains)
