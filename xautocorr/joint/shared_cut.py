"""This module finds the cut of the burn-in that the observables of one chain share."""

from typing import Any, NamedTuple

import numpy as np

from xautocorr.engine.mapping import field
from xautocorr.engine.source import Array
from xautocorr.joint.joint_records import UNUSABLE_FLAGS
from xautocorr.status import Status


class SharedCut(NamedTuple):
    begin: Array
    """This is the first step after the cut. The shape is
    (*series, *replicas, observable)."""
    sets_cut: Array
    """This marks the observables whose cut the others take, in any replica. The shape
    is (*series, observable)."""
    n_required: Array
    """This is the length needed by each observable that must stay flagged `TOO_SHORT`
    after the shared cut, and 0 for the others. The shape is (*series, observable)."""


def shared_cut(cuts: Array, summaries: Array, pooled: tuple[int, ...]) -> SharedCut:
    """Find the latest of the automatic cuts of the usable observables.

    `cuts` is each observable's own cut, `summaries` its result after that cut, and
    `pooled` the axes of the replicas.

    If the run is too short for an observable, its apparent transient may be a slow
    mode, and cutting that off would hide the mode in the other observables too. So an
    observable that was `TOO_SHORT` after its own cut keeps that flag if the shared cut
    is later than its own, and later than the cut of every usable observable that is
    not `TOO_SHORT`.
    """
    status = np.expand_dims(field(summaries, "status"), pooled)
    is_usable, is_too_short = (
        status & UNUSABLE_FLAGS.value == 0,
        status & Status.TOO_SHORT.value > 0,
    )

    def latest(is_eligible: Any) -> Any:
        return np.where(is_eligible, cuts, 0).max(-1, keepdims=True)

    latest_cut = latest(is_usable)
    stays_too_short = is_too_short & (
        latest_cut > np.maximum(cuts, latest(is_usable & ~is_too_short))
    )
    n_required = np.nan_to_num(field(summaries, "n_required"))
    return SharedCut(
        np.maximum(cuts, latest_cut),
        (is_usable & (cuts == latest_cut) & (cuts > 0)).any(pooled),
        np.where(stays_too_short.any(pooled), n_required, 0.0),
    )
