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

_CURVE_POINTS = 100
# The figure of a model average spans at most this many of its errors on either side.
_BANDS = 8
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
    shown = (
        all_x.index(over) if is_tuple and isinstance(over, str) and over in all_x else 0
    )
    flags = 0
    size = PANEL_SIZE[0] * len(arrays), 1.3 * PANEL_SIZE[1]
    figure: Figure = pyplot().figure(figsize=size, layout="constrained")
    grid = figure.subplots(
        2, len(arrays), height_ratios=[3, 1], sharex=True, squeeze=False
    )
    for (key, y), (top, bottom) in zip(arrays.items(), grid.T, strict=True):
        layout, xs = abscissae(y, all_x)
        x, dim = xs[shown], next(d for d in xs[shown].dims if d in layout.fit_dims)
        check_drawable(y, dim)
        if x.dtype.kind not in "iuf" or sum(dim in x_k.dims for x_k in xs) > 1:
            raise ValueError(
                f"a curve needs one x of numbers along {dim!r}; pass the fit's over"
            )
        x_min, x_max = span or (values_of(x).min().item(), values_of(x).max().item())
        dense = np.linspace(x_min, x_max, _CURVE_POINTS)
        parameters = {
            k: layout.aligned(p, "the fit", layout.vector_sizes(p))
            for k, p in _parameters(fit, model).items()
        }
        for points in draw_points(top, y, x, dim):
            selected = xr.Dataset(parameters).isel(points.where, missing_dims="ignore")
            x_values = [
                values_of(c).isel(points.where, missing_dims="ignore").values
                for c in xs
            ]
            curve = functools.partial(
                _curve, model, key.name, is_tuple, x_values, shown
            )
            band = results_of(expansion_of(apply(curve, dense, selected)))
            value, error = band["value"], band["std_error"]
            flags |= np.bitwise_or.reduce(band["status"][np.isfinite(value)], initial=0)
            top.plot(dense, value, color=points.colour, linewidth=1)
            top.fill_between(
                dense,
                value - error,
                value + error,
                color=points.colour,
                alpha=0.25,
                linewidth=0,
            )
            with np.errstate(all="ignore"):
                residual = points.value - curve(points.x, selected.map(values_of))
                bottom.plot(
                    points.x, residual / points.std_error, ".", color=points.colour
                )
        bottom.axhspan(-1, 1, color="0.9", zorder=0)
        # Points that the fit left out may be hundreds of errors off.
        bottom.set_yscale("symlog", linthresh=3, linscale=2)
        bottom.yaxis.set_major_locator(FixedLocator(_RESIDUAL_TICKS))
        bottom.yaxis.set_major_formatter("{x:g}")
        bottom.yaxis.set_minor_formatter("")
        bottom.set(xlabel=top.get_xlabel(), ylabel="residual / error")
        top.set(xlabel="", yscale=yscale)
    if "chi2" in fit and not fit["status"].dims:
        # A parameter may be flagged although the curve is sound, as in a polynomial.
        shown_flags = fit["status"].item() & (flags | ~Status.NONLINEAR.value)
        figure.suptitle(
            f"χ² = {fit['chi2']:.1f}, expected {fit['chi2_expected']:.1f}, "
            f"p = {fit['p_value']:.2g}: {status_words(shown_flags)}",
            fontsize="medium",
        )
    return figure


def _parameters(fit: xr.Dataset, model: Model) -> dict[Any, xr.DataArray]:
    """Select the estimates that the model takes, as the user may have added others."""
    accepted = inspect.signature(model).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
    return {
        k.name: x
        for k, x in estimates_in(fit).items()
        if takes_any or k.name in accepted
    }


def _curve(
    model: Model,
    name: Any,
    is_tuple: bool,
    xs: list[Any],
    shown: int,
    shown_values: Any,
    parameters: xr.Dataset,
) -> Any:
    """Evaluate the model with `shown_values` in place of the x that is shown."""
    x = (*xs[:shown], shown_values, *xs[shown + 1 :]) if is_tuple else shown_values
    curve = model(x, **{str(k): p.values[()] for k, p in parameters.items()})
    return np.broadcast_to(
        curve[name] if isinstance(curve, Mapping) else curve, shown_values.shape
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
    top, bottom = figure.subplots(2, height_ratios=[3, 1], sharex=True)
    result = results_of(expansion_of(average[data.name]))
    value, error = result["value"].item(), result["std_error"].item()
    weights = average["weight"]
    other_dims = [d for d in weights.dims if d not in data.dims]
    if not set(other_dims) <= set(data.coords) & set(weights.xindexes):
        raise ValueError(
            f"draw the fits along {other_dims} too, or label them along that"
        )
    weights = weights.sel({d: data[d] for d in (*other_dims, *data.xindexes)})
    for points in draw_points(top, data, data[dim], dim):
        bottom.plot(
            points.x, weights[points.where], "o-", markersize=4, color=points.colour
        )
    if np.isfinite(value + error):
        top.axhspan(value - error, value + error, color="0.85", zorder=0)
        # Fits without weight may be hundreds of errors off, or have huge errors.
        low, high = top.get_ylim()
        top.set_ylim(
            max(low, value - _BANDS * error), min(high, value + _BANDS * error)
        )
    bottom.set(xlabel=top.get_xlabel(), ylabel="weight", ylim=(0, None))
    top.set(xlabel="")
    words = status_words(result["status"].item())
    figure.suptitle(f"average {with_error(value, error)}: {words}", fontsize="medium")
    return figure
