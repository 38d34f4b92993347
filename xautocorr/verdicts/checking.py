"""Implement `check`, which turns samples or a state into a verdict.

A sampler's *records* are its variables that mark divergent draws and the deepest trees;
see `samplers.py`. They are counted, and not judged as series.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any, Unpack

from xautocorr.inputs.bookkeeping import (
    ARE_DRAWS,
    CHAIN_DIMS,
    MAX_DIVERGENT,
    is_byproduct,
)
from xautocorr.inputs.chain_labels import as_tuple
from xautocorr.inputs.containers import Data, Key, split
from xautocorr.inputs.options import ANY_AVERAGING, Options, takes_samples
from xautocorr.inputs.plain.conversion import Plain
from xautocorr.inputs.selection import Selection, select
from xautocorr.states.batches import computed
from xautocorr.states.from_samples import state_without_bins
from xautocorr.states.state import State, variables_of
from xautocorr.states.variable_state import VariableState
from xautocorr.verdicts import causes, mixing, samplers
from xautocorr.verdicts.causes import Precision
from xautocorr.verdicts.findings import Verdict
from xautocorr.verdicts.named_series import as_grid, series_names
from xautocorr.verdicts.odd_one_out import odd_one_out
from xautocorr.verdicts.series_table import series_table


@takes_samples
def check(
    data: Data | Plain | State[Any],
    dim: Hashable = None,
    *,
    precision: Precision = None,
    max_divergent: float = MAX_DIVERGENT,
    ranks: bool | None = None,
    **options: Unpack[Options],
) -> Verdict:
    """Give one verdict for a whole run, allowing for the number of its series.

    It reads the samples at once. A `State` takes no `dim` and none of the options of
    `summary`. Dimensions named chain, replica or walker are pooled, unless
    `replica_dim` says otherwise. Divergences are read from a variable `diverging`,
    Stan's `divergent__` or Turing's `numerical_error`.

    Parameters
    ----------
    precision
        The relative error that every average must reach; or a mapping of some variables
        to their absolute errors.
    max_divergent
        The share of a sampler's draws that may diverge.
    ranks
        Whether `rank_diagnostics` must pass too, which reads the samples up to three
        more times. By default they must for a sampler's chains. Those are recognised by
        the sampler's diagnostics, or by steps that are named draw.

    Examples
    --------
    >>> x = xautocorr.models.ar1(0.5, 10_000, n_replicas=4, seed=0)
    >>> x.autocorr.check("step")
    The run passes (1 series judged).
    >>> round(x.autocorr.check("step", precision={"x": 0.003}).longer)
    9
    """
    if not isinstance(data, State):
        selection = _select_for_check(data, dim, options)
        states = variables_of(state_without_bins(selection))
        return verdict_of(states, selection, precision, max_divergent, ranks)
    if dim is not None or options:
        raise TypeError(
            "a State has its dimension and its options already; pass only precision, "
            "max_divergent and ranks"
        )
    pooled_states = {
        key: _with_chains_pooled(x) for key, x in computed(variables_of(data)).items()
    }
    return verdict_of(pooled_states, None, precision, max_divergent, ranks)


def _with_chains_pooled(variable: VariableState) -> VariableState:
    """Pool the dimensions that are named like chains, unless any are pooled already."""
    meta = variable.meta
    pooled_dims = meta.pooled or tuple(dim for dim in CHAIN_DIMS if dim in meta.dims)
    return replace(variable, meta=replace(meta, pooled=pooled_dims))


def _select_for_check(data: Any, dim: Hashable, options: Options) -> Selection:
    """Select the chains, pooling the dimensions named like chains by default."""
    if options.get("replica_dim") is None:
        dims = {d for array in split(data)[1].values() for d in array.dims} - {dim}
        options = options | Options(replica_dim=[d for d in CHAIN_DIMS if d in dims])
    return for_a_verdict(select(data, dim, options, "check", ANY_AVERAGING))


def for_a_verdict(selection: Selection) -> Selection:
    """Keep the variables to judge, and add a sampler's records.

    The records get no weights or sign, since their averages must be plain shares of the
    draws.
    """
    chains = {key: selection.chains[key] for key in _keys_to_judge(selection.chains)}
    pooled_dims = as_tuple(
        dim for x in selection.chains.values() for dim in x.meta.pooled
    )
    records = samplers.records_in(selection.arrays)
    for key, record in records.items():
        record_options = Options(
            replica_dim=[dim for dim in pooled_dims if dim in record.dims],
            discard=selection.first.skipped,
            weights=False,
            sign=False,
        )
        (chains[key],) = select(
            record, selection.dim, record_options, "check"
        ).chains.values()
    return replace(selection, chains=chains, arrays={**selection.arrays, **records})


def verdict_of(
    run: Mapping[Key, VariableState],
    selection: Selection | None,
    precision: Precision,
    max_divergent: float,
    ranks: bool | None,
) -> Verdict:
    """Give the verdict on the states of a run's variables.

    If they pass and ranks are called for, the samples in `selection` are read again for
    the rank diagnostics. `selection` is None if only the states are at hand.
    """
    causes.require_precision(precision)
    if not 0 <= max_divergent <= 1:
        raise ValueError(f"max_divergent must be between 0 and 1, not {max_divergent}")
    grids = {key: as_grid(key, variable) for key, variable in computed(run).items()}
    records = {key: grids[key] for key in samplers.flags_among(grids)}
    judged_keys = _keys_to_judge(grids)
    variables = [grids[key] for key in judged_keys]
    if not any(len(series_names(variable)) for variable in variables):
        raise ValueError(
            "there is no series to judge, besides a code's own records; pass the "
            "samples too"
        )
    is_sampler = samplers.has_a_record(grids) or any(
        ARE_DRAWS in variable.meta.attrs for variable in variables
    )
    odd_replica, table = odd_one_out(variables, series_table(variables))
    findings = [
        *odd_replica,
        *(samplers.of_records(records, max_divergent) if is_sampler else ()),
        *causes.of_flags(table, variables[0].meta.discard),
        *causes.of_precision(table, precision),
    ]
    if (is_sampler if ranks is None else ranks) and not any(x.fails for x in findings):
        if selection is None:
            findings += mixing.of_a_state(table)
        else:
            findings += mixing.of_ranks(
                {key: selection.chains[key] for key in judged_keys}
            )
    return Verdict(findings, len(table))


def _keys_to_judge(keys: Collection[Key]) -> list[Key]:
    """Return the variables to judge, which excludes a code's own bookkeeping."""
    bookkeeping = samplers.bookkeeping_among(keys)
    return [
        key for key in keys if key not in bookkeeping and not is_byproduct(key.path)
    ]
