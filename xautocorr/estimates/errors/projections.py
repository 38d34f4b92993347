"""What each ensemble does to some estimates: a series over its bins, and its fit."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xautocorr.checks.evidence import Check, decide
from xautocorr.checks.records import Records, Request, as_records
from xautocorr.checks.series import bins_as_samples
from xautocorr.compiling.compiled import Integers
from xautocorr.estimates.algebra.expansion import Basis, Jacobian
from xautocorr.estimates.algebra.primaries import Ensemble, Primaries
from xautocorr.log_binning.bin_sums import Numbers, coarsened
from xautocorr.log_binning.samples import n_parts

# A bin that adds less than this share of its terms adds nothing but their rounding.
_CANCELLED = 1e-13


class Projection(NamedTuple):
    """The slopes of those entries that depend on one ensemble."""

    rows: Integers
    """The entries."""
    slopes: Jacobian
    """(entry, average of `members`)"""
    members: Sequence[Primaries]

    @property
    def ensemble(self) -> Ensemble:
        return self.members[0].ensemble

    @property
    def inputs(self) -> Records:
        """The table of the averages."""
        return np.concatenate([member.table for member in self.members])

    def some(self, index: slice | Numbers) -> "Projection":
        return Projection(self.rows[index], self.slopes[index], self.members)

    def by_member(self) -> Iterator[tuple[Primaries, Integers, Jacobian]]:
        """Each that is in use, the averages of it that are, and the slopes on those."""
        used, at = np.unique(self.slopes.indices), 0
        for member in self.members:
            own = used[(at <= used) & (used < at + len(member))]
            if len(own):
                yield member, own - at, self.slopes[:, own]
            at += len(member)

    def bins(self) -> tuple[int, int, int]:
        """Their level, the index of the first, and their number in each replica."""
        level = max(member.level for member in self.members)
        ends = [
            (member.first + k) >> (level - member.level)
            for member in self.members
            for k in (0, member.excess.shape[-1] - 1)
        ]
        return level, min(ends), max(ends) - min(ends) + 1

    def series(self, field: str = "excess") -> Numbers:
        """(entry, replica, bin) The entries' own `excess`, or their `scrambled`."""
        level, first, n_bins = self.bins()
        shape = len(self.rows), self.members[0].excess.shape[1], n_bins
        total, size = np.zeros(shape, self.slopes.dtype), np.zeros(len(self.rows))
        for member, used, slopes in self.by_member():
            bins = getattr(member, field)[used].reshape(len(used), -1)
            size += abs(slopes) @ np.abs(bins).max(1)
            own = (slopes @ bins).reshape(*shape[:2], -1)
            own = coarsened(own, member.first, level - member.level)
            at = (member.first >> (level - member.level)) - first
            total[..., at : at + own.shape[-1]] += own
        total[np.abs(total) < _CANCELLED * size[:, None, None]] = 0.0
        return total


def projections(jacobian: Jacobian, basis: Basis) -> Iterator[Projection]:
    """One for each ensemble that any entry depends on."""
    ends = np.cumsum([0, *map(len, basis)])
    by_column = sparse.csc_array(jacobian)
    by_column.eliminate_zeros()
    members: dict[Ensemble, list[int]] = {}
    for k in np.flatnonzero(np.diff(by_column.indptr[ends])).tolist():
        members.setdefault(basis[k].ensemble, []).append(k)
    for own in members.values():
        columns = np.concatenate([np.arange(ends[k], ends[k + 1]) for k in own])
        slopes = by_column[:, columns]
        rows = np.unique(slopes.indices).astype(np.int64)
        yield Projection(rows, slopes.tocsr()[rows], [basis[k] for k in own])


@np.errstate(all="ignore")
def summary_of_bins(series: Numbers) -> Records:
    """The `summary` of series (series, replica, bin), as if the bins were samples.

    They were chosen for being slow, so their slowness is no evidence of a transient.
    """
    request = request_for(series)
    evidence = request.examine(bins_as_samples(series)).with_checks(transient=Check())
    return as_records(decide(evidence), request.dtype())


def request_for(series: Numbers) -> Request:
    """The request for a summary of series (series, replica, bin)."""
    _, n_replicas, length = series.shape
    return Request().for_chains(length, n_replicas, n_parts(series.dtype))
