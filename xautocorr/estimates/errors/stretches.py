"""Cut a run where any of the averages in use begins or ends.

Take the sum of one average over the steps 0 to 600 and one over 400 to 1000. Its series
of bins is not stationary as a whole, but it is within each of the *stretches* 0–400,
400–600 and 600–1000. Each stretch counts as independent of the others.

The noise of a stretch is measured in a *window*, and scaled to the stretch's length.
The window is all bins in which the averages of that stretch have samples together:
0–600 for the first stretch above. `projections.py` defines projections and members.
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

# Averages count as independent if their overlap is both shorter than this many bins and
# below `_MIN_OVERLAP_SHARE`, since so short a window cannot measure the noise.
_MIN_OVERLAP_BINS = 50
# The overlap is measured as a share of the longest average's length. Averages that
# overlap by a share s have a correlation of at most √s, which is 0.32 here. Ignoring it
# changes the error bar of their sum or difference by about a sixth at worst.
_MIN_OVERLAP_SHARE = 0.1


def _aligned(part: Projection, run_alignment: Alignment) -> Projection:
    """Line up a projection's members, following their run's alignment where needed.

    Replicas are paired by their labels, or without labels by their order. If they
    cannot be paired, all replicas of each member are added up step by step into one
    chain.
    """
    coverages = [member.coverage for member in part.members]
    has_same_steps = all(x.has_steps_of(part.coverage) for x in coverages)
    alignment = run_alignment._replace(
        by_label=run_alignment.by_label and not has_same_steps, chains=None
    )
    if len({(m.ensemble, m.coverage.layout_key) for m in part.members}) == 1:
        return part._replace(alignment=alignment)
    chains, has_labels = replica_numbers(coverages)
    if not has_labels:
        chains = [np.arange(x.n_replicas) for x in coverages]
    if run_alignment.summed or not (has_labels or len({*map(len, chains)}) == 1):
        chains = [0 * chain_indices for chain_indices in chains]
    return part._replace(alignment=alignment._replace(chains=chains))


def stretches(
    part: Projection, alignment: Alignment, for_covariance: bool
) -> Iterator[Projection]:
    """Split the projection of one run into projections with stationary series.

    Each entry is cut only where the averages on which it depends begin or end. With
    `for_covariance`, all entries are cut at the same steps, as their covariance
    requires.
    """
    columns = Columns(part.slopes, part.members)
    sample_groups = columns.groups(lambda member: member.coverage.samples_key)
    if len(sample_groups) == 1 or for_covariance:
        yield from _cut_at_ends(_aligned(part, alignment))
        return
    uses_group = np.zeros((len(part.rows), len(sample_groups)), bool)
    for k, member_indices in enumerate(sample_groups):
        uses_group[columns.projection(member_indices).rows, k] = True
    patterns, pattern_of_entry = np.unique(uses_group, axis=0, return_inverse=True)
    for k, pattern in enumerate(patterns):
        member_indices = [
            member_index
            for group in np.flatnonzero(pattern)
            for member_index in sample_groups[group]
        ]
        same_pattern = _with_members(part.take(pattern_of_entry == k), member_indices)
        yield from _cut_at_ends(_aligned(same_pattern, alignment))


def _with_members(part: Projection, member_indices: Sequence[int]) -> Projection:
    """Keep only these members, and the entries that depend on them."""
    narrowed = Columns(part.slopes, part.members).projection(member_indices)
    return narrowed._replace(rows=part.rows[narrowed.rows], ensemble=part.ensemble)


def _cut_at_ends(part: Projection) -> Iterator[Projection]:
    """Yield a projection for each stretch in which the same members have samples."""
    extents = _extents(part)
    lengths = np.zeros(1) if extents is None else np.diff(extents).sum((1, 2))
    # Do not cut if the members' ranges are unknown or all equal. Nor if a member has no
    # samples: it would lie in no stretch, so the entries would not inherit its flags.
    if extents is None or (extents == extents[0]).all() or not lengths.all():
        yield part
        return
    for is_present, length in _stretch_lengths(extents):
        member_indices = np.flatnonzero(is_present)
        present_part = _aligned(
            _with_members(part, member_indices.tolist()), part.alignment
        )
        if not len(present_part.rows):
            continue
        shares = (
            _effective_length(length, _timescale(present_part, part.alignment))
            / lengths[member_indices]
        )
        if (stretch := _overlap(present_part, shares)) is not None:
            yield present_part._replace(stretch=stretch)
            continue
        for group in Columns(present_part.slopes, present_part.members).groups(
            lambda member: member.coverage.samples_key
        ):
            group_part = _aligned(_with_members(present_part, group), part.alignment)
            yield group_part._replace(stretch=_overlap(group_part, shares[group]))


def _extents(part: Projection) -> Floats | None:
    """Return where each member begins and ends, in steps or in their labels.

    The shape is (member, chain, 2). The result is None if a member has no extents.
    """
    (by_label, _, chains), n_chains = part.alignment, part.shape[0]
    coverages = [member.coverage for member in part.members]
    # Labels are rounded to a quarter of the finest spacing, so that floating-point
    # errors do not make two equal ends differ.
    label_resolution = min(
        (coverage.clock.spacing / 4 for coverage in coverages if coverage.clock),
        default=1.0,
    )
    extents = np.tile([np.inf, -np.inf], (len(coverages), n_chains, 1))
    for k, coverage in enumerate(coverages):
        if coverage.extents is None:
            return None
        has_samples = coverage.extents[:, 0] < coverage.extents[:, 1]
        ends = coverage.extents[has_samples]
        if by_label and coverage.clock:
            ends = label_resolution * np.round(
                coverage.clock.label(ends) / label_resolution
            )
        chain_index = chains[k][has_samples] if chains else np.flatnonzero(has_samples)
        np.minimum.at(extents[k, :, 0], chain_index, ends[:, 0])
        np.maximum.at(extents[k, :, 1], chain_index, ends[:, 1])
    return np.where(np.isfinite(extents), extents, 0.0)


def _stretch_lengths(extents: Floats) -> Iterator[tuple[Booleans, Numbers]]:
    """Yield each stretch, as a mask of its members and its length in each chain."""
    n_members, n_chains, _ = extents.shape
    edges = np.sort(np.hstack(list(extents)), axis=1)
    starts, stops = edges[:, :-1], edges[:, 1:]
    chains, pieces = np.nonzero(starts < stops)
    starts, stops = starts[chains, pieces], stops[chains, pieces]
    is_present = (extents[:, chains, 0] <= starts) & (stops <= extents[:, chains, 1])
    member_sets, set_of_piece = np.unique(is_present.T, axis=0, return_inverse=True)
    for k, members in enumerate(member_sets.reshape(-1, n_members)):
        if members.any():
            yield (
                members,
                np.bincount(chains, (stops - starts) * (set_of_piece == k), n_chains),
            )


def _timescale(part: Projection, alignment: Alignment) -> float:
    """Return the timescale of an AR(1) chain with the averages' smallest `tau_int`.

    That is about (τ − 1/τ)/2 steps. It is converted to the unit of the labels if those
    align the run.
    """
    timescales = []
    for k, used, _ in part.by_member():
        member = part.members[k]
        tau_int = np.fmax(member.table["tau_int"][used], 1).min()
        clock = member.coverage.clock if alignment.by_label else None
        timescales.append((tau_int - 1 / tau_int) / 2 * (clock.spacing if clock else 1))
    return float(min(timescales))


@np.errstate(divide="ignore")
def _effective_length(lengths: Numbers, timescale: float) -> float:
    """Return Σ [L − T (1 − exp(−L/T))] over the lengths L, for the timescale T.

    The variance of a sum over L steps with the correlation exp(−lag/T) is proportional
    to the term in brackets, which tends to L only for L ≫ T.
    """
    lengths = lengths[lengths > 0]
    return float((lengths + timescale * np.expm1(-lengths / timescale)).sum())


def _overlap(part: Projection, shares: Floats) -> Overlap | None:
    """Return a stretch with its window, or None if the window has too few bins.

    `shares` is the fraction of each member's samples that lies in the stretch.
    """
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
    if n_bins < min(_MIN_OVERLAP_BINS, _MIN_OVERLAP_SHARE * lengths.max()):
        return None
    return Overlap(shares.tolist(), window, (shares[0] * lengths[0] / n_bins) ** 0.5)
