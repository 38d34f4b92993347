"""Make a `State` from labelled samples."""

from collections.abc import Hashable
from typing import Any, Unpack, overload

import xarray as xr

from xautocorr.inputs.containers import Several
from xautocorr.inputs.options import ANY_AVERAGING, Options, count, takes_samples
from xautocorr.inputs.plain.conversion import Plain
from xautocorr.inputs.selection import Selection, select
from xautocorr.log_binning.layout import MAX_POSITION
from xautocorr.states.batches import reduced_in_batches
from xautocorr.states.resuming.resume import resumed
from xautocorr.states.state import State, matched
from xautocorr.states.variable_state import VariableState, checked_n_bins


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
@overload
def state(
    data: Plain,
    dim: Hashable = ...,
    offset: int = ...,
    resume: State[Any] | None = ...,
    *,
    n_bins: int | None = ...,
    **options: Unpack[Options],
) -> State[Any]: ...
@takes_samples
def state(
    data: Any,
    dim: Hashable = None,
    offset: int = 0,
    resume: State[Any] | None = None,
    *,
    n_bins: int | None = None,
    **options: Unpack[Options],
) -> State[Any]:
    """Return the `State` of the chains, to merge, store or analyse later.

    Other arguments are those of `summary`.

    Parameters
    ----------
    offset
        The position of the first kept sample in the whole chain, if this is a later
        piece of it. Positions do not count the samples that `discard=n` dropped from
        an earlier piece.
    resume
        A state of the same data when it was shorter, or had fewer runs. Each chain is
        read from where that state ends. Some older samples are read again and must not
        have changed, but this spot check can miss a change in the middle of a run.
        The state's options stay in force, but weights and signs must be given again.
    n_bins
        As in `estimate`, for `State.estimate`; or 0 to keep no bins for it. By default
        the bins take up to 64 kB a series, and are kept if that makes at most 256 MiB.
        Steps with labels other than 0, 1, 2, … need a second set of the same size.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.5, 3000, seed=0)
    >>> chain.autocorr.state(resume=chain[:1000].autocorr.state()).stop
    3000
    """
    offset = count("offset", offset)
    selection = select(data, dim, options, "state", ANY_AVERAGING)
    selection = selection.with_n_bins(checked_n_bins(n_bins))
    chains, kind = selection.chains, selection.kind
    if any(
        offset + variable.samples.length > MAX_POSITION for variable in chains.values()
    ):
        raise ValueError(f"offset {offset} is too large: positions end at 2**53")
    if resume is None:
        return State(kind, resumed(selection, {}, offset))
    matched(resume, kind, chains)  # Fail before a lazy state is computed.
    earlier = matched(resume.compute(), kind, chains)
    return State(kind, resumed(selection, earlier, offset))


def state_without_bins(selection: Selection) -> State[Any]:
    """Return the state for calls such as `summary`, which need no `FineBins`."""
    states = reduced_in_batches(selection.chains, lambda x, _: VariableState.of(x))
    return State(selection.kind, states)
