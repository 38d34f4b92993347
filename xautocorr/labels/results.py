"""Results as labelled datasets."""

import math
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xautocorr.core import gls, modes
from xautocorr.core import state as st
from xautocorr.core.analysis import Request
from xautocorr.core.status import Status
from xautocorr.graph.source import Array
from xautocorr.graph.states import analyse_states
from xautocorr.labels.containers import Key
from xautocorr.labels.inputs import count
from xautocorr.labels.meta import Meta

Method: TypeAlias = Literal["likelihood", "gls"]

# The long name and the units of each result; {} stands for the samples' own units.
_DESCRIPTIONS = {
    "average": ("average", "{}"),
    "std_error": ("standard error", "{}"),
    "variance": ("variance of the samples", "({})^2"),
    "n_samples": ("valid samples", "samples"),
    "tau_int": ("integrated autocorrelation time", "samples"),
    "ess": ("effective sample size", "samples"),
    "status": ("status flags", "1"),
    "r_hat": ("potential scale reduction factor", "1"),
    "n_required": ("samples needed for a trusted result", "samples"),
    "n_discarded": ("samples discarded", "samples"),
    "bin_size": ("bin size", "samples"),
    "n_bins": ("complete bins", "1"),
    "bin_variance": ("variance of the bin averages", "({})^2"),
    "theta": ("bin size times the covariance of neighbouring bins", "({})^2"),
    "tau_naive": ("naive estimate of tau_int", "samples"),
    "tau_corrected": ("bias-corrected estimate of tau_int", "samples"),
    "timescale": ("timescale", "samples"),
    "weight": ("share of the variance in decaying modes", "1"),
    "weight_alternating": ("share of the variance in alternating modes", "1"),
    "weight_white": ("share of the variance in white noise", "1"),
    "tau_dominant": ("timescale of the peak that adds most to tau_int", "samples"),
    "tau_slowest": ("timescale of the slowest peak", "samples"),
    "tau_fit": ("naive estimate that the spectrum implies", "samples"),
    "burn_in": ("samples to discard", "samples"),
    "bin_averages": ("bin average", "{}"),
    "value": ("estimate", "{}"),
    "bias": ("bias of the estimate", "{}"),
    "covariance": ("covariance of the averages", "({})^2"),
    "lag": ("lag", "samples"),
    "autocorrelation": ("autocorrelation that the spectrum implies", "1"),
}


def describe(name: str, units: str | None = None) -> dict[str, Any]:
    """The attributes of a result, for samples in these units."""
    if name not in _DESCRIPTIONS:
        attrs = describe(name.removesuffix("_error"), units)
        return attrs | {"long_name": "standard error of the " + attrs["long_name"]}
    long_name, template = _DESCRIPTIONS[name]
    attrs = {"long_name": long_name}
    if units or "{}" not in template:
        attrs["units"] = template.format(units)
    if name == "status":
        attrs["flag_masks"] = np.array(list(Status), np.int16)
        attrs["flag_meanings"] = " ".join(Status.__members__)
    return attrs


def shared_attrs(meta: Meta, key: Key | None = None) -> dict[str, Any]:
    """The attributes that hold for all results of a variable."""
    attrs = {name: value for name, value in meta.attrs.items() if name != "units"}
    return (
        attrs
        if key is None or key.name is None
        else attrs | {"variable": str(key.name)}
    )


@dataclass(frozen=True)
class Report:
    """A choice of results: those of `summary`, of `binning`, or the whole spectrum."""

    summary: bool = True
    binning: bool = True
    method: Method = "likelihood"
    ratio: float | None = None
    min_bins: int | None = None

    def __post_init__(self) -> None:
        if self.method not in ("likelihood", "gls"):
            raise ValueError(
                f'method must be "likelihood" or "gls", not {self.method!r}'
            )
        if self.method != "gls" and (self.ratio, self.min_bins) != (None, None):
            raise ValueError('ratio and min_bins are options of method="gls"')
        if self.ratio is not None and not 1.01 <= self.ratio < math.inf:
            raise ValueError(
                f"ratio must be finite and at least 1.01, not {self.ratio}"
            )
        if self.min_bins is not None:
            count("min_bins", self.min_bins, 2)

    def check(self, key: Key, meta: Meta) -> None:
        """Refuse a variable whose labels clash with these results."""
        axes = self.request(meta, 0, (1, st.width(0))).axes()
        meta.check_free([*axes, *(dim for dims in axes.values() for dim in dims)], key)

    def build(self, key: Key, meta: Meta, states: Array, length: int) -> xr.Dataset:
        """The results of states (*meta.dims, part, field) of chains this long."""
        self.check(key, meta)
        request = self.request(meta, length, states.shape)
        columns = _columns(request, meta, states)
        units = meta.attrs.get("units")
        variables = {
            name: ((*meta.series_dims, *axes), columns[name], describe(name, units))
            for name, axes in request.axes().items()
        }
        attrs = shared_attrs(meta, key)
        if self.binning:
            sizes = 2 ** np.arange(request.n_levels)
            variables["bin_size"] = (("bin_size",), sizes, describe("bin_size"))
        if self.binning and self.summary:
            mesh = request.timescales()
            variables["timescale"] = (("timescale",), mesh, describe("timescale"))
            attrs["method"] = self.method
        return xr.Dataset(variables, meta.series_coords.coords, attrs)

    def request(self, meta: Meta, length: int, shape: tuple[int, ...]) -> Request:
        """The same in the lower layers' terms, for states of this shape."""
        several = math.prod(meta.sizes[dim] for dim in meta.pooled) > 1
        longest_bin = length if several else length // 2
        return Request(
            length=length,
            n_levels=min(max(longest_bin.bit_length(), 1), st.n_levels(shape[-1])),
            is_complex=shape[-2] == 2,
            pooled=bool(meta.pooled),
            skipna=meta.skipna,
            summary=self.summary,
            binning=self.binning,
            method=self.method,
            ratio=self.ratio or gls.RATIO,
            min_bins=self.min_bins or gls.MIN_BINS,
        )


SUMMARY = Report(binning=False)
BINNING = Report(summary=False)


def anonymous_summary(
    meta: Meta, states: Array, length: int
) -> dict[str, xr.DataArray]:
    """The summary as a step towards other results: no coordinates, and no clashes."""
    columns = _columns(SUMMARY.request(meta, length, states.shape), meta, states)
    return {name: xr.DataArray(x, dims=meta.series_dims) for name, x in columns.items()}


def _columns(request: Request, meta: Meta, states: Array) -> dict[str, Array]:
    order = meta.axes([*meta.series_dims, *meta.pooled])
    states = states.transpose((*order, len(order), len(order) + 1))
    return analyse_states(states, len(meta.pooled), request)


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
        modes.autocorrelation,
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
