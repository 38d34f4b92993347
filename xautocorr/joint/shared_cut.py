"""This module finds the automatic cut that the observables of one chain share."""

from typing import Any, NamedTuple

import numpy as np

from xautocorr.engine.mapping import field
from xautocorr.engine.source import Array
from xautocorr.joint.joint_records import UNFIT
from xautocorr.status import Status


class SharedCut(NamedTuple):
    begin: Array
    """This is the first step after the cut. The shape is
    (*series, *replicas, observable)."""
    sets_cut: Array
    """This marks the observables whose cut the others take, in any replica. The shape
    is (*series, observable)."""
    n_required: Array
    """This is the length needed by each observable that stays too short, and 0 for the
    others. The shape is (*series, observable)."""


def shared_cut(cuts: Array, summaries: Array, pooled: tuple[int, ...]) -> SharedCut:
    """Find the latest cut of the observables that have settled after their own cuts.

    In an observable that is too short, an apparent transient may be a slow mode.
    Cutting it off would hide that mode in the other observables, so such a cut clears
    none of them of being too short.
    """
    status = np.expand_dims(field(summaries, "status"), pooled)
    settles, short = status & UNFIT.value == 0, status & Status.TOO_SHORT.value > 0

    def latest(chosen: Any) -> Any:
        return np.where(chosen, cuts, 0).max(-1, keepdims=True)

    shared = latest(settles)
    doubtful = short & (shared > np.maximum(cuts, latest(settles & ~short)))
    n_required = np.nan_to_num(field(summaries, "n_required"))
    return SharedCut(
        np.maximum(cuts, shared),
        (settles & (cuts == shared) & (cuts > 0)).any(pooled),
        np.where(doubtful.any(pooled), n_required, 0.0),
    )
