"""Cut a run where any of the averages in use begins or ends.

The sum of two slices is no stationary series, but between their ends it is. Each such
stretch counts as independent of the others. Its noise is measured wherever its averages
all have samples, which may be far longer than the stretch itself.
"""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.estimates.algebra.origins import Coverage
from xautocorr.estimates.errors.projections import (
    Alignment,
    Columns,
    Projection,
    Stretch,
)
from xautocorr.log_binning.bin_sums import Numbers

# Averages that overlap in fewer bins than this, and in less than this share of the
# longest, count as independent. That changes an error bar by 15% at the very most.
_FEWEST_BINS, _LEAST_OVERLAP = 50, 0.1


def aligned(part: Projection, by_label: bool, summed: bool) -> Projection:
    """Lay the members on each other by their labels, as far as that is needed.

    Replicas are paired by their labels, or else in their order. If they cannot be, or
    are to be `summed`, each member's replicas are added up step by step.
    """
    each = [member.coverage for member in part.members]
    by_label = by_label and not all(own.has_steps_of(each[0]) for own in each)
    if len({(m.ensemble, m.coverage.shape) for m in part.members}) == 1:
        return part._replace(alignment=Alignment(by_label))
    chains = None if summed else chain_numbers(each)
    chains = chains or [np.zeros(own.n_replicas, np.int64) for own in each]
    return part._replace(alignment=Alignment(by_label, chains))


def chain_numbers(each: Sequence[Coverage]) -> list[Integers] | None:
    """Number the replicas so that equal ones get equal numbers, if that can be told."""
    dims = sorted({dim for own in each for dim in own.pooled})
    labelled = [labels for own in each if (labels := own.replicas_along(dims))]
    if len(labelled) == len(each):
        numbers: dict[Hashable, int] = {}
        return [
            np.array([numbers.setdefault(label, len(numbers)) for label in labels])
            for labels in labelled
        ]
    if len({own.n_replicas for own in each}) == 1:
        return [np.arange(own.n_replicas) for own in each]
    return None


def stretches(
    part: Projection, by_label: bool, summed: bool, together: bool
) -> Iterator[Projection]:
    """Split up what one run does to the entries, into stationary series.

    An entry is cut only at the ends of its own averages, unless the entries are to be
    taken `together`, for their covariance.
    """
    kinds = Columns(part.slopes, part.members).groups(lambda m: m.coverage.samples)
    if len(kinds) == 1 or together:
        yield from _cut(aligned(part, by_label, summed), summed)
        return
    columns = Columns(part.slopes, part.members)
    uses = np.zeros((len(part.rows), len(kinds)), bool)
    for k, places in enumerate(kinds):
        uses[columns.projection(places).rows, k] = True
    patterns, inverse = np.unique(uses, axis=0, return_inverse=True)
    for k, pattern in enumerate(patterns):
        places = [place for kind in np.flatnonzero(pattern) for place in kinds[kind]]
        alike = _narrowed(part.some(inverse == k), places)
        yield from _cut(aligned(alike, by_label, summed), summed)


def _narrowed(part: Projection, places: Sequence[int]) -> Projection:
    """Keep only these members, and the entries that depend on them."""
    kept = Columns(part.slopes, part.members).projection(places)
    return kept._replace(rows=part.rows[kept.rows], ensemble=part.ensemble)


def _cut(part: Projection, summed: bool) -> Iterator[Projection]:
    extents = _extents(part)
    if extents is None or (extents == extents[0]).all():
        yield part
        return
    lengths = np.diff(extents).sum((1, 2))
    for present, length in _where_members_change(extents):
        places = np.flatnonzero(present)
        some = aligned(
            _narrowed(part, places.tolist()), part.alignment.by_label, summed
        )
        if not len(some.rows):
            continue
        shares = _settled(length, _timescale(some, part.alignment)) / lengths[places]
        if (stretch := _stretch(some, shares)) is not None:
            yield some._replace(stretch=stretch)
            continue
        for kind in Columns(some.slopes, some.members).groups(
            lambda member: member.coverage.samples
        ):
            alone = aligned(_narrowed(some, kind), False, summed)
            yield alone._replace(stretch=_stretch(alone, shares[kind]))


