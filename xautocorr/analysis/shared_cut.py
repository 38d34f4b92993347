"""The automatic cut that the observables of one chain share."""

from typing import Any, NamedTuple

import numpy as np

from xautocorr.core.joint.joint_records import UNFIT
from xautocorr.core.status import Status
from xautocorr.engine.reduction import reduce_steps
from xautocorr.engine.rereading import read_again
from xautocorr.engine.source import Array
from xautocorr.engine.state_blocks import Binning
from xautocorr.inputs.arguments import Chains
from xautocorr.inputs.cuts import cuts_of
from xautocorr.results.report import anonymous_summary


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
    source, meta, _ = chains
    cuts, pooled = cuts_of(chains), meta.axes(meta.pooled)
    (source,) = read_again([source], [cuts])
    states = reduce_steps(source, Binning.of(source, 0), cuts)
    own = anonymous_summary(meta, states, source.shape[-1])
    status = np.expand_dims(own["status"].data, pooled)
    settles, short = status & UNFIT.value == 0, status & Status.TOO_SHORT.value > 0

    def latest(some: Any) -> Any:
        return np.where(some, cuts, 0).max(-1, keepdims=True)

    shared = latest(settles)
    doubtful = short & (shared > np.maximum(cuts, latest(settles & ~short)))
    return SharedCut(
        np.maximum(cuts, shared),
        (settles & (cuts == shared) & (cuts > 0)).any(pooled),
        np.where(doubtful.any(pooled), np.nan_to_num(own["n_required"].data), 0.0),
    )
