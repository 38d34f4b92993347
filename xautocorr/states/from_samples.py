"""The `State` of labelled samples."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Unpack, overload

import xarray as xr

from xautocorr.inputs.containers import Data, Several
from xautocorr.inputs.options import ANY_AVERAGING, Options, count, takes_options
from xautocorr.inputs.selection import Selection, select
from xautocorr.log_binning.layout import MAX_POSITION
from xautocorr.states import resume as resuming
from xautocorr.states.state import State, matched
from xautocorr.states.variable_state import (
    VariableState,
    checked_n_bins,
    n_bins_to_keep,
)


@overload
def state(
    data: xr.DataArray,
    dim: Hashable = ...,
    offset: int = ...,
    resume: State[xr.Dataset] | None = ...,
    *,
    n_bins: int | None = ...,
    **options: Unpack[Options],
) -> State[xr.Dataset]: ...
@overload
def state(
    data: Several,
    dim: Hashable = ...,
    offset: int = ...,
    resume: State[xr.DataTree] | None = ...,
    *,
    n_bins: int | None = ...,
    **options: Unpack[Options],
) -> State[xr.DataTree]: ...
@takes_options
def state(
    data: Data,
    dim: Hashable = None,
    offset: int = 0,
    resume: State[Any] | None = None,
    *,
    n_bins: int | None = None,
    **options: Unpack[Options],
) -> State[Any]:
    """The `State` of the chains, to merge, store or analyse later.

    Other arguments are those of `summary`.

    Parameters
    ----------
    offset
        The position of the first kept sample in the whole chain, if this is a later
        piece of it. Samples that an earlier piece discarded by count have no position.
    resume
        A state of the same data when it was shorter. The samples after it are read,
        and its last few, which must not have changed. Its options stay in force, but
        weights and signs must be given again. If it is lazy, it is computed first.
    n_bins
        As in `estimate`, for `State.estimate`; or 0 to keep no bins for it. By default
        they take up to 64 kB a series, and are kept if that makes at most 256 MiB.
        Steps with labels other than 0, 1, 2, … take as much again.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.5, 3000, seed=0)
    >>> chain.autocorr.state(resume=chain[:1000].autocorr.state()).stop
    3000
    """
    offset = count("offset", offset)
    selection = select(data, dim, options, "state", ANY_AVERAGING)
    n_bins = checked_n_bins(n_bins)
    chains = {
        key: replace(own, meta=replace(own.meta, n_bins=n_bins))
        for key, own in selection.chains.items()
    }
    selection, kind = replace(selection, chains=chains), selection.kind
    if any(offset + own.samples.length > MAX_POSITION for own in chains.values()):
        raise ValueError(f"offset {offset} is too large: positions end at 2**53")
    if resume is None:
        variables = {
            key: VariableState.of(own, offset, n_bins_to_keep(own.meta))
            for key, own in chains.items()
        }
        return State(kind, variables)
    metas = {
        key: resuming.checked(selection, key, old, offset)
        for key, old in matched(resume, kind, chains).items()
    }
    olds = matched(resume.compute(), kind, chains)
    return State(
        kind, {k: resuming.resume(selection, k, metas[k], olds[k]) for k in chains}
    )


def state_without_bins(selection: Selection) -> State[Any]:
    """The state behind `summary` and its kin, which keeps only the coarse bins."""
    variables = {key: VariableState.of(own) for key, own in selection.chains.items()}
    return State(selection.kind, variables)
