"""Quantiles with their errors, and the diagnostics that rest on ranks."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, Unpack, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xautocorr.analysis import rank_fits
from xautocorr.analysis.rank_fits import DIAGNOSTICS, QUANTILE
from xautocorr.core.compiled import Floats
from xautocorr.engine.pool_tiles import Analysis, analyse_pools
from xautocorr.engine.source import Array
from xautocorr.engine.weighted_blocks import unweighted, zipped
from xautocorr.inputs.arguments import Chains, select
from xautocorr.inputs.chain_labels import Dims, Discard, Meta
from xautocorr.inputs.containers import Data, Key, Several, gather_datasets
from xautocorr.inputs.cuts import cuts_of
from xautocorr.inputs.weighting import (
    Weighted,
    WeightedOptions,
    Weights,
    with_weights,
)
from xautocorr.results.advice import OF_QUANTILES, after, warn_if_flagged
from xautocorr.results.descriptions import describe, shared_attrs


@overload
def quantile(
    data: xr.DataArray,
    q: ArrayLike,
    dim: Hashable = ...,
    **options: Unpack[WeightedOptions],
) -> xr.Dataset: ...
@overload
def quantile(
    data: Several, q: ArrayLike, dim: Hashable = ..., **options: Unpack[WeightedOptions]
) -> xr.DataTree: ...
def quantile(
    data: Data,
    q: ArrayLike,
    dim: Hashable = None,
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
    weights: Weights = None,
) -> Any:
    """Quantiles of each series, with error bars that count autocorrelation.

    The values are exact at any length, and the data is read at most three times. Other
    arguments are those of `summary`.

    Parameters
    ----------
    q
        A probability between 0 and 1, or a sequence of them.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        `value`, `std_error`, `ess` and `status` over `quantile`, which is a scalar
        coordinate if `q` is one number. `TOO_SHORT` is set if too few effective samples
        lie beyond a quantile.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.5, 1_000_000, seed=0)
    >>> chain.autocorr.quantile([0.16, 0.5, 0.84]).value.values.round(1) + 0
    array([-1.,  0.,  1.])
    """
    given = _probabilities(q)
    levels = given.reshape(-1)
    kind, chains = select(data, dim, replica_dim, discard, skipna, takes_weights=True)
    variables = with_weights(data, chains, weights)
    for key, variable in variables.items():
        _check(key, variable.chains, ["quantile", *QUANTILE])
    analysis = functools.partial(rank_fits.quantiles, levels, bool(skipna))
    coord = ("quantile", levels, describe("quantile"))
    results = {}
    for key, variable in variables.items():
        table = _analysed(analysis, len(QUANTILE) * len(levels), variable)
        columns = [table[..., k :: len(QUANTILE)] for k in range(len(QUANTILE))]
        result = _labelled(key, variable.chains.meta, QUANTILE, columns, "quantile")
        result = result.assign_coords(quantile=coord)
        results[key] = result if given.ndim else result.isel(quantile=0)
    bridged = all(variable.weights is not None for variable in variables.values())
    cures = after(discard) | OF_QUANTILES
    warn_if_flagged((result["status"] for result in results.values()), bridged, cures)
    return gather_datasets(kind, results)


@overload
def rank_diagnostics(
    data: xr.DataArray, dim: Hashable = ..., **options: Unpack[WeightedOptions]
) -> xr.Dataset: ...
@overload
def rank_diagnostics(
    data: Several, dim: Hashable = ..., **options: Unpack[WeightedOptions]
) -> xr.DataTree: ...
def rank_diagnostics(
    data: Data,
    dim: Hashable = None,
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
    weights: Weights = None,
) -> Any:
    """Bulk and tail ESS and rank R-hat, as Stan and ArviZ report them.

    The data is read at most three times. Arguments are those of `summary`, but
    `weights` must be boolean, as `x.notnull()` is, which bridges gaps.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        `ess_bulk`, of the normal scores of the ranks; `ess_tail`, the lesser of those
        of the quantiles 0.05 and 0.95; the rank-normalised, folded, split `r_hat_rank`;
        and the `status` of the two ESS.

    Examples
    --------
    >>> chains = xautocorr.models.ar1(0.5, 10_000, n_replicas=4, seed=0)
    >>> result = chains.autocorr.rank_diagnostics("step", replica_dim="replica")
    >>> round(40_000 / float(result.ess_bulk)), round(float(result.r_hat_rank), 2)
    (3, 1.0)
    """
    kind, chains = select(data, dim, replica_dim, discard, skipna)
    variables = with_weights(data, chains, False if weights is None else weights)
    for key, (chain, own) in variables.items():
        _check(key, chain, DIAGNOSTICS)
        if own is not None and own.dtype != bool:
            raise TypeError("ranks take only boolean weights; quantile() takes any")
    analysis = functools.partial(rank_fits.diagnostics, bool(skipna))
    results = {}
    for key, variable in variables.items():
        table = _analysed(analysis, len(DIAGNOSTICS), variable)
        columns = [table[..., k] for k in range(len(DIAGNOSTICS))]
        results[key] = _labelled(key, variable.chains.meta, DIAGNOSTICS, columns)
    bridged = all(variable.weights is not None for variable in variables.values())
    statuses = (result["status"] for result in results.values())
    warn_if_flagged(statuses, bridged, after(discard))
    return gather_datasets(kind, results)


def _probabilities(q: ArrayLike) -> Floats:
    levels = np.asarray(q)
    if levels.dtype.kind not in "iuf":
        raise TypeError(f"q must be a probability or a sequence of them, not {q!r}")
    if levels.ndim > 1 or levels.size == 0:
        raise ValueError(f"q must be one number or a flat sequence of some, not {q!r}")
    if not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            f"q must be above 0 and below 1, not {levels}; the median is 0.5, and the "
            "extremes have no error bar"
        )
    return levels.astype(float)


def _check(key: Key, chains: Chains, names: Sequence[str]) -> None:
    if chains.source.dtype.kind == "c":
        raise TypeError(
            f"{key} is complex, and so has no order; take .real, .imag or abs()"
        )
    chains.meta.check_free(names, key)


def _analysed(analysis: Analysis, width: int, variable: Weighted) -> Array:
    source, meta, _ = variable.chains
    rows, begin = source, None
    if variable.weights is not None:
        source = zipped(source, variable.weights)
        rows = unweighted(source, None)
    if meta.discard == "auto":
        begin = cuts_of(Chains(rows, meta))
    return analyse_pools(analysis, width, source, meta.axes(meta.pooled), begin)


def _labelled(
    key: Key, meta: Meta, names: Sequence[str], columns: Sequence[Array], *axes: str
) -> xr.Dataset:
    variables = {
        name: (
            (*meta.series_dims, *axes),
            column.astype(np.int16 if name == "status" else float),
            describe(name, meta.attrs.get("units")),
        )
        for name, column in zip(names, columns, strict=True)
    }
    return xr.Dataset(variables, meta.series_coords.coords, shared_attrs(meta, key))
