"""The `State` of labelled samples."""

from collections.abc import Hashable
from typing import Any, Unpack, overload

import xarray as xr

from xautocorr.core.states.layout import MAX_POSITION
from xautocorr.inputs.containers import Data, Several
from xautocorr.inputs.options import Options, count, takes_options
from xautocorr.inputs.selection import select
from xautocorr.storage import pieces
from xautocorr.storage import resume as resuming
from xautocorr.storage.state import State, matched


@overload
def state(
    data: xr.DataArray,
    dim: Hashable = ...,
    offset: int = ...,
    resume: State[xr.Dataset] | None = ...,
    **options: Unpack[Options],
) -> State[xr.Dataset]: ...
@overload
def state(
    data: Several,
    dim: Hashable = ...,
    offset: int = ...,
    resume: State[xr.DataTree] | None = ...,
    **options: Unpack[Options],
) -> State[xr.DataTree]: ...
@takes_options
def state(
    data: Data,
    dim: Hashable = None,
    offset: int = 0,
    resume: State[Any] | None = None,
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
        and its last few, which must not have changed. Its options stay in force. If it
        is lazy, it is computed first.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.5, 3000, seed=0)
    >>> chain.autocorr.state(resume=chain[:1000].autocorr.state()).stop
    3000
    """
    offset = count("offset", offset)
    selection = select(data, dim, options, "state")
    kind, chains = selection.kind, selection.chains
    if any(offset + own.samples.length > MAX_POSITION for own in chains.values()):
        raise ValueError(f"offset {offset} is too large: positions end at 2**53")
    if resume is None:
        return State(kind, {key: pieces.read(c, offset) for key, c in chains.items()})
    metas = {
        key: resuming.checked(selection, key, old, offset)
        for key, old in matched(resume, kind, chains).items()
    }
    olds = matched(resume.compute(), kind, chains)
    return State(
        kind, {k: resuming.resume(selection, k, metas[k], olds[k]) for k in chains}
    )
