"""Turn a spectrum into the autocorrelation function that it implies."""

from typing import Any, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xautocorr.analysis.averages import spectrum
from xautocorr.inputs.plain.conversion import Plain, is_plain
from xautocorr.results.dataframes import leaves
from xautocorr.results.labelling import attrs_of
from xautocorr.spectra.curves import mode_curves
from xautocorr.variables import AUTOCORRELATION, LAG


@overload
def autocorrelation(result: xr.Dataset, lags: ArrayLike) -> xr.DataArray: ...
@overload
def autocorrelation(result: Plain, lags: ArrayLike, **options: Any) -> Any: ...
def autocorrelation(result: Any, lags: ArrayLike, **options: Any) -> Any:
    """Return the autocorrelation function that a spectrum implies.

    Parameters
    ----------
    result
        The result of `spectrum` for one variable; or plain samples, such as a numpy
        array. A table of samples gives a Dataset.
    lags
        Whole numbers of samples, which become the dimension `lag`.
    **options
        For plain samples, the keywords of `spectrum`.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.9, 1_000_000, seed=0)
    >>> xautocorr.autocorrelation(chain.autocorr.spectrum(), [0, 1, 2]).values.round(2)
    array([1.  , 0.9 , 0.81])
    """
    if is_plain(result):
        result = spectrum(result, **options)
        if isinstance(result, xr.DataTree):
            spectra = leaves(result).items()
            return xr.Dataset({name: autocorrelation(x, lags) for name, x in spectra})
    elif options:
        raise TypeError(f"a spectrum takes no {min(options)}; pass it to spectrum()")
    if not isinstance(result, xr.Dataset) or "weight_alternating" not in result:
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
        result.data_vars.get("averaged", False),  # Older results lack this.
        kwargs={"lags": lag},
        input_core_dims=[["timescale"]] * 3 + [[], []],
        output_core_dims=[["lag"]],
        keep_attrs=True,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"lag": len(lag)}, "allow_rechunk": True},
    )
    if "weight_oscillating" in result:  # Results of release 0.1.0 lack this.
        values = values + _oscillation(result, xr.DataArray(np.abs(lag), dims="lag"))
    values.name, values.attrs = AUTOCORRELATION.name, attrs_of(AUTOCORRELATION)
    return values.assign_coords(lag=("lag", lag, attrs_of(LAG)))


def _oscillation(result: xr.Dataset, lags: xr.DataArray) -> xr.DataArray:
    """Return the oscillating mode's term in the autocorrelation, at lags ≥ 0."""
    names = ("frequency", "quality", "inertia")
    # A series without an oscillator has NaN parameters and a weight of zero. Any finite
    # parameters will do there, and keep the NaN out of the sum.
    parameters = (result[f"oscillation_{name}"].fillna(1) for name in names)
    first, second = (
        amplitude * np.exp(exponent * lags)
        for amplitude, exponent in mode_curves.oscillator_poles(*parameters)
    )
    term: xr.DataArray = result["weight_oscillating"] * (first + second).real
    return term
