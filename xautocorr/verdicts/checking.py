"""`check`: from samples or a state to a verdict."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Unpack

from xautocorr.inputs.bookkeeping import CHAIN_DIMS, MAX_DIVERGENT, is_byproduct
from xautocorr.inputs.chain_labels import as_tuple
from xautocorr.inputs.containers import Data, Key, split
from xautocorr.inputs.options import ANY_AVERAGING, Options, takes_options
from xautocorr.inputs.selection import Selection, select
from xautocorr.states.batches import computed
from xautocorr.states.from_samples import state_without_bins
from xautocorr.states.state import State, variables_of
from xautocorr.states.variable_state import VariableState
from xautocorr.verdicts import causes, samplers
from xautocorr.verdicts.causes import Precision
from xautocorr.verdicts.findings import Verdict
from xautocorr.verdicts.named_series import as_grid, series_names
from xautocorr.verdicts.odd_one_out import odd_one_out
from xautocorr.verdicts.series_table import series_table


@takes_options
def check(
    data: Data | State[Any],
    dim: Hashable = None,
    *,
    precision: Precision = None,
    max_divergent: float = MAX_DIVERGENT,
    **options: Unpack[Options],
) -> Verdict:
    """One verdict for a whole run, which allows for the number of its series.

    It reads the samples at once. A `State` takes no `dim` and none of the options of
    `summary`. Dimensions named chain, replica or walker are pooled, unless
    `replica_dim` says otherwise.

    Parameters
    ----------
    precision
        The relative error that every average must reach; or a mapping of some variables
        to their absolute errors.
    max_divergent
        The share of a sampler's draws that may diverge.

    Examples
    --------
    >>> x = xautocorr.models.ar1(0.5, 10_000, n_replicas=4, seed=0)
    >>> x.autocorr.check("step")
    The run passes (1 series judged).
    >>> round(x.autocorr.check("step", precision={"x": 0.003}).longer)
    9
    """
    if not isinstance(data, State):
        states = variables_of(state_without_bins(_selected(data, dim, options)))
        return verdict_of(states, dim, precision, max_divergent)
    if dim is not None or options:
        raise TypeError("a State has its dimension and its options already")
    pooled = {key: _pooled(x) for key, x in computed(variables_of(data)).items()}
    return verdict_of(pooled, None, precision, max_divergent)


def _pooled(variable: VariableState) -> VariableState:
    """Pool the chains by their names, unless others are pooled."""
    meta = variable.meta
    pooled = meta.pooled or tuple(dim for dim in CHAIN_DIMS if dim in meta.dims)
    return replace(variable, meta=replace(meta, pooled=pooled))


def _selected(data: Data, dim: Hashable, options: Options) -> Selection:
    if options.get("replica_dim") is None:
        dims = {d for array in split(data)[1].values() for d in array.dims} - {dim}
        options = options | Options(replica_dim=[d for d in CHAIN_DIMS if d in dims])
    return for_a_verdict(select(data, dim, options, "check", ANY_AVERAGING))


def for_a_verdict(selection: Selection) -> Selection:
    """Keep the variables that are judged, and add a sampler's records as they are."""
    chains = {key: x for key, x in selection.chains.items() if _is_judged(key)}
    pooled = as_tuple(dim for x in selection.chains.values() for dim in x.meta.pooled)
    records = samplers.records_in(selection.arrays)
    for key, record in records.items():
        as_it_is = Options(
            replica_dim=[dim for dim in pooled if dim in record.dims],
            discard=selection.first.skipped,
            weights=False,
            sign=False,
        )
        (chains[key],) = select(
            record, selection.dim, as_it_is, "check"
        ).chains.values()
    return replace(selection, chains=chains, arrays={**selection.arrays, **records})


def verdict_of(
    run: Mapping[Key, VariableState],
    dim: Hashable,
    precision: Precision,
    max_divergent: float,
) -> Verdict:
    causes.require_precision(precision)
    if not 0 <= max_divergent <= 1:
        raise ValueError(f"max_divergent must be between 0 and 1, not {max_divergent}")
    grids = {key: as_grid(key, variable) for key, variable in computed(run).items()}
    records = {key: x for key, x in grids.items() if samplers.is_sampler_flag(key)}
    variables = [grid for key, grid in grids.items() if _is_judged(key)]
    if not any(len(series_names(variable)) for variable in variables):
        raise ValueError("there is no series to judge, besides a code's own records")
    odd, table = odd_one_out(variables, series_table(variables))
    findings = [
        *odd,
        *samplers.of_records(records, dim, max_divergent),
        *causes.of_flags(table, variables[0].meta.discard),
        *causes.of_precision(table, precision),
    ]
    return Verdict(findings, len(table))


def _is_judged(key: Key) -> bool:
    return not is_byproduct(key.path) and not samplers.is_sampler_flag(key)
