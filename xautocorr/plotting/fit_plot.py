"""Draw a fit with its curve and residuals, or a model average with its weights."""

import functools
import inspect
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xautocorr.estimates.black_box import apply
from xautocorr.estimates.bundles import (
    estimates_in,
    expansion_of,
    require_estimates,
    values_of,
)
from xautocorr.estimates.readouts import results_of
from xautocorr.formatting import status_words, with_error
from xautocorr.inputs.containers import Data
from xautocorr.plotting.error_bar_plot import check_drawable, draw_points
from xautocorr.plotting.panels import PANEL_SIZE, pyplot
from xautocorr.solvers.fit_arguments import Model, Over, abscissae
from xautocorr.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A fitted curve is drawn through this many evenly spaced x.
_CURVE_POINTS = 100
# The y axis of a model average reaches at most this many of the average's standard
# errors to either side of it.
_MAX_Y_RANGE_IN_ERRORS = 8
_RESIDUAL_TICKS = (-1000, -100, -10, -3, -1, 0, 1, 3, 10, 100, 1000)


def plot_fit(
    data: Data,
    over: Over,
    fit: xr.Dataset,
    model: Model | None = None,
    span: tuple[float, float] | None = None,
    yscale: str = "linear",
) -> "Figure":
    """Draw the points, the fitted curve and the residuals, in a column per variable.

    If the fit has several x, `over` names the one on the horizontal axis.
    """
    from matplotlib.ticker import FixedLocator

    if model is None or not isinstance(fit, xr.Dataset) or "status" not in fit:
        raise TypeError(
            "pass the result of fit() or of model_average() as fit=, and its model as "
            "model="
        )
    arrays, all_x = require_estimates(data, "plot")[1], fit.attrs.get("over", over)
    is_tuple = isinstance(all_x, list | tuple)
    if is_tuple and isinstance(over, xr.DataArray):
        raise ValueError(
            f"the curves of this fit lie along one of {all_x}; leave out fit= to draw "
            "the points against another x"
        )
    x_index = (
        all_x.index(over) if is_tuple and isinstance(over, str) and over in all_x else 0
    )
    curve_flags = 0
    size = PANEL_SIZE[0] * len(arrays), 1.3 * PANEL_SIZE[1]
    figure: Figure = pyplot().figure(figsize=size, layout="constrained")
    grid = figure.subplots(
        2, len(arrays), height_ratios=[3, 1], sharex=True, squeeze=False
    )
    for (key, y), (fit_axes, residual_axes) in zip(arrays.items(), grid.T, strict=True):
        layout, xs = abscissae(y, all_x)
        x, dim = xs[x_index], next(d for d in xs[x_index].dims if d in layout.fit_dims)
        check_drawable(y, dim)
        if x.dtype.kind not in "iuf" or sum(dim in x_k.dims for x_k in xs) > 1:
            raise ValueError(
                f"a curve needs one x of numbers along {dim!r}; pass the fit's over"
            )
        x_min, x_max = span or (values_of(x).min().item(), values_of(x).max().item())
        curve_x = np.linspace(x_min, x_max, _CURVE_POINTS)
        parameters = {
            k: layout.aligned(p, "the fit", layout.vector_sizes(p))
            for k, p in _parameters(fit, model).items()
        }
        for points in draw_points(fit_axes, y, x, dim):
            curve_parameters = xr.Dataset(parameters).isel(
                points.where, missing_dims="ignore"
            )
            x_values = [
                values_of(c).isel(points.where, missing_dims="ignore").values
                for c in xs
            ]
            curve = functools.partial(
                _curve, model, key.name, is_tuple, x_values, x_index
            )
            band = results_of(expansion_of(apply(curve, curve_x, curve_parameters)))
            value, error = band["value"], band["std_error"]
            curve_flags |= np.bitwise_or.reduce(
                band["status"][np.isfinite(value)], initial=0
            )
            fit_axes.plot(curve_x, value, color=points.colour, linewidth=1)
            fit_axes.fill_between(
                curve_x,
                value - error,
                value + error,
                color=points.colour,
                alpha=0.25,
                linewidth=0,
            )
            with np.errstate(all="ignore"):
                residual = points.value - curve(
                    points.x, curve_parameters.map(values_of)
                )
                residual_axes.plot(
                    points.x, residual / points.std_error, ".", color=points.colour
                )
        residual_axes.axhspan(-1, 1, color="0.9", zorder=0)
        # Points that the fit left out may be hundreds of errors off.
        residual_axes.set_yscale("symlog", linthresh=3, linscale=2)
        residual_axes.yaxis.set_major_locator(FixedLocator(_RESIDUAL_TICKS))
        residual_axes.yaxis.set_major_formatter("{x:g}")
        residual_axes.yaxis.set_minor_formatter("")
        residual_axes.set(xlabel=fit_axes.get_xlabel(), ylabel="residual / error")
        fit_axes.set(xlabel="", yscale=yscale)
    if "chi2" in fit and not fit["status"].dims:
        # Show `NONLINEAR` only if the curve itself has that flag. A parameter may have
        # it although the curve is sound, as a coefficient of a polynomial may.
        shown_flags = fit["status"].item() & (curve_flags | ~Status.NONLINEAR.value)
        figure.suptitle(
            f"χ² = {fit['chi2']:.1f}, expected {fit['chi2_expected']:.1f}, "
            f"p = {fit['p_value']:.2g}: {status_words(shown_flags)}",
            fontsize="medium",
        )
    return figure


