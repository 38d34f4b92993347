"""Project the bins of a run's averages onto the estimates that depend on them.

Multiplying the bins by an entry's slopes and adding them up gives one series of bins,
whose error is the error that the run causes in the entry. A *projection* holds those
slopes, and its *members* are the blocks of primaries that they refer to.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.estimates.algebra.expansion import Basis, Jacobian
from xautocorr.estimates.algebra.origins import Coverage, Ensemble
from xautocorr.estimates.algebra.primaries import Bins, Primaries
from xautocorr.log_binning.bin_sums import Numbers, coarsened

# A bin whose terms cancel to less than this share of their size holds only rounding.
CANCELLED = 1e-13


class Alignment(NamedTuple):
    """How the bins of a projection's members are lined up before they are added."""

    by_label: bool = False
    """Whether steps are matched by their labels, rather than by their order."""
    summed: bool = False
    """Whether the replicas of different calls are added up, step by step."""
    chains: Sequence[Integers] | None = None
    """For each member, the chain that each replica is added to. By default each replica
    is a chain of its own."""


class Overlap(NamedTuple):
    """A stretch of a run in which exactly the members of a projection have samples."""

    shares: Sequence[float]
    """For each member, the share of its samples that lies in this stretch."""
    window: Floats
    """The bins in which all members have samples, and whose noise stands for that of
    the stretch. The shape is (chain, 2), for the first bin and the bin after the
    last."""
    scale: float
    """The square root of the ratio of the stretch's length to the window's."""


class Projection(NamedTuple):
    """The slopes of those entries that depend on some averages of one run."""

    rows: Integers
    """The entries' rows in the Jacobian of the whole array."""
    slopes: Jacobian
    """A sparse matrix of shape (entry, average of `members`)."""
    members: Sequence[Primaries]
    ensemble: Ensemble
    """The ensemble that represents all ensembles of the run."""
    alignment: Alignment = Alignment()
    stretch: Overlap | None = None
    """The stretch of the run that counts, or None for all samples of the members."""

    @property
    def coverage(self) -> Coverage:
        """The first member's coverage, which all share if one call has made them."""
        return self.members[0].coverage

    @property
    def inputs(self) -> Records:
        """The table of the averages, scaled to their share in any stretch."""
        tables = [member.table for member in self.members]
        table = np.concatenate(tables)
        if self.stretch:
            shares = np.repeat(self.stretch.shares, [*map(len, tables)])
            table["std_error"] *= np.sqrt(shares)
            table["ess"] *= shares
            table["n_samples"] = np.ceil(table["n_samples"] * shares)
        return table

    @property
    def bins(self) -> list[Bins]:
        return [member.binned(self.alignment.by_label) for member in self.members]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of bins in an entry's series."""
        chains = self.alignment.chains
        n_chains = np.concatenate(chains).max() + 1 if chains else None
        return n_chains or self.coverage.n_replicas, self.grid()[2]

    def take(self, index: slice | Numbers) -> "Projection":
        return self._replace(rows=self.rows[index], slopes=self.slopes[index])

    def by_member(self) -> Iterator[tuple[int, Integers, Jacobian]]:
        """Yield each used member's index, its used averages, and the slopes on them."""
        used, offset = np.unique(self.slopes.indices), 0
        for k, member in enumerate(self.members):
            columns = used[(offset <= used) & (used < offset + len(member))]
            if len(columns):
                yield k, columns - offset, self.slopes[:, columns]
            offset += len(member)

    def grid(self) -> tuple[int, int, int]:
        """Return the common bins' level, the index of the first, and their number."""
        level = max(bins.level for bins in self.bins)
        ends = [
            (bins.first + k) >> (level - bins.level)
            for bins in self.bins
            for k in (0, bins.excess.shape[-1] - 1)
        ]
        if self.stretch:
            window = self.stretch.window
            window = window[window[:, 0] < window[:, 1]]
            ends = [int(window.min()), int(window.max()) - 1]
        return level, min(ends), max(ends) - min(ends) + 1

    def series(self, field: str = "excess") -> Numbers:
        """Combine the members' `excess` or `scrambled` into a series for each entry.

        The shape is (entry, chain, bin).
        """
        total = np.zeros((len(self.rows), *self.shape), self.slopes.dtype)
        size, bins, placed = np.zeros(len(self.rows)), self.bins, self.placing()
        for k, used, slopes in self.by_member():
            terms = getattr(bins[k], field)[used]
            flat = terms.reshape(len(used), -1)
            size += abs(slopes) @ np.abs(flat).max(1)
            total += placed(k, (slopes @ flat).reshape(-1, *terms.shape[1:]))
        total[np.abs(total) < CANCELLED * size[:, None, None]] = 0.0
        return total

    def placing(self) -> Callable[[int, Numbers], Numbers]:
        """Return a function that maps a member's series onto the common bins.

        It takes the member's index and an array of shape (any, replica, bin).
        """
        return functools.partial(self._placed, self.grid(), self.shape[0])

    def _placed(
        self, grid: tuple[int, int, int], n_chains: int, member: int, series: Numbers
    ) -> Numbers:
        level, first, n_bins = grid
        member_bins = self.members[member].binned(self.alignment.by_label)
        series = coarsened(series, member_bins.first, level - member_bins.level)
        if self.alignment.chains:
            chains = np.zeros((len(series), n_chains, series.shape[-1]), series.dtype)
            np.add.at(
                chains.swapaxes(0, 1),
                self.alignment.chains[member],
                series.swapaxes(0, 1),
            )
            series = chains
        before = (member_bins.first >> (level - member_bins.level)) - first
        after = n_bins - before - series.shape[-1]
        if before or after:
            series = np.pad(series, [(0, 0), (0, 0), (max(before, 0), max(after, 0))])
            series = series[..., max(-before, 0) :][..., :n_bins]
        if self.stretch is None:
            return series
        index, (starts, stops) = (
            first + np.arange(n_bins),
            self.stretch.window.T[..., None],
        )
        inside = (starts <= index) & (index < stops)
        return np.asarray(series * (self.stretch.scale * inside))


class Columns:
    """A Jacobian stored by column, to extract the slopes on some blocks quickly."""

    def __init__(self, jacobian: Jacobian, basis: Sequence[Primaries]) -> None:
        self._basis, self._ends = basis, np.cumsum([0, *map(len, basis)])
        self._by_column = sparse.csc_array(jacobian)
        self._by_column.eliminate_zeros()

    def groups(self, key: Callable[[Primaries], Hashable]) -> list[list[int]]:
        """Group by `key` the indices of the blocks on which any entry depends."""
        groups: dict[Hashable, list[int]] = {}
        for k in np.flatnonzero(np.diff(self._by_column.indptr[self._ends])).tolist():
            groups.setdefault(key(self._basis[k]), []).append(k)
        return list(groups.values())

    def projection(self, places: Sequence[int]) -> Projection:
        """Project on the blocks that have these indices in the basis."""
        ranges = (np.arange(self._ends[k], self._ends[k + 1]) for k in places)
        slopes = self._by_column[:, np.concatenate(list(ranges))]
        rows = np.unique(slopes.indices).astype(np.int64)
        members = [self._basis[k] for k in places]
        return Projection(rows, slopes.tocsr()[rows], members, members[0].ensemble)


def by_samples(jacobian: Jacobian, basis: Basis) -> list[Projection]:
    """Project on each group of averages that one call took over the same samples."""
    columns = Columns(jacobian, basis)
    groups = columns.groups(lambda block: (block.ensemble, block.coverage.samples_key))
    return [columns.projection(places) for places in groups]
