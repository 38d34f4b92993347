"""Average under signs or importance weights, and estimate the errors."""

import functools
from collections.abc import Hashable
from typing import Any, Unpack

from xautocorr import variables
from xautocorr.estimates.derived.deferring import deferred, derived_dtype, records_of
from xautocorr.inputs.containers import Data, gather_datasets
from xautocorr.inputs.options import (
    Options,
    UnweightedOptions,
    Weights,
    per_variable,
)
from xautocorr.inputs.selection import Chains, select
from xautocorr.results.labelling import Unlabelled, publish
from xautocorr.states.variable_state import VariableState


@per_variable
def reweight(
    data: Data,
    weights: Weights,
    dim: Hashable = None,
    *,
    n_bins: int | None = None,
    **options: Unpack[UnweightedOptions],
) -> Any:
    """Return the weighted average ⟨x w⟩/⟨w⟩, for signs or importance weights.

    `weights` are given as in `summary`, but may be negative or complex. A sample is
    missing if it or its weight is NaN. `TOO_SHORT` is set if the average weight is
    within four standard errors of zero. Results and other arguments are those of
    `propagate`.

    Examples
    --------
    >>> x = xautocorr.models.ar1(0.5, 1_000_000, seed=0)
    >>> round(float(x.autocorr.reweight(np.exp(x / 2), "step").value), 1)
    0.5
    """
    weighted_options = Options(**options, weights=weights)
    selection = select(data, dim, weighted_options, "reweight", ["weights", "phases"])
    if not selection.is_weighted:
        raise TypeError("reweight needs weights; without any, use summary()")
    analyse = functools.partial(_reweighted, n_bins)
    results = publish(variables.DERIVED, selection.chains, analyse)
    return gather_datasets(selection.kind, results)


def _reweighted(n_bins: int | None, chains: Chains) -> Unlabelled:
    state = VariableState.for_estimates(chains, n_bins)
    dtype, shape = derived_dtype(state.n_parts == 2), chains.meta.series_shape
    return Unlabelled(deferred(records_of, [(None, state)], dtype, shape))
