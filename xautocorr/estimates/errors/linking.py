"""Find the calls that have read one run, by the correlation of their bins.

A *part* is what one call adds to the entries of an array, and has a series of bins for
each entry. Arrays over pairs of series have the axes (side, pair).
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

# The first rate is the chance of taking independent runs for one run, which leaves the
# error bar right. The second is the chance of refusing them as slices of one run.
_FALSE_LINK_RATE, _FALSE_REFUSAL_RATE = 1e-3, 1e-5
# These are the numbers of cells in the canvases. A small canvas has wide cells, which
# show a shared slow mode better.
_SIZES, _SIZES_OF_A_SEARCH, _SIZE_OF_A_REPLICA = (2048, 512, 128), (2048, 256), 512
# More pairs than this get only the small canvases, so that many runs stay fast.
MANY_PAIRS, _SIZES_FOR_MANY = 1024, (512,)
# A search tries these ratios of strides, the simplest first. It tries fewer ratios
# among many pairs, so as to make about `_N_TRIALS` trials at most.
_STRIDES = sorted(
    [(a, b) for a in range(1, 9) for b in range(1, 9) if math.gcd(a, b) == 1]
    + [pair for k in (*range(9, 41), 50, 64, 100) for pair in ((1, k), (k, 1))],
    key=math.prod,
)
_N_TRIALS = 512


class Link(NamedTuple):
    """Two parts that belong to one run."""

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
    parts: Sequence[Projection], n_pairs: int, together: bool
) -> tuple[Integers, Integers, bool]:
    """Choose about `n_pairs` pairs of series whose correlation affects the result.

    These are two series of one entry, or of any two entries if they are taken
    `together`. Returns the part and the entry of each series, and whether the pairs are
    all that there are.
    """
    sizes = np.array([len(part.rows) for part in parts])
    part = np.repeat(np.arange(len(parts)), sizes)
    row = np.concatenate([part.rows for part in parts])
    n_sharing = np.bincount(row)
    shared = np.flatnonzero(n_sharing[row] > 1)
    stride = math.ceil((n_sharing * (n_sharing - 1)).sum() / (2 * n_pairs))
    chosen = np.flatnonzero(n_sharing > 1)[:: max(stride, 1)]
    first_of_part = shared[np.unique(part[shared], return_index=True)[1]]
    series = np.flatnonzero(np.isin(row, np.union1d(chosen, row[first_of_part])))
    group, is_all = row[series], len(series) == len(shared)
    if together:
        place = np.arange(len(row)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        n_each = max(math.isqrt(2 * n_pairs) // len(parts), 1)
        spread = np.flatnonzero(place % np.ceil(sizes / n_each)[part] == 0)
        series = np.concatenate([series, spread])
        group = np.concatenate([group, np.full(len(spread), len(n_sharing))])
        is_all &= len(spread) == len(row)
    shape = len(row), len(n_sharing) + 1
    member = sparse.csr_array((np.ones(len(series)), (series, group)), shape)
    pairs = np.array(sparse.triu(member @ member.T, 1).coords, np.int64)
    return part[pairs], row[pairs], is_all


class Comparison:
    """A test for correlation in pairs of series, given by their parts and entries."""

    def __init__(
        self, parts: Sequence[Projection], part: Integers, row: Integers
    ) -> None:
        self._parts, self._part, self._row = parts, part, row
        coverages = [x.coverage for x in parts]
        self._n_steps = np.array([x.n_steps for x in coverages])[part]
        self._n_replicas = np.array([x.n_replicas for x in coverages])[part]
        self._chains = replica_numbers(coverages)[0]
        clocks = np.array([x.clock or (0, 0) for x in coverages])[part]
        self._labelled: Booleans = np.asarray(clocks[..., 1].all(0))
        self._relabelled = self._labelled & (clocks[0] != clocks[1]).any(1)
        self._may_be_in_order: Booleans = (self._n_steps[0] == self._n_steps[1]) & (
            self._relabelled | ~self._labelled
        )
        # Find the entries that each part uses, and each series' index among them.
        keys, inverse = np.unique(part * (row.max() + 1) + row, return_inverse=True)
        owners, rows = np.divmod(keys, row.max() + 1)
        starts = np.searchsorted(owners, np.arange(len(parts) + 1))
        self._rows = np.split(rows, starts[1:-1])
        self._series = inverse - starts[part]
        self._tracks: dict[bool, list[Track]] = {}
        self._is_many = part.shape[1] > MANY_PAIRS

    def links(self) -> list[Link]:
        """Link the parts that are correlated, or refuse them if they do not line up."""
        # The axes are (by label or in order, replicas paired or summed, size of the
        # canvas, pair).
        total, squares = np.stack([self._lined_up(True), self._lined_up(False)], 1)
        scores = np.abs(Products(total, squares).score()).max(2)
        scores[:, 1] = np.fmax(scores[:, 1], self._of_one_replica(scores[:, 0]))
        score = scores.max((0, 1))
        is_clear = score > threshold(_FALSE_LINK_RATE, np.count_nonzero(total))
        self._refuse_slices(score, is_clear)

        in_order, summed = np.unravel_index(scores.reshape(4, -1).argmax(0), (2, 2))
        kinds = (in_order > 0) & self._relabelled & is_clear, (summed > 0) & is_clear
        faint = (
            np.where(self._labelled, *x[:, 0, 0]) * ~is_clear for x in (total, squares)
        )
        linked = is_clear | self._clear_in_sum(Products(*faint))
        # The most strongly correlated pair of series decides how its two parts line up.
        order = np.argsort(score)
        fields = (x[order[linked[order]]].tolist() for x in (*self._part, *kinds))
        links = itertools.starmap(Link, zip(*fields, strict=True))
        return list({link[:2]: link for link in links}.values())

    def _candidates(self, by_label: bool) -> Booleans:
        return self._labelled if by_label else self._may_be_in_order

    def _lined_up(self, by_label: bool) -> Floats:
        """Return the `total` and the `squares` of each pair's products at lag 0.

        The shape is (2, summed, size, pair). A pair that is not compared gets 0.
        """
        sizes = _SIZES[self._is_many :]
        sums = np.zeros((2, 2, len(sizes), self._part.shape[1]))
        for summed, (k, size) in itertools.product((False, True), enumerate(sizes)):
            pairs = np.flatnonzero(self._candidates(by_label) & self._differs(summed))
            if len(pairs):
                products = self._compared(pairs, by_label, summed, size)
                sums[:, int(summed), k, pairs] = products.total, products.squares
        return sums

    def _differs(self, summed: bool) -> Booleans:
        """Mark the pairs worth comparing. Summing changes nothing for one replica."""
        return np.asarray((self._n_replicas > 1).any(0) | (not summed))

    def _of_one_replica(self, paired: Floats) -> Floats:
        """Score the pairs in which one side may hold some of the other's replicas.

        The first replica of the smaller side is compared with each replica of the
        larger, and the best score counts. Where the `paired` score is at least half as
        high, the replicas are paired rightly, and the result is 0. The shape is (by
        label or in order, pair).
        """
        best = np.zeros(paired.shape)
        for k, by_label in enumerate((True, False)):
            unequal = self._n_replicas[0] != self._n_replicas[1]
            pairs = np.flatnonzero(self._candidates(by_label) & unequal)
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
            chosen = Pairs(self._part[:, pairs], series, np.ones(len(pairs), np.int64))
            score = compare(tracks, chosen, _SIZE_OF_A_REPLICA).score()
            # Allow for the number of replicas that were tried.
            chance = 2 * special.ndtr(-np.abs(score)) * n_replicas.max(0)
            np.maximum.at(best[k], pairs, -special.ndtri(np.minimum(chance, 1) / 2))
        return np.where(best > 2 * paired, best, 0.0)

    def _clear_in_sum(self, faint: Products) -> Booleans:
        """Find the pairs that are too faint one by one, but clear in an entry's sum."""
        group = np.where(self._row[0] == self._row[1], self._row[0] + 1, 0)
        # Two entries of a part are correlated, so only each part's first one counts.
        counted = (faint.squares > 0) & ((group > 0) | ~self._series.any(0))
        count, total, squares = (
            np.bincount(group, x * counted).astype(float)
            for x in (1.0, faint.total, faint.squares)
        )
        limit = threshold(_FALSE_LINK_RATE, np.count_nonzero(count))
        is_clear = (count > 2) & (np.abs(Products(total, squares).score()) > limit)
        return np.asarray(counted & is_clear[group])

    def _refuse_slices(self, lined_up: Floats, is_clear: Booleans) -> None:
        """Raise an error if two series match better after a shift or with a stride.

        Pairs that labels have clearly lined up are not searched.
        """
        pairs = np.flatnonzero(~(self._labelled & is_clear))
        if not len(pairs):
            return
        tried = _STRIDES[: max(_N_TRIALS // len(pairs), 1)]
        # The last trial stretches both series to span the same steps.
        unequal = pairs[self._n_steps[0, pairs] != self._n_steps[1, pairs]]
        trials = np.concatenate([np.tile(pairs, len(tried)), unequal])
        strides = np.hstack(
            [np.repeat(tried, len(pairs), axis=0).T, 1 / self._n_steps[:, unequal]]
        )
        sizes = _SIZES_FOR_MANY if self._is_many else _SIZES_OF_A_SEARCH
        limit = threshold(_FALSE_REFUSAL_RATE, 2 * sum(sizes) * len(trials))
        for summed, size in itertools.product((False, True), sizes):
            if not (wanted := self._differs(summed)[trials]).any():
                continue
            pairs, steps = trials[wanted], strides[:, wanted]
            products = self._compared(pairs, False, summed, size, steps)
            is_better = np.abs(products.score()) > np.maximum(limit, lined_up[pairs])
            in_place = (products.lag == 0) & (steps == 1).all(0) & is_clear[pairs]
            if (is_shifted := is_better & ~in_place).any():
                a, b = self._part[:, pairs[is_shifted.argmax()]]
                raise cannot_line_up(self._parts[a], self._parts[b])

    def _compared(
        self,
        pairs: Integers,
        by_label: bool,
        summed: bool,
        size: int,
        strides: Floats | None = None,
    ) -> Products:
        n_chains = np.where(summed, 1, self._n_replicas[:, pairs].max(0))
        chosen = Pairs(self._part[:, pairs], self._series[:, pairs], n_chains, strides)
        return compare(self._tracks_of(by_label), chosen, size)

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
    # Mix the real and imaginary parts in a ratio that no factor in a calculation
    # cancels.
    real = np.nan_to_num(series.real + np.euler_gamma * series.imag)
    return Track(real, first * 2.0**level, 2.0**level, chains)
