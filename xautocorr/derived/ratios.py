"""A weighted average as the ratio of two plain ones, ⟨x w⟩/⟨w⟩, for the jackknife."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xautocorr.core.checks.verdict import CLEAR_OF_ZERO
from xautocorr.core.resampling.pseudovalues import Numbers
from xautocorr.core.states.samples import as_float
from xautocorr.core.status import Status
from xautocorr.derived.bins import Binned, over_series
from xautocorr.derived.jackknife import RESAMPLE
from xautocorr.engine.blocks import Samples, checked
from xautocorr.engine.source import mapped
from xautocorr.inputs.selection import Chains

PAIR = "_xautocorr_pair"
_ROUNDING = 4 * np.finfo(float).eps


def paired(chains: Chains, signed: bool) -> Chains:
    """The chains of weighted samples and of weights, along a new first dimension."""
    sources = chains.samples.sources
    dtype = complex if any(source.dtype.kind == "c" for source in sources) else float
    pairs = mapped(_weigh if signed else _weigh_checked, dtype, *sources, new_axis=(2,))
    meta = replace(chains.meta, sizes={PAIR: 2, **chains.meta.sizes})
    return Chains(Samples(pairs), meta)


def _weigh_checked(samples: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
    """As in `summary`, a weight of NaN spoils the average if its sample is valid."""
    weights = checked(weights)
    if (lost := np.isnan(weights)).any():
        weights = np.where(lost & ~np.isnan(as_float(samples)), np.inf, weights)
    return _weigh(samples, weights)


def _weigh(samples: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
    """A sample is missing if either factor is."""
    if _is_real(samples) and _is_real(weights):
        pair = np.empty((2, *samples.shape))
        with np.errstate(all="ignore"):
            pair[1] = weights
            np.multiply(samples, pair[1], out=pair[0], dtype=float)
        if not np.isnan(pair[0]).any():
            return pair
    samples, weights = as_float(samples), as_float(weights)
    missing = np.isnan(samples) | np.isnan(weights)
    with np.errstate(all="ignore"):
        product = samples * weights
    # A sample of no weight adds nothing, be it infinite; any other must spoil the sum.
    product = np.where(np.isnan(product), np.where(weights == 0, 0.0, np.inf), product)
    return np.where(missing, np.nan, np.stack([product, weights]))


def _is_real(array: NDArray[Any]) -> bool:
    return np.isrealobj(array) and not np.ma.isMaskedArray(array)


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
