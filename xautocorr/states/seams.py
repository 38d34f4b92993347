"""Check the step labels and the spacing of states that are to be joined.

A *seam* is the place where one piece of a chain ends and the next begins. The labels on
either side show whether the pieces overlap, leave a hole, or follow each other.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from xautocorr.inputs.chain_labels import Meta, StepLabel
from xautocorr.inputs.spacing import distance
from xautocorr.inputs.units import same_units
from xautocorr.inputs.warning import warn

_SPACING, _UNITS = "sample_spacing", "sample_spacing_units"
# Rounded labels put the spacing of n samples off by up to 1/(n − 1) of itself. For very
# few samples that would hide a factor of two, so no more than this share is allowed.
_MAX_ROUNDING = 0.3
# Labels that went through single precision agree to this share.
_SINGLE = 1e-6
IF_ONLY_LABELS = "If only the labels are off, drop the coordinate of the steps"


class Span(NamedTuple):
    """The labels and the number of the kept samples in one piece of a chain."""

    meta: Meta
    length: int

    @property
    def spacing(self) -> float | None:
        return self.meta.attrs.get(_SPACING)

    @property
    def is_uneven(self) -> bool:
        labelled = self.meta.step_labels[0] is not None
        return labelled and self.length > 1 and self.spacing is None

    @property
    def is_unbroken(self) -> bool:
        """Whether the labels at its ends are as far apart as the spacing says."""
        if not self.spacing:
            return self.length == 1
        n_steps = distance(*self.meta.step_labels) / self.spacing
        return abs(n_steps - (self.length - 1)) < 0.5

    def __str__(self) -> str:
        return f"{self.spacing} {self.meta.attrs.get(_UNITS, '')}".strip()


def common_spacing(meta: Meta, spans: Sequence[Span]) -> Meta:
    """Return `meta` with the spacing of the longest span, or none if any is uneven."""
    known = [span for span in spans if span.spacing is not None]
    if not known or any(span.is_uneven for span in spans):
        return _without_spacing(meta)
    spacing_attrs = {
        name: value
        for span in sorted(known, key=lambda span: span.length)
        for name, value in span.meta.attrs.items()
        if name in (_SPACING, _UNITS)
    }
    return replace(meta, attrs={**meta.attrs, **spacing_attrs})


def require_one_spacing(subject: object, earlier: Span, later: Span) -> None:
    if not _same_spacing(earlier, later):
        raise ValueError(
            f"the spacing of {subject} changes from {earlier} to {later}, so these are "
            f"not the steps of one chain; take them at one spacing. {IF_ONLY_LABELS}"
        )


def same_label(ours: StepLabel, theirs: StepLabel, spacing: float | None) -> bool:
    """Return whether two step labels agree. An unknown label agrees with any."""
    if ours is None or theirs is None:
        return True
    size = 0 if isinstance(ours, str | int) else abs(ours)
    slack = abs(spacing) / 2 if spacing else _SINGLE * size
    return abs(distance(ours, theirs)) <= slack


def joined(subject: object, meta: Meta, earlier: Span, later: Span) -> Meta:
    """Return `meta` for two consecutive pieces, or raise if they do not join up."""
    if not earlier.length or not later.length:
        warn_if_unspent(subject, earlier)
        only = earlier if earlier.length else later
        meta = common_spacing(meta, [only])
        return replace(meta, step_labels=only.meta.step_labels)
    require_one_spacing(subject, earlier, later)
    require_forwards(subject, earlier, later)
    meta = common_spacing(meta, [earlier, later])
    first, last = earlier.meta.step_labels[0], later.meta.step_labels[1]
    _require_no_hole(subject, earlier, later)
    follows = not later.meta.skipped and earlier.is_unbroken
    if follows and later.is_unbroken and isinstance(earlier.spacing, float):
        # Over the whole range, the rounding of the labels matters least.
        whole = distance(first, last) / (earlier.length + later.length - 1)
        meta = replace(meta, attrs={**meta.attrs, _SPACING: whole})
    return replace(meta, step_labels=(first, last))


def warn_if_unspent(subject: object, earlier: Span) -> None:
    """Warn if `discard` left nothing of a piece, since it skips none of the next."""
    if earlier.meta.skipped and not earlier.length:
        warn(
            f"discard={earlier.meta.skipped} left nothing of {subject}, and does not "
            "apply to the samples that follow, though n_discarded counts it in full. "
            "Take the first state once the chain is longer, or use resume="
        )


def side_by_side(subject: object, meta: Meta, runs: Sequence[Span]) -> Meta:
    """Return `meta` for independent runs, whose steps and burn-in may differ."""
    known = [run for run in runs if run.spacing is not None]
    meta = common_spacing(meta, runs)
    if odd := [run for run in known if not _same_spacing(known[0], run)]:
        warn(
            f"the runs of {subject} have the spacings {known[0]} and {odd[0]}, so "
            "their times are in different units, and the result has no sample_spacing. "
            "Take them at one spacing before you pool them"
        )
        meta = _without_spacing(meta)
    longest = max(run.length for run in runs)
    firsts = {run.meta.step_labels[0] for run in runs}
    lasts = {run.meta.step_labels[1] for run in runs if run.length == longest}
    first = firsts.pop() if len(firsts) == 1 else None
    last = lasts.pop() if len(lasts) == 1 and first is not None else None
    mixed = len({run.meta.skipped for run in runs}) > 1
    automatic = not mixed and any(run.meta.discard == "auto" for run in runs)
    return replace(
        meta,
        step_labels=(first, last),
        discard="auto" if automatic else meta.discard,
        mixed_discard=meta.mixed_discard or mixed,
    )


def require_forwards(subject: object, earlier: Span, later: Span) -> None:
    """Refuse a later piece whose labels go back, since it may repeat samples."""
    ahead = _steps_ahead(earlier, later)
    if ahead < 0.5 if _is_even(earlier, later) else ahead <= 0:
        raise ValueError(
            f"the pieces of {subject} overlap: {_seam(earlier, later)}. Slice off the "
            "repeated samples, or use resume=. If each piece counts its steps from the "
            "start, drop the coordinate of the steps"
        )


def _require_no_hole(subject: object, earlier: Span, later: Span) -> None:
    """Raise unless the later piece follows at once, or after its discarded samples."""
    if None in (earlier.meta.step_labels[1], later.meta.step_labels[0]):
        return
    ahead = _steps_ahead(earlier, later)
    follows = abs(ahead - 1) < 0.5 or abs(ahead - later.meta.skipped - 1) < 0.5
    if math.isnan(ahead):
        fault, cure = "differ in the type of their steps", "Label both alike"
    elif _is_even(earlier, later) and not follows:
        fault, cure = "leave a hole", "Mark the missing samples as NaN with reindex"
    else:
        return
    raise ValueError(
        f"the pieces of {subject} {fault}: {_seam(earlier, later)}. {cure}. "
        f"{IF_ONLY_LABELS}"
    )


def _is_even(earlier: Span, later: Span) -> bool:
    """Return whether the pieces have a spacing. If not, labels give only an order."""
    spacing = earlier.spacing or later.spacing
    return bool(spacing) and not (earlier.is_uneven or later.is_uneven)


def _steps_ahead(earlier: Span, later: Span) -> float:
    """Return the steps between the two labels at the seam, or NaN if unknown."""
    origin, end = earlier.meta.step_labels
    step = earlier.spacing or later.spacing or (-1 if distance(origin, end) < 0 else 1)
    return distance(end, later.meta.step_labels[0]) / step


def _seam(earlier: Span, later: Span) -> str:
    end, begin = earlier.meta.step_labels[1], later.meta.step_labels[0]
    return f"the earlier ends at the step labelled {end}, the later begins at {begin}"


def _same_spacing(a: Span, b: Span) -> bool:
    if a.spacing is None or b.spacing is None:
        return True
    rounding = min(1 / max(min(a.length, b.length) - 1, 1), _MAX_ROUNDING) + _SINGLE
    if isinstance(a.spacing, int) and isinstance(b.spacing, int):
        rounding = 0
    units = (span.meta.attrs.get(_UNITS) for span in (a, b))
    return same_units(*units) and math.isclose(a.spacing, b.spacing, rel_tol=rounding)


def _without_spacing(meta: Meta) -> Meta:
    attrs = {k: v for k, v in meta.attrs.items() if k not in (_SPACING, _UNITS)}
    return replace(meta, attrs=attrs)
