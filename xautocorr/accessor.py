"""Offer the public functions as `.autocorr` methods of xarray's containers."""

import importlib
from types import MethodType
from typing import Any

import xarray as xr


class _Method:
    """A function of the package as a method, with its signature and its docstring.

    The function is imported on first use, and with it dask and numba.
    """

    def __init__(self, name: str, module: str = "xautocorr") -> None:
        self._name, self._module = name, module

    def __get__(self, accessor: "Accessor | None", owner: type) -> Any:
        function = getattr(importlib.import_module(self._module), self._name)
        return function if accessor is None else MethodType(function, accessor._data)


class Accessor:
    """Error analysis of Monte Carlo samples. Start with `summary` or `estimate`."""

    def __init__(self, data: xr.DataArray | xr.Dataset | xr.DataTree) -> None:
        self._data = data

    summary = _Method("summary")
    binning = _Method("binning")
    spectrum = _Method("spectrum")
    modes = _Method("modes")
    tau_int = _Method("tau_int")
    integral = _Method("integral")
    slowest_combination = _Method("slowest_combination")
    burn_in = _Method("burn_in")
    quantile = _Method("quantile")
    rank_diagnostics = _Method("rank_diagnostics")
    thin = _Method("thin")
    state = _Method("state")
    bin_averages = _Method("bin_averages")
    propagate = _Method("propagate")
    reweight = _Method("reweight")
    covariance = _Method("covariance")
    check = _Method("check")
    estimate = _Method("estimate")
    multistate = _Method("multistate")
    fit = _Method("fit")
    model_average = _Method("model_average")
    control_variates = _Method("control_variates")
    as_estimates = _Method("as_estimates")
    budget = _Method("budget")
    resample = _Method("resample")
    save = _Method("save")
    plot = _Method("plot_samples", "xautocorr.plotting")


def register() -> None:
    """Add `.autocorr` to xarray's containers."""
    xr.register_dataarray_accessor("autocorr")(Accessor)
    xr.register_dataset_accessor("autocorr")(Accessor)
    xr.register_datatree_accessor("autocorr")(Accessor)
