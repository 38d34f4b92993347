"""These calls give quantiles with their errors, and the diagnostics that use ranks."""

import functools
from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from xautocorr import variables
from xautocorr.compiling.compiled import Floats
from xautocorr.inputs.containers import Data, gather_datasets
from xautocorr.inputs.options import Options, per_variable
from xautocorr.inputs.selection import Selection, select
from xautocorr.inputs.weighting import refusal
from xautocorr.ranks import rank_fits
from xautocorr.results.advice import OF_QUANTILES
from xautocorr.results.labelling import publish


@per_variable
def quantile(
    data: Data,
    q: ArrayLike,
    dim: Hashable = None,
    **options: Unpack[Options],
) -> Any:
    """Estimate quantiles of each series, with error bars that count autocorrelation.

    The values are exact at any length, and the data is read at most three times. Other
    arguments are those of `summary`. With weights, the value is the mean of the
    weighted quantile function from q (n − 1)/n to 1/n above that, for n samples. For
    equal weights, that is numpy's linear interpolation. Samples are compared as float64
    and never get the flag `ROUNDING`, so subtract a huge offset first.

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
    q_array = probabilities(q)
    flat_q = q_array.reshape(-1)
    selection = _require_real(select(data, dim, options, "quantile", ["weights"]))
    analyse = functools.partial(rank_fits.quantiles, flat_q)
    results = publish(variables.QUANTILE, selection.chains, analyse, OF_QUANTILES)
    if not q_array.ndim:
        results = {key: result.isel(quantile=0) for key, result in results.items()}
    return gather_datasets(selection.kind, results)


@per_variable
def rank_diagnostics(
    data: Data,
    dim: Hashable = None,
    **options: Unpack[Options],
) -> Any:
    """Compute the bulk and tail ESS and the rank R-hat, as Stan and ArviZ report them.

    The data is read at most three times. Arguments are those of `summary`, but
    `weights` must be boolean, as `x.notnull()` is.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        `ess_bulk`, the ESS of the normal scores of the ranks; `ess_tail`, the smaller
        of the ESS of the quantiles 0.05 and 0.95; `r_hat_rank`, the rank-normalised,
        folded, split R-hat; and `status`, with the flags of both ESS.

    Examples
    --------
    >>> chains = xautocorr.models.ar1(0.5, 10_000, n_replicas=4, seed=0)
    >>> result = chains.autocorr.rank_diagnostics("step", replica_dim="replica")
    >>> round(40_000 / float(result.ess_bulk)), round(float(result.r_hat_rank), 2)
    (3, 1.0)
    """
    selection = _require_real(
        select(data, dim, options, "rank_diagnostics", ["weights"])
    )
    for key, chains in selection.chains.items():
        if (weights := chains.samples.weights) is not None and weights.dtype != bool:
            if options.get("weights") is None:
                raise ValueError(
                    refusal(key, selection.arrays[key], "rank_diagnostics")
                )
            raise TypeError("ranks take only boolean weights; quantile() takes any")
    results = publish(variables.RANKS, selection.chains, rank_fits.diagnostics)
    return gather_datasets(selection.kind, results)


def probabilities(q: ArrayLike, name: str = "q") -> Floats:
    q_array = np.asarray(q)
    if q_array.dtype.kind not in "iuf":
        raise TypeError(
            f"{name} must be a probability or a sequence of them, not {q!r}"
        )
    if q_array.ndim > 1 or q_array.size == 0:
        raise ValueError(f"{name} must be one number or a flat sequence, not {q!r}")
    if not np.all((q_array > 0) & (q_array < 1)):
        raise ValueError(
            f"{name} must be above 0 and below 1, not {q_array}; the median is 0.5, "
            "and the extremes have no error bar"
        )
    return q_array.astype(float)


def _require_real(selection: Selection) -> Selection:
    for key, chains in selection.chains.items():
        if chains.samples.values.dtype.kind == "c":
            raise TypeError(
                f"{key} is complex, and so has no order; take .real, .imag or abs()"
            )
    return selection
