"""Cut a run where any of the averages in use begins or ends.

The sum of two different slices of a run is not stationary, but it is between the ends
of the slices. Each such *stretch* counts as independent of the others. Its noise is
measured in a *window*: all bins in which its averages have samples together. The window
may be far longer than the stretch.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.estimates.algebra.origins import replica_numbers
from xautocorr.estimates.errors.projections import (
    Alignment,
    Columns,
    Overlap,
    Projection,
)
from xautocorr.log_binning.bin_sums import Numbers

# Averages count as independent if they overlap in fewer than `_FEWEST_BINS` bins, and
# in less than the share `_LEAST_OVERLAP` of the longest. Their correlation is at most
# the square root of that share, so an error bar is off by a sixth at worst.
_FEWEST_BINS, _LEAST_OVERLAP = 50, 0.1


def _aligned(part: Projection, run_alignment: Alignment) -> Projection:
    """Line up a projection's members, following their run's alignment where needed.

    Replicas are paired by their labels, or else in their order. If they cannot be, each
    member's replicas are added up step by step.
    """
    coverages = [member.coverage for member in part.members]
    same_steps = all(x.has_steps_of(part.coverage) for x in coverages)
    alignment = run_alignment._replace(
        by_label=run_alignment.by_label and not same_steps, chains=None
    )
    if len({(m.ensemble, m.coverage.layout_key) for m in part.members}) == 1:
        return part._replace(alignment=alignment)
    chains, have_labels = replica_numbers(coverages)
    if not have_labels:
        chains = [np.arange(x.n_replicas) for x in coverages]
    if run_alignment.summed or not (have_labels or len({*map(len, chains)}) == 1):
        chains = [0 * numbers for numbers in chains]
    return part._replace(alignment=alignment._replace(chains=chains))


def stretches(
    part: Projection, alignment: Alignment, together: bool
) -> Iterator[Projection]:
    """Split the projection of one run into projections with stationary series.

    An entry is cut only at the ends of its own averages, unless the entries are to be
    taken `together`, for their covariance.
    """
    columns = Columns(part.slopes, part.members)
    sample_groups = columns.groups(lambda member: member.coverage.samples_key)
    if len(sample_groups) == 1 or together:
        yield from _cut(_aligned(part, alignment))
        return
    uses = np.zeros((len(part.rows), len(sample_groups)), bool)
    for k, places in enumerate(sample_groups):
        uses[columns.projection(places).rows, k] = True
    patterns, inverse = np.unique(uses, axis=0, return_inverse=True)
    for k, pattern in enumerate(patterns):
        places = [
            place for group in np.flatnonzero(pattern) for place in sample_groups[group]
        ]
        same_pattern = _narrowed(part.take(inverse == k), places)
        yield from _cut(_aligned(same_pattern, alignment))


def _narrowed(part: Projection, places: Sequence[int]) -> Projection:
    """Keep only these members, and the entries that depend on them."""
    narrowed = Columns(part.slopes, part.members).projection(places)
    return narrowed._replace(rows=part.rows[narrowed.rows], ensemble=part.ensemble)


def _cut(part: Projection) -> Iterator[Projection]:
    """Yield a projection for each stretch in which the same members have samples."""
    extents = _extents(part)
    lengths = np.zeros(1) if extents is None else np.diff(extents).sum((1, 2))
    # An average without samples lies in no stretch, but must pass on its flag.
    if extents is None or (extents == extents[0]).all() or not lengths.all():
        yield part
        return
    for present, length in _where_members_change(extents):
        places = np.flatnonzero(present)
        present_part = _aligned(_narrowed(part, places.tolist()), part.alignment)
        if not len(present_part.rows):
            continue
        shares = (
            _effective_length(length, _timescale(present_part, part.alignment))
            / lengths[places]
        )
        if (stretch := _stretch(present_part, shares)) is not None:
            yield present_part._replace(stretch=stretch)
            continue
        for group in Columns(present_part.slopes, present_part.members).groups(
            lambda member: member.coverage.samples_key
        ):
            group_part = _aligned(_narrowed(present_part, group), part.alignment)
            yield group_part._replace(stretch=_stretch(group_part, shares[group]))


def _extents(part: Projection) -> Floats | None:
    """Return where each member begins and ends, in steps or in their labels.

    The shape is (member, chain, 2). The result is None if a member has no extents.
    """
    (by_label, _, chains), n_chains = part.alignment, part.shape[0]
    coverages = [member.coverage for member in part.members]
    # Labels that differ by their rounding alone must come out equal.
    unit = min(
        (coverage.clock.spacing / 4 for coverage in coverages if coverage.clock),
        default=1.0,
    )
    extents = np.tile([np.inf, -np.inf], (len(coverages), n_chains, 1))
    for k, coverage in enumerate(coverages):
        if coverage.extents is None:
            return None
        filled = coverage.extents[:, 0] < coverage.extents[:, 1]
        ends = coverage.extents[filled]
        if by_label and coverage.clock:
            ends = unit * np.round(coverage.clock.label(ends) / unit)
        chain_index = chains[k][filled] if chains else np.flatnonzero(filled)
        np.minimum.at(extents[k, :, 0], chain_index, ends[:, 0])
        np.maximum.at(extents[k, :, 1], chain_index, ends[:, 1])
    return np.where(np.isfinite(extents), extents, 0.0)


def _where_members_change(extents: Floats) -> Iterator[tuple[Booleans, Numbers]]:
    """Yield each set of members that occurs together, and its length in each chain."""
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
    """Return the decay time of an AR(1) chain with the averages' least `tau_int`."""
    timescales = []
    for k, used, _ in part.by_member():
        member = part.members[k]
        tau_int = np.fmax(member.table["tau_int"][used], 1).min()
        clock = member.coverage.clock if alignment.by_label else None
        timescales.append((tau_int - 1 / tau_int) / 2 * (clock.spacing if clock else 1))
    return float(min(timescales))


@np.errstate(divide="ignore")
def _effective_length(lengths: Numbers, timescale: float) -> float:
    """Add up lengths L, each less T (1 − exp(−L/T)) for the timescale T.

    A sum over L correlated steps has that much less variance than its length suggests.
    """
    lengths = lengths[lengths > 0]
    return float((lengths + timescale * np.expm1(-lengths / timescale)).sum())


def _stretch(part: Projection, shares: Floats) -> Overlap | None:
    """Find the bins in which all members have samples, or None if those are too few."""
    extents = _extents(part)
    assert extents is not None
    extents = extents / 2.0 ** part.grid()[0]
    starts, stops = extents[..., 0].max(0), extents[..., 1].min(0)
    lengths = np.diff(extents).sum((1, 2))
    if (extents == extents[0]).all():
        window = np.stack([np.floor(starts), np.ceil(stops)], axis=1)
        return Overlap(shares.tolist(), window, shares[0] ** 0.5)
    window = np.stack([np.ceil(starts), np.floor(stops)], axis=1)
    n_bins = np.diff(window).clip(0).sum()
    if n_bins < min(_FEWEST_BINS, _LEAST_OVERLAP * lengths.max()):
        return None
    return Overlap(shares.tolist(), window, (shares[0] * lengths[0] / n_bins) ** 0.5)
