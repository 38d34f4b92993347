"""The autocorrelation function that a spectrum implies."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xautocorr.core.curves import mode_curves
from xautocorr.labels.results.descriptions import describe


def autocorrelation(result: xr.Dataset, lags: ArrayLike) -> xr.DataArray:
    """The autocorrelation function that a spectrum implies.

    Parameters
    ----------
    result
        The result of `spectrum` for one variable.
    lags
        Whole numbers of samples, which become the dimension `lag`.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.9, 1_000_000, seed=0)
    >>> xautocorr.autocorrelation(chain.autocorr.spectrum(), [0, 1, 2]).values.round(2)
    array([1.  , 0.9 , 0.81])
    """
    if not isinstance(result, xr.Dataset) or "weight" not in result:
        raise TypeError("expected the result of spectrum() for one variable")
    if "lag" in result.dims or "lag" in result.coords:
        raise ValueError("the result already has something named 'lag'; rename it")
    lag = np.atleast_1d(lags)
    if lag.ndim > 1 or lag.dtype.kind not in "iuf" or np.any(lag != np.round(lag)):
        raise ValueError(f"lags must be a list of whole numbers, not {lags!r}")
    values: xr.DataArray = xr.apply_ufunc(
        mode_curves.autocorrelation,
        *(result[name] for name in ("timescale", "weight", "weight_alternating")),
        result["weight_white"],
        kwargs={"lags": lag},
        input_core_dims=[["timescale"]] * 3 + [[]],
        output_core_dims=[["lag"]],
        keep_attrs=True,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"lag": len(lag)}, "allow_rechunk": True},
    )
    values.name, values.attrs = "autocorrelation", describe("autocorrelation")
    return values.assign_coords(lag=("lag", lag, describe("lag")))
