"""A weighted average as the ratio of two plain ones, ⟨x w⟩/⟨w⟩, for the jackknife."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xautocorr.core.checks.verdict import CLEAR_OF_ZERO
from xautocorr.core.resampling.pseudovalues import Numbers
from xautocorr.core.status import Status
from xautocorr.derived.bins import Binned, over_series
from xautocorr.derived.jackknife import RESAMPLE
from xautocorr.engine.source import Source, products
from xautocorr.inputs.arguments import Chains

PAIR = "_xautocorr_pair"
_ROUNDING = 4 * np.finfo(float).eps


def paired(chains: Chains, weights: Source) -> Chains:
    """The chains of weighted samples and of weights, along a new first dimension."""
    meta = replace(chains.meta, sizes={PAIR: 2, **chains.meta.sizes})
    return Chains(products(chains.source, weights), meta)


def ratio(resampled: xr.DataArray) -> xr.DataArray:
    """The weighted averages along `RESAMPLE`, from those of `paired` chains."""
    n = resampled.sizes[RESAMPLE]
    return over_series(
        _ratio, [resampled], [[PAIR, RESAMPLE]], {RESAMPLE: n}, resampled.dtype
    )


def _ratio(pair: Numbers) -> Numbers:
    with np.errstate(all="ignore"):
        quotient: Numbers = pair[..., 0, :] / pair[..., 1, :]
        # Leaving out a bin of no weight changes nothing but the last digits.
        same = np.abs(quotient / quotient[..., :1] - 1) < _ROUNDING
    return np.where(same, quotient[..., :1], quotient)


def weight_status(bins: Binned) -> xr.DataArray:
    """`TOO_SHORT` where the average weight of `paired` chains is not clear of zero."""
    weight = {name: array.isel({PAIR: 1}) for name, array in bins.summary.items()}
    unclear = abs(weight["average"]) <= CLEAR_OF_ZERO * weight["std_error"]
    return (unclear * Status.TOO_SHORT.value).astype(np.int16)