def _extents(part: Projection) -> Floats | None:
    """(member, chain, 2) Where each begins and ends, in the unit of the bins."""
    (by_label, chains), n_chains = part.alignment, part.shape[0]
    each = [member.coverage for member in part.members]
    # Labels that differ by their rounding alone must come out equal.
    unit = min((own.clock.spacing / 4 for own in each if own.clock), default=1.0)
    extents = np.tile([np.inf, -np.inf], (len(each), n_chains, 1))
    for k, own in enumerate(each):
        if own.extents is None:
            return None
        filled = own.extents[:, 0] < own.extents[:, 1]
        ends = own.extents[filled]
        if by_label and own.clock:
            ends = unit * np.round(own.clock.label(ends) / unit)
        at = chains[k][filled] if chains else np.flatnonzero(filled)
        np.minimum.at(extents[k, :, 0], at, ends[:, 0])
        np.maximum.at(extents[k, :, 1], at, ends[:, 1])
    return np.where(np.isfinite(extents), extents, 0.0)


def _where_members_change(extents: Floats) -> Iterator[tuple[Booleans, Numbers]]:
    """Each set of members that is present somewhere, and for how long in each chain."""
    n_members, n_chains, _ = extents.shape
    edges = np.sort(np.hstack(list(extents)), axis=1)
    starts, stops = edges[:, :-1], edges[:, 1:]
    chains, pieces = np.nonzero(starts < stops)
    starts, stops = starts[chains, pieces], stops[chains, pieces]
    present = (extents[:, chains, 0] <= starts) & (stops <= extents[:, chains, 1])
    sets, inverse = np.unique(present.T, axis=0, return_inverse=True)
    for k, members in enumerate(sets.reshape(-1, n_members)):
        if members.any():
            yield (
                members,
                np.bincount(chains, (stops - starts) * (inverse == k), n_chains),
            )


def _timescale(part: Projection, alignment: Alignment) -> float:
    """That of a single decay with the least `tau_int` of the averages in use."""
    timescales = []
    for k, used, _ in part.by_member():
        member = part.members[k]
        tau_int = np.fmax(member.table["tau_int"][used], 1).min()
        clock = member.coverage.clock if alignment.by_label else None
        timescales.append((tau_int - 1 / tau_int) / 2 * (clock.spacing if clock else 1))
    return float(min(timescales))


@np.errstate(divide="ignore")
def _settled(lengths: Numbers, timescale: float) -> float:
    """Add up lengths, less the variance that a sum over so few steps falls short by."""
    lengths = lengths[lengths > 0]
    return float((lengths + timescale * np.expm1(-lengths / timescale)).sum())


def _stretch(part: Projection, shares: Floats) -> Stretch | None:
    """Find the bins in which all members have samples, or None if those are too few."""
    extents = _extents(part)
    assert extents is not None
    extents = extents / 2.0 ** part.grid()[0]
    starts, stops = extents[..., 0].max(0), extents[..., 1].min(0)
    lengths = np.diff(extents).sum((1, 2))
    if (extents == extents[0]).all():
        window = np.stack([np.floor(starts), np.ceil(stops)], axis=1)
        return Stretch(shares.tolist(), window, shares[0] ** 0.5)
    window = np.stack([np.ceil(starts), np.floor(stops)], axis=1)
    n_bins = np.diff(window).clip(0).sum()
    if n_bins < min(_FEWEST_BINS, _LEAST_OVERLAP * lengths.max()):
        return None
    return Stretch(shares.tolist(), window, (shares[0] * lengths[0] / n_bins) ** 0.5)
