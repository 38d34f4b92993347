"""The `State` of labelled samples."""

from collections.abc import Hashable
from typing import Any, Unpack, overload

import xarray as xr

from xautocorr.core.states.layout import MAX_POSITION
from xautocorr.inputs.arguments import Options, count, select, step_dim
from xautocorr.inputs.chain_labels import Dims, Discard, as_tuple
from xautocorr.inputs.containers import Data, Several, split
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
def state(
    data: Data,
    dim: Hashable = None,
    offset: int = 0,
    resume: State[Any] | None = None,
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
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
    kind, chains = select(data, dim, replica_dim, discard, skipna)
    if any(offset + chain.source.shape[-1] > MAX_POSITION for chain in chains.values()):
        raise ValueError(f"offset {offset} is too large: positions end at 2**53")
    if resume is None:
        return State(kind, {key: pieces.read(c, offset) for key, c in chains.items()})
    arrays = split(data)[1]
    dim = step_dim(arrays, dim, as_tuple(replica_dim))
    metas = {
        key: resuming.checked(key, chains[key], arrays[key], dim, old, offset)
        for key, old in matched(resume, kind, chains).items()
    }
    olds = matched(resume.compute(), kind, chains)
    return State(
        kind, {k: resuming.resume(k, c, metas[k], olds[k]) for k, c in chains.items()}
    )
