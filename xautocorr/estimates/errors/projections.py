"""Project the bins of a run's averages onto the estimates that depend on them.

An *entry* is one element of an array of estimates, and its *slopes* are its derivatives
by the averages. The sum of slope × bins over the averages of a run is one series of
bins, whose error is the error that the run causes in the entry. A *projection* holds
those slopes. Its *members* are the blocks of averages (`Primaries`) that the slopes
refer to.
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

# A sum below this fraction of the magnitudes of its terms is only rounding, and is set
# to zero.
CANCELLED_RATIO = 1e-13


class Alignment(NamedTuple):
    """How the bins of a projection's members are lined up before they are added."""

    by_label: bool = False
    """Whether steps are matched by their labels, rather than by their order."""
    summed: bool = False
    """Whether the replicas of different calls are added up, step by step."""
    chains: Sequence[Integers] | None = None
    """For each member, the index of the chain of the combined series to which each of
    its replicas is added. With None, replica k goes to chain k."""


class Overlap(NamedTuple):
    """A range of steps in which a projection's members, and no others, have samples.

    Such a range is called a *stretch*; `stretches.py` has an example.
    """

    shares: Sequence[float]
    """For each member, the share of its samples that lies in this stretch."""
    window: Floats
    """The bins in which all members have samples, from which the noise of the stretch
    is estimated. The shape is (chain, 2), for the first bin and the bin after the
    last."""
    scale: float
    """The factor √(stretch's length / window's length), which scales the window's bins
    to give the error of the stretch."""


class Projection(NamedTuple):
    """The slopes of those entries that depend on some averages of one run."""

    rows: Integers
    """The entries' rows in the Jacobian of the whole array."""
    slopes: Jacobian
    """A sparse matrix of shape (entry, average of `members`)."""
    members: Sequence[Primaries]
    ensemble: Ensemble
    """The members' ensemble. If several calls have read the run, each call has its own,
    and this is the one whose name `budget` shows."""
    alignment: Alignment = Alignment()
    stretch: Overlap | None = None
    """The stretch of the run that counts, or None for all samples of the members."""

    @property
    def coverage(self) -> Coverage:
        """The first member's steps and replicas, which members from one call share."""
        return self.members[0].coverage

    @property
    def inputs(self) -> Records:
        """The error bars and statuses of the members' averages, as one table.

        With a stretch, the errors and the counts of samples are those of its share
        alone.
        """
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
        """Yield (member index, indices of its averages in use, slopes on them).

        Members on which no entry depends are skipped.
        """
        used, offset = np.unique(self.slopes.indices), 0
        for k, member in enumerate(self.members):
            columns = used[(offset <= used) & (used < offset + len(member))]
            if len(columns):
                yield k, columns - offset, self.slopes[:, columns]
            offset += len(member)

    def grid(self) -> tuple[int, int, int]:
        """Return (level, first index, count) of the bins common to all members."""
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
        magnitude, bins, to_common_bins = (
            np.zeros(len(self.rows)),
            self.bins,
            self.rebinner(),
        )
        for k, used, slopes in self.by_member():
            terms = getattr(bins[k], field)[used]
            flat = terms.reshape(len(used), -1)
            magnitude += abs(slopes) @ np.abs(flat).max(1)
            total += to_common_bins(k, (slopes @ flat).reshape(-1, *terms.shape[1:]))
        total[np.abs(total) < CANCELLED_RATIO * magnitude[:, None, None]] = 0.0
        return total

    def rebinner(self) -> Callable[[int, Numbers], Numbers]:
        """Return a function that maps a member's series onto the common bins.

        It takes the member's index and an array of shape (any, replica, bin).
        """
        return functools.partial(self._to_common_bins, self.grid(), self.shape[0])

    def _to_common_bins(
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
        n_before = (member_bins.first >> (level - member_bins.level)) - first
        n_after = n_bins - n_before - series.shape[-1]
        if n_before or n_after:
            series = np.pad(
                series, [(0, 0), (0, 0), (max(n_before, 0), max(n_after, 0))]
            )
            series = series[..., max(-n_before, 0) :][..., :n_bins]
        if self.stretch is None:
            return series
        index, (starts, stops) = (
            first + np.arange(n_bins),
            self.stretch.window.T[..., None],
        )
        is_in_window = (starts <= index) & (index < stops)
        return np.asarray(series * (self.stretch.scale * is_in_window))


class Columns:
    """A Jacobian stored by column, to extract the slopes on some blocks quickly."""

    def __init__(self, jacobian: Jacobian, basis: Sequence[Primaries]) -> None:
        self._basis, self._ends = basis, np.cumsum([0, *map(len, basis)])
        self._by_column = sparse.csc_array(jacobian)
        self._by_column.eliminate_zeros()

    def groups(self, key: Callable[[Primaries], Hashable]) -> list[list[int]]:
        """Return the indices of the blocks in use, in groups of equal `key(block)`."""
        groups: dict[Hashable, list[int]] = {}
        for k in np.flatnonzero(np.diff(self._by_column.indptr[self._ends])).tolist():
            groups.setdefault(key(self._basis[k]), []).append(k)
        return list(groups.values())

    def projection(self, block_indices: Sequence[int]) -> Projection:
        """Project on the blocks that have these indices in the basis."""
        ranges = (np.arange(self._ends[k], self._ends[k + 1]) for k in block_indices)
        slopes = self._by_column[:, np.concatenate(list(ranges))]
        rows = np.unique(slopes.indices).astype(np.int64)
        members = [self._basis[k] for k in block_indices]
        return Projection(rows, slopes.tocsr()[rows], members, members[0].ensemble)


def by_samples(jacobian: Jacobian, basis: Basis) -> list[Projection]:
    """Project on each group of averages that one call took over the same samples."""
    columns = Columns(jacobian, basis)
    groups = columns.groups(lambda block: (block.ensemble, block.coverage.samples_key))
    return [columns.projection(block_indices) for block_indices in groups]
