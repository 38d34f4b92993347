"""The automatic cut that the observables of one chain share."""

from typing import Any, NamedTuple

import numpy as np

from xautocorr.core.joint.joint_records import UNFIT
from xautocorr.core.status import Status
from xautocorr.engine.mapping import field
from xautocorr.engine.reducers import Binning
from xautocorr.engine.reduction import reduce_steps
from xautocorr.engine.source import Array
from xautocorr.inputs.cuts import cuts_of
from xautocorr.inputs.selection import Chains
from xautocorr.results.report import SUMMARY


class SharedCut(NamedTuple):
    begin: Array
    """(*series, *replicas, observable)"""
    sets_cut: Array
    """(*series, observable) Whose own cut the others take, in any replica."""
    n_required: Array
    """(*series, observable) Of those that stay too short, and 0 for the others."""


def shared_cut(chains: Chains) -> SharedCut:
    """The latest cut of the observables that settle after their own, in two passes.

    What one that is too short takes for a transient may be a slow mode. Cutting it off
    would hide that mode in the others, so it clears none of them of being too short.
    """
    meta, cuts, pooled = chains.meta, cuts_of(chains), chains.meta.layout.replicas
    samples = chains.cut_at(cuts).samples
    (states,) = reduce_steps(samples, Binning.of(samples))
    own = SUMMARY.of_states(meta, states, samples.length).columns
    status = np.expand_dims(field(own, "status"), pooled)
    settles, short = status & UNFIT.value == 0, status & Status.TOO_SHORT.value > 0

    def latest(some: Any) -> Any:
        return np.where(some, cuts, 0).max(-1, keepdims=True)

    shared = latest(settles)
    doubtful = short & (shared > np.maximum(cuts, latest(settles & ~short)))
    return SharedCut(
        np.maximum(cuts, shared),
        (settles & (cuts == shared) & (cuts > 0)).any(pooled),
        np.where(doubtful.any(pooled), np.nan_to_num(field(own, "n_required")), 0.0),
    )