def _parameters(fit: xr.Dataset, model: Model) -> dict[Any, xr.DataArray]:
    """Select the estimates that the model takes, as the user may have added others."""
    model_parameters = inspect.signature(model).parameters
    has_var_keywords = any(p.kind is p.VAR_KEYWORD for p in model_parameters.values())
    return {
        k.name: x
        for k, x in estimates_in(fit).items()
        if has_var_keywords or k.name in model_parameters
    }


def _curve(
    model: Model,
    name: Any,
    is_tuple: bool,
    xs: list[Any],
    x_index: int,
    x_values: Any,
    parameters: xr.Dataset,
) -> Any:
    """Evaluate the model with `x_values` in place of the x at `x_index`."""
    x = (*xs[:x_index], x_values, *xs[x_index + 1 :]) if is_tuple else x_values
    curve = model(x, **{str(k): p.values[()] for k, p in parameters.items()})
    return np.broadcast_to(
        curve[name] if isinstance(curve, Mapping) else curve, x_values.shape
    )


def plot_model_average(data: Data, dim: Hashable, average: xr.Dataset) -> "Figure":
    """Draw one parameter of the fits along `dim`, with its average and the weights."""
    if not isinstance(data, xr.DataArray) or not {"weight", data.name} <= set(average):
        raise TypeError(
            "draw one parameter of the fits, and pass their model_average() as average="
        )
    if average[data.name].dims or dim not in data.dims:
        raise ValueError(
            f"pass a dimension that was averaged over, and select one entry along "
            f"{average[data.name].dims} in both the fits and their average"
        )
    check_drawable(data, dim)
    size = PANEL_SIZE[0], 1.3 * PANEL_SIZE[1]
    figure: Figure = pyplot().figure(figsize=size, layout="constrained")
    parameter_axes, weight_axes = figure.subplots(2, height_ratios=[3, 1], sharex=True)
    result = results_of(expansion_of(average[data.name]))
    value, error = result["value"].item(), result["std_error"].item()
    weights = average["weight"]
    other_dims = [d for d in weights.dims if d not in data.dims]
    if not set(other_dims) <= set(data.coords) & set(weights.xindexes):
        raise ValueError(
            f"draw the fits along {other_dims} too, or label them along that"
        )
    weights = weights.sel({d: data[d] for d in (*other_dims, *data.xindexes)})
    for points in draw_points(parameter_axes, data, data[dim], dim):
        weight_axes.plot(
            points.x, weights[points.where], "o-", markersize=4, color=points.colour
        )
    if np.isfinite(value + error):
        parameter_axes.axhspan(value - error, value + error, color="0.85", zorder=0)
        # Fits without weight may be hundreds of errors off, or have huge errors.
        low, high = parameter_axes.get_ylim()
        parameter_axes.set_ylim(
            max(low, value - _MAX_Y_RANGE_IN_ERRORS * error),
            min(high, value + _MAX_Y_RANGE_IN_ERRORS * error),
        )
    weight_axes.set(xlabel=parameter_axes.get_xlabel(), ylabel="weight", ylim=(0, None))
    parameter_axes.set(xlabel="")
    status_text = status_words(result["status"].item())
    figure.suptitle(
        f"average {with_error(value, error)}: {status_text}", fontsize="medium"
    )
    return figure
