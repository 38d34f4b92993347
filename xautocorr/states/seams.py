"""Check the step labels and the spacing of states that are to be joined.

A *seam* is the place where one piece of a chain ends and the next begins. The labels on
either side show whether the pieces overlap, leave a hole, or follow each other.

Step labels are the values of the coordinate along the steps, and the spacing is the
difference between consecutive labels. `subject` names the variable in messages.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from xautocorr.inputs.chain_labels import Meta, StepLabel
from xautocorr.inputs.spacing import distance
from xautocorr.inputs.units import same_units
from xautocorr.inputs.warning import warn

_SPACING_ATTR, _UNITS_ATTR = "sample_spacing", "sample_spacing_units"
# The spacing is (last label − first label) / (n − 1), so rounded labels can give it a
# relative error of up to 1/(n − 1). Two spacings may differ by that much, but never by
# more than this share. Otherwise very short pieces could hide a factor of two.
_MAX_SPACING_TOLERANCE = 0.3
# This is the relative tolerance for labels that were stored in single precision.
_FLOAT32_TOLERANCE = 1e-6
IF_ONLY_LABELS = "If only the labels are off, drop the coordinate of the steps"


class Span(NamedTuple):
    """The labels and the number of the kept samples in one piece of a chain."""

    meta: Meta
    length: int

    @property
    def spacing(self) -> float | None:
        return self.meta.attrs.get(_SPACING_ATTR)

    @property
    def is_uneven(self) -> bool:
        has_labels = self.meta.step_labels[0] is not None
        return has_labels and self.length > 1 and self.spacing is None

    @property
    def is_unbroken(self) -> bool:
        """Whether the first and last labels are `length` − 1 spacings apart."""
        if not self.spacing:
            return self.length == 1
        n_steps = distance(*self.meta.step_labels) / self.spacing
        return abs(n_steps - (self.length - 1)) < 0.5

    def __str__(self) -> str:
        return f"{self.spacing} {self.meta.attrs.get(_UNITS_ATTR, '')}".strip()


def common_spacing(meta: Meta, spans: Sequence[Span]) -> Meta:
    """Return `meta` with the spacing of the longest span, or none if any is uneven."""
    spaced_spans = [span for span in spans if span.spacing is not None]
    if not spaced_spans or any(span.is_uneven for span in spans):
        return _without_spacing(meta)
    spacing_attrs = {
        name: value
        for span in sorted(spaced_spans, key=lambda span: span.length)
        for name, value in span.meta.attrs.items()
        if name in (_SPACING_ATTR, _UNITS_ATTR)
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
    magnitude = 0 if isinstance(ours, str | int) else abs(ours)
    tolerance = abs(spacing) / 2 if spacing else _FLOAT32_TOLERANCE * magnitude
    return abs(distance(ours, theirs)) <= tolerance


def joined(subject: object, meta: Meta, earlier: Span, later: Span) -> Meta:
    """Return `meta` for two consecutive pieces, or raise if they do not join up."""
    if not earlier.length or not later.length:
        warn_if_all_discarded(subject, earlier)
        remaining_span = earlier if earlier.length else later
        meta = common_spacing(meta, [remaining_span])
        return replace(meta, step_labels=remaining_span.meta.step_labels)
    require_one_spacing(subject, earlier, later)
    require_forwards(subject, earlier, later)
    meta = common_spacing(meta, [earlier, later])
    first, last = earlier.meta.step_labels[0], later.meta.step_labels[1]
    _require_no_hole(subject, earlier, later)
    is_contiguous = not later.meta.skipped and earlier.is_unbroken
    if is_contiguous and later.is_unbroken and isinstance(earlier.spacing, float):
        # Measure the spacing over both pieces, where rounded labels matter least.
        overall_spacing = distance(first, last) / (earlier.length + later.length - 1)
        meta = replace(meta, attrs={**meta.attrs, _SPACING_ATTR: overall_spacing})
    return replace(meta, step_labels=(first, last))


def warn_if_all_discarded(subject: object, earlier: Span) -> None:
    """Warn if `discard=n` dropped every sample of the earlier piece.

    What is left of n does not carry over to the next piece, which may then begin in the
    burn-in.
    """
    if earlier.meta.skipped and not earlier.length:
        warn(
            f"discard={earlier.meta.skipped} left nothing of {subject}, and does not "
            "apply to the samples that follow, though n_discarded counts it in full. "
            "Take the first state once the chain is longer, or use resume="
        )


def side_by_side(subject: object, meta: Meta, runs: Sequence[Span]) -> Meta:
    """Return `meta` for independent runs, whose steps and burn-in may differ."""
    spaced_runs = [run for run in runs if run.spacing is not None]
    meta = common_spacing(meta, runs)
    if deviating_runs := [
        run for run in spaced_runs if not _same_spacing(spaced_runs[0], run)
    ]:
        warn(
            f"the runs of {subject} have the spacings {spaced_runs[0]} and "
            f"{deviating_runs[0]}, so their times are in different units, and the "
            "result has no sample_spacing. Take them at one spacing before you pool "
            "them"
        )
        meta = _without_spacing(meta)
    max_length = max(run.length for run in runs)
    first_labels = {run.meta.step_labels[0] for run in runs}
    last_labels = {run.meta.step_labels[1] for run in runs if run.length == max_length}
    first = first_labels.pop() if len(first_labels) == 1 else None
    last = last_labels.pop() if len(last_labels) == 1 and first is not None else None
    has_mixed_discard = len({run.meta.skipped for run in runs}) > 1
    is_automatic = not has_mixed_discard and any(
        run.meta.discard == "auto" for run in runs
    )
    return replace(
        meta,
        step_labels=(first, last),
        discard="auto" if is_automatic else meta.discard,
        mixed_discard=meta.mixed_discard or has_mixed_discard,
    )


def require_forwards(subject: object, earlier: Span, later: Span) -> None:
    """Refuse a later piece whose labels go back, since it may repeat samples."""
    steps_ahead = _steps_ahead(earlier, later)
    if steps_ahead < 0.5 if _is_even(earlier, later) else steps_ahead <= 0:
        raise ValueError(
            f"the pieces of {subject} overlap: {_describe_seam(earlier, later)}. Slice "
            "off the repeated samples, or use resume=. If each piece counts its steps "
            "from the start, drop the coordinate of the steps"
        )


def _require_no_hole(subject: object, earlier: Span, later: Span) -> None:
    """Raise unless the later piece starts one step after the earlier one ends.

    Its start may be its first kept sample, or the first one that it discarded.
    """
    if None in (earlier.meta.step_labels[1], later.meta.step_labels[0]):
        return
    steps_ahead = _steps_ahead(earlier, later)
    is_contiguous = (
        abs(steps_ahead - 1) < 0.5 or abs(steps_ahead - later.meta.skipped - 1) < 0.5
    )
    if math.isnan(steps_ahead):
        fault, cure = "differ in the type of their steps", "Label both alike"
    elif _is_even(earlier, later) and not is_contiguous:
        fault, cure = "leave a hole", "Mark the missing samples as NaN with reindex"
    else:
        return
    raise ValueError(
        f"the pieces of {subject} {fault}: {_describe_seam(earlier, later)}. {cure}. "
        f"{IF_ONLY_LABELS}"
    )


def _is_even(earlier: Span, later: Span) -> bool:
    """Return whether the pieces are evenly spaced. If not, labels only order them."""
    spacing = earlier.spacing or later.spacing
    return bool(spacing) and not (earlier.is_uneven or later.is_uneven)


def _steps_ahead(earlier: Span, later: Span) -> float:
    """Return the difference of the labels across the seam, in units of the spacing.

    It is 1 for consecutive pieces, and NaN if a label is unknown. Without a spacing,
    only its sign has a meaning.
    """
    origin, end = earlier.meta.step_labels
    step = earlier.spacing or later.spacing or (-1 if distance(origin, end) < 0 else 1)
    return distance(end, later.meta.step_labels[0]) / step


def _describe_seam(earlier: Span, later: Span) -> str:
    end, begin = earlier.meta.step_labels[1], later.meta.step_labels[0]
    return f"the earlier ends at the step labelled {end}, the later begins at {begin}"


def _same_spacing(a: Span, b: Span) -> bool:
    if a.spacing is None or b.spacing is None:
        return True
    tolerance = (
        min(1 / max(min(a.length, b.length) - 1, 1), _MAX_SPACING_TOLERANCE)
        + _FLOAT32_TOLERANCE
    )
    if isinstance(a.spacing, int) and isinstance(b.spacing, int):
        tolerance = 0
    units = (span.meta.attrs.get(_UNITS_ATTR) for span in (a, b))
    return same_units(*units) and math.isclose(a.spacing, b.spacing, rel_tol=tolerance)


def _without_spacing(meta: Meta) -> Meta:
    attrs = {
        k: v for k, v in meta.attrs.items() if k not in (_SPACING_ATTR, _UNITS_ATTR)
    }
    return replace(meta, attrs=attrs)
