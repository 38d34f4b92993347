"""The fewest modes that the data demands, with their intervals."""

from collections.abc import Hashable
from typing import Any, Unpack, overload

import xarray as xr

from xautocorr.analysis.reporting import results_of
from xautocorr.core.records import MODE_AXIS, MODE_PREFIX, MODE_RESULTS
from xautocorr.inputs.arguments import select
from xautocorr.inputs.chain_labels import Dims, Discard, clashing
from xautocorr.inputs.containers import Data, Several, gather_datasets
from xautocorr.inputs.weighting import AverageOptions, Period, Weights
from xautocorr.results.mode_results import only_modes
from xautocorr.results.report import MODES, Method, Report


@overload
def modes(
    data: xr.DataArray, dim: Hashable = ..., **options: Unpack[AverageOptions]
) -> xr.Dataset: ...
@overload
def modes(
    data: Several, dim: Hashable = ..., **options: Unpack[AverageOptions]
) -> xr.DataTree: ...
def modes(
    data: Data,
    dim: Hashable = None,
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
    weights: Weights = None,
    period: Period = None,
) -> Any:
    """The fewest modes that the data demands. Arguments are those of `summary`.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        Over `mode`, slowest first and padded with NaN: `timescale`, `weight` and
        `frequency` (in cycles a sample), each with the `_lower` and `_upper` limit of a
        95% interval. And `n_modes`, `weight_white`, `effective` and `status`. Where
        `effective` is true the spectrum may be continuous, and the modes only stand in
        for it.

    Examples
    --------
    >>> found = xautocorr.models.var1(4_000_000, seed=0).autocorr.modes("step")
    >>> int(found.n_modes), found.timescale.values.round()
    (2, array([66., 10., nan, nan]))
    """
    kind, chains = select(data, dim, replica_dim, discard, skipna, takes_weights=True)
    results = results_of(MODES, data, chains, weights, period)
    return gather_datasets(kind, only_modes(results))


def spectrum_and_modes(
    data: Data,
    dim: Hashable = None,
    method: Method = "likelihood",
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
    weights: Weights = None,
    period: Period = None,
) -> Any:
    """What a plot draws, from one pass. The paper's fit goes without modes."""
    kind, chains = select(data, dim, replica_dim, discard, skipna, takes_weights=True)
    labels = {label for chain in chains.values() for label in chain.meta.labels}
    names = [MODE_AXIS, *(MODE_PREFIX + name for name in MODE_RESULTS)]
    with_modes = method != "gls" and not clashing(names, labels, "the data")
    report = Report(method=method, modes=with_modes)
    return gather_datasets(kind, results_of(report, data, chains, weights, period))
