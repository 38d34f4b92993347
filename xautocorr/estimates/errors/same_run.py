"""Which averages come from one run, and how their bins line up.

Names and `ensemble_dim` decide that where they are given. Otherwise two calls have read
one run if the series that they add to the entries are correlated. Calls that are too
weakly correlated for that to show change an error bar by less than its own error.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, SupportsInt

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.estimates.algebra.expansion import Basis, Jacobian
from xautocorr.estimates.algebra.origins import Coverage, Ensemble
from xautocorr.estimates.algebra.primaries import LABEL_THE_STEPS
from xautocorr.estimates.errors.projections import Alignment, Columns, Projection
from xautocorr.estimates.errors.resemblance import Pairs, Products, Track, compare
from xautocorr.estimates.errors.stretches import chain_numbers, stretches

# The chances that independent runs are taken for one, which leaves the error bar right,
# and that they are refused as slices of one.
_FALSE_LINKS, _FALSE_REFUSALS = 1e-3, 1e-5
# The cells in which series are compared. Fewer show better a slow mode in common.
_CELLS, _CELLS_OF_A_SEARCH = (1024, 256, 64), (2048, 256)
# A search among more pairs than this has only one size, lest a campaign be slow.
_MANY_PAIRS, _CELLS_FOR_MANY = 1024, (512,)
# The pairs of series in a first look, which settles most cases, and in a second.
_N_PAIRS = (4, 2**14)
# Without labels, the strides that two calls may have. The first few pairs of series are
# tried with all of them.
_STRIDES, _N_TRIALS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 16, 20, 50, 100), 512
_STRIDE_PAIRS = sorted(
    {
        (a // math.gcd(a, b), b // math.gcd(a, b))
        for a, b in itertools.product(_STRIDES, repeat=2)
    },
    key=math.prod,
)


class _Link(NamedTuple):
    """Two groups of averages that belong to one run."""

    a: int
    b: int
    by_position: bool = False
    """Whether their steps pair up in order, although their labels differ."""
    summed: bool = False
    """Whether their replicas do not pair up as labels or their order would have it."""


def projections(
    jacobian: Jacobian, basis: Basis, together: bool = False
) -> Iterator[Projection]:
    """Split up the noise of the entries into independent, stationary parts.

    `together` is for the covariance between entries, and not just the error of each.
    """
    columns = Columns(jacobian, basis)
    groups = columns.groups(lambda block: (block.ensemble, block.coverage.shape))
    parts = [columns.projection(places) for places in groups]
    links = _links(parts, together)
    for run in _runs(len(parts), links):
        part, own = parts[run[0]], [link for link in links if link.a in run]
        by_label = _is_by_label([parts[k] for k in run], own)
        if len(run) > 1:
            part = columns.projection([place for k in run for place in groups[k]])
            part = part._replace(ensemble=_leading([parts[k] for k in run]))
        if len(part.members) == 1 or part.ensemble.is_external:
            yield part
        else:
            yield from stretches(part, by_label, any(x.summed for x in own), together)


def _coverage(part: Projection) -> Coverage:
    return part.members[0].coverage


def _leading(run: Sequence[Projection]) -> Ensemble:
    """The ensemble that names a run: one that has a given name, or else the largest."""

    def rank(part: Projection) -> tuple[bool, int]:
        size = _coverage(part).n_steps * _coverage(part).n_replicas
        return part.ensemble.given_name is not None, size

    return max(run, key=rank).ensemble


def _run_numbers(n_parts: int, links: Sequence[_Link]) -> Integers:
    ends = np.array([link[:2] for link in links], np.int64).reshape(-1, 2).T
    graph = sparse.coo_array((np.ones(len(links)), tuple(ends)), (n_parts, n_parts))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def _runs(n_parts: int, links: Sequence[_Link]) -> list[list[int]]:
    runs: dict[int, list[int]] = {}
    numbers = _run_numbers(n_parts, links).tolist() if links else range(n_parts)
    for k, number in enumerate(numbers):
        runs.setdefault(number, []).append(k)
    return list(runs.values())


def _is_by_label(run: Sequence[Projection], links: Sequence[_Link]) -> bool:
    each = [_coverage(part) for part in run]
    if all(own.clock for own in each) and not any(link.by_position for link in links):
        return True
    for part, own in zip(run, each, strict=True):
        if own.n_steps != each[0].n_steps:
            raise _cannot_line_up(run[0], part)
    return False


def _cannot_line_up(a: Projection, b: Projection) -> ValueError:
    return ValueError(
        f"the estimates of {a.ensemble.name!r} and of {b.ensemble.name!r} are "
        f"correlated, but their steps do not line up. {LABEL_THE_STEPS}"
    )


class _Declared:
    """What names and `ensemble_dim` say of pairs of parts, given as (side, pair)."""

    def __init__(self, parts: Sequence[Projection]) -> None:
        def numbered(values: Sequence[object]) -> Integers:
            numbers = {value: k for k, value in enumerate(dict.fromkeys(values))}
            return np.array([numbers[value] for value in values], np.int64)

        each = [part.ensemble for part in parts]
        dims = [tuple(label.partition("=")[0] for label in x.place) for x in each]
        calls = [(x.digest, x.place, x.given_name) for x in each]
        self.call = numbered(calls)
        self.run = numbered(
            [
                call if x.given_name is None else x.name
                for x, call in zip(each, calls, strict=True)
            ]
        )
        self._given = numbered([None, *(x.given_name for x in each)])[1:]
        self._campaign = numbered(
            [
                (x.digest if x.given_name is None else x.given_name, own_dims)
                for x, own_dims in zip(each, dims, strict=True)
            ]
        )

    def is_settled(self) -> bool:
        """Whether all parts are independent by what is declared."""
        if len(np.unique(self.run)) < len(self.run):
            return False
        named = self._given.all() and len(np.unique(self._given)) == len(self._given)
        return bool(named or not self._campaign.any())

    def is_open(self, pairs: Integers) -> Booleans:
        """Whether the data must say if, or how, the two parts of each pair line up."""
        calls, runs, given, campaigns = (
            x[pairs] for x in (self.call, self.run, self._given, self._campaign)
        )
        apart = (given.all(0) & (given[0] != given[1])) | (campaigns[0] == campaigns[1])
        return np.asarray((calls[0] != calls[1]) & ((runs[0] == runs[1]) | ~apart))


def _links(parts: Sequence[Projection], together: bool) -> list[_Link]:
    places = [k for k, part in enumerate(parts) if not part.ensemble.is_external]
    sampled = [parts[k] for k in places]
    if len(sampled) < 2 or (declared := _Declared(sampled)).is_settled():
        return []
    links: list[_Link] = []
    for n_pairs in _N_PAIRS:
        part, row, is_all = _pairs_of_series(sampled, n_pairs, together)
        if not is_all and n_pairs < _MANY_PAIRS < part.shape[1]:
            continue  # The second look would only repeat most of this one.
        runs = _run_numbers(len(sampled), links)[part]
        if (wanted := declared.is_open(part) & (runs[0] != runs[1])).any():
            links += _Comparison(sampled, part[:, wanted], row[:, wanted]).links()
        if is_all:
            break
    first_of_run = np.unique(declared.run, return_index=True)[1][declared.run]
    links += [_Link(a, b) for b, a in enumerate(first_of_run.tolist()) if a != b]
    return [link._replace(a=places[link.a], b=places[link.b]) for link in links]


def _pairs_of_series(
    parts: Sequence[Projection], n_pairs: int, together: bool
) -> tuple[Integers, Integers, bool]:
    """Choose about this many pairs of series whose correlation would count.

    Those are the series of one entry, or of any two that are taken `together`. Returns
    their parts and their entries as (side, pair), and whether those are all there are.
    """
    sizes = np.array([len(part.rows) for part in parts])
    part = np.repeat(np.arange(len(parts)), sizes)
    row = np.concatenate([part.rows for part in parts])
    place = np.arange(len(row)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    n_sharing = np.bincount(row)
    shared = np.flatnonzero(n_sharing[row] > 1)
    stride = -(-int((n_sharing * (n_sharing - 1)).sum()) // (2 * n_pairs))
    chosen = np.flatnonzero(n_sharing > 1)[:: max(stride, 1)]
    first_of_part = shared[np.unique(part[shared], return_index=True)[1]]
    series = np.flatnonzero(np.isin(row, np.union1d(chosen, row[first_of_part])))
    group, is_all = row[series], len(series) == len(shared)
    if together:
        n_each = max(math.isqrt(2 * n_pairs) // len(parts), 1)
        spread = np.flatnonzero(place % -(-sizes // n_each)[part] == 0)
        series = np.concatenate([series, spread])
        group = np.concatenate([group, np.full(len(spread), len(n_sharing))])
        is_all &= len(spread) == len(row)
    shape = len(row), len(n_sharing) + 1
    member = sparse.csr_array((np.ones(len(series)), (series, group)), shape)
    pairs = np.array(sparse.triu(member @ member.T, 1).coords, np.int64)
    return part[pairs], row[pairs], is_all


class _Comparison:
    """The correlations of pairs of series, whose parts and entries are (side, pair)."""

    def __init__(
        self, parts: Sequence[Projection], part: Integers, row: Integers
    ) -> None:
        self._parts, self._part, self._row = parts, part, row
        each = [_coverage(own) for own in parts]
        self._n_steps = np.array([own.n_steps for own in each])[part]
        self._n_replicas = np.array([own.n_replicas for own in each])[part].max(0)
        has_labels = np.array([own.clock is not None for own in each])
        self._labelled: Booleans = has_labels[part[0]] & has_labels[part[1]]
        self._chains = chain_numbers(each) or _each_by_its_labels(each)
        # The entries in use of each part, and the place of each series among those.
        keys, inverse = np.unique(part * (row.max() + 1) + row, return_inverse=True)
        owners, rows = np.divmod(keys, row.max() + 1)
        starts = np.searchsorted(owners, np.arange(len(parts) + 1))
        self._rows = np.split(rows, starts[1:-1])
        self._series = inverse - starts[part]
        self._tracks: dict[bool, list[Track]] = {}

    def links(self) -> list[_Link]:
        """Link the parts that are correlated, or refuse them if they do not line up."""
        one_length = self._n_steps[0] == self._n_steps[1]
        clocks = [_coverage(part).clock for part in self._parts]
        origins = np.array([clock or (0, 0) for clock in clocks])[self._part]
        relabelled = self._labelled & (origins[0] != origins[1]).any(1)
        in_order = one_length & (relabelled | ~self._labelled)
        # (by label or in order, replicas paired or summed, size of the canvas, pair)
        total, squares = np.stack(
            [self._lined_up(self._labelled, True), self._lined_up(in_order, False)], 1
        )
        score = np.abs(Products(total, squares).score()).max(2)
        limit = _limit(_FALSE_LINKS, np.count_nonzero(total))
        self._refuse_slices(score.max((0, 1)), limit)

        best = score.reshape(4, -1).argmax(0)
        clear = score.max((0, 1)) > limit
        by_position, summed = clear & (best >= 2) & relabelled, clear & (best % 2 == 1)
        faint = (
            np.where(self._labelled, *x[:, 0, 0]) * ~clear for x in (total, squares)
        )
        linked = clear | self._add_up(Products(*faint))
        # The clearest pair of series speaks for its two parts.
        order = np.argsort(score.max((0, 1)))
        fields = (x[order[linked[order]]] for x in (*self._part, by_position, summed))
        each = itertools.starmap(_Link, zip(*(x.tolist() for x in fields), strict=True))
        return list({link[:2]: link for link in each}.values())

    def _add_up(self, faint: Products) -> Booleans:
        """Find the pairs of an entry whose faint correlations are clear in a sum."""
        group = np.where(self._row[0] == self._row[1], self._row[0] + 1, 0)
        # Two entries of a part are correlated, so only each part's first one counts.
        counted = (faint.squares > 0) & ((group > 0) | ~self._series.any(0))
        count, total, squares = (
            np.bincount(group, x * counted).astype(float)
            for x in (1.0, faint.total, faint.squares)
        )
        limit = _limit(_FALSE_LINKS, np.count_nonzero(count))
        is_clear = (count > 2) & (np.abs(Products(total, squares).score()) > limit)
        return np.asarray(counted & is_clear[group])

    def _lined_up(self, wanted: Booleans, by_label: bool) -> Floats:
        """(2, summed, size, pair) The `total` and the `squares` at no lag, or 0."""
        sums = np.zeros((2, 2, len(_CELLS), len(wanted)))
        for summed, (k, size) in itertools.product((False, True), enumerate(_CELLS)):
            pairs = np.flatnonzero(wanted & ((self._n_replicas > 1) | (not summed)))
            if len(pairs):
                products = self._compared(pairs, by_label, summed, size, None)
                sums[:, int(summed), k, pairs] = products.total, products.squares
        return sums

    def _refuse_slices(self, lined_up: Floats, link_limit: float) -> None:
        """Look for a shift or a stride between series that lack labels."""
        pairs = np.flatnonzero(~self._labelled)
        if not len(pairs):
            return
        n_strides = max(_N_TRIALS // len(pairs), 1)
        strides = np.repeat(_STRIDE_PAIRS[:n_strides], len(pairs), axis=0).T
        # The last trial is that both span the same steps.
        unequal = pairs[self._n_steps[0, pairs] != self._n_steps[1, pairs]]
        strides = np.hstack([strides, self._n_steps[::-1, unequal]])
        trials = np.concatenate(
            [np.resize(pairs, strides.shape[1] - len(unequal)), unequal]
        )
        sizes = _CELLS_OF_A_SEARCH if len(pairs) <= _MANY_PAIRS else _CELLS_FOR_MANY
        limit = _limit(_FALSE_REFUSALS, 2 * sum(sizes) * len(trials))
        for summed, size in itertools.product((False, True), sizes):
            wanted = (self._n_replicas[trials] > 1) | (not summed)
            if not wanted.any():
                continue
            some, steps = trials[wanted], strides[:, wanted]
            products = self._compared(some, False, summed, size, steps)
            score, lag = products.score(), products.lag
            in_place = (lag == 0) & (steps == 1).all(0) & (lined_up[some] > link_limit)
            found = (np.abs(score) > np.maximum(limit, lined_up[some])) & ~in_place
            if found.any():
                a, b = self._part[:, some[found.argmax()]]
                raise _cannot_line_up(self._parts[a], self._parts[b])

    def _compared(
        self,
        pairs: Integers,
        by_label: bool,
        summed: bool,
        size: int,
        strides: Integers | None,
    ) -> Products:
        """Compare at no lag, or at any if the two sides have these `strides`."""
        tracks, part = self._tracks_of(by_label), self._part[:, pairs]
        steps = np.ones(part.shape) if strides is None else strides
        width = np.array([track.width for track in tracks])[part] * steps
        span = np.array([track.series.shape[-1] for track in tracks])[part] * width
        n_chains = np.minimum(1 if summed else self._n_replicas[pairs], size // 4)
        n_slots = np.broadcast_to(
            2 ** np.ceil(np.log2(n_chains)).astype(int), part.shape
        )
        # A search leaves half of the canvas empty, so that no shift wraps round.
        room = size // n_slots // (1 if strides is None else 2)
        cell = np.maximum(width, span / room).max(0)
        # Few different widths are in use, so that a campaign needs few canvases.
        unit = np.where(
            (steps > _STRIDES[-1]).any(0), self._n_steps[:, pairs].prod(0), 1
        )
        cell = unit * 2 ** np.ceil(np.log2(cell / unit))
        chosen = Pairs(part, self._series[:, pairs], cell / steps, n_slots)
        return compare(tracks, chosen, size, strides is not None)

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
    series = part.some(np.searchsorted(part.rows, rows)).series()
    return Track(
        np.nan_to_num(series.real + series.imag), first * 2.0**level, 2.0**level, chains
    )


def _each_by_its_labels(each: Sequence[Coverage]) -> list[Integers]:
    """Number the replicas by their labels where they have some, and else in order."""
    dims = sorted({dim for own in each for dim in own.pooled})
    numbers: dict[object, int] = {}
    return [
        np.array([numbers.setdefault(label, len(numbers)) for label in labels])
        if (labels := own.replicas_along(dims))
        else np.arange(own.n_replicas)
        for own in each
    ]


def _limit(chance: float, n_tests: SupportsInt) -> float:
    """The score that any of so many tests exceeds with this chance."""
    return float(-special.ndtri(chance / 2 / max(int(n_tests), 1)))
