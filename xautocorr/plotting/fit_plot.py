"""A fit: its points, its curve with a band, and its residuals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xautocorr.core import variables
from xautocorr.estimates.black_box import apply
from xautocorr.estimates.bundles import estimates_in, expansion_of, require_estimates
from xautocorr.estimates.readouts import results_of
from xautocorr.formatting import status_words
from xautocorr.inputs.containers import Data
from xautocorr.plotting.error_bar_plot import check_drawable, draw_points
from xautocorr.plotting.panels import PANEL_SIZE, pyplot
from xautocorr.solvers.fit_arguments import Model, Over, abscissae, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE_POINTS = 100


def plot_fit(
    data: Data,
    over: Over,
    fit: xr.Dataset,
    model: Model | None = None,
    span: tuple[float, float] | None = None,
) -> "Figure":
    """A column for each variable. The first of `over` is the horizontal axis."""
    if model is None or not {v.name for v in variables.FIT} <= set(fit):
        raise TypeError("pass the result of fit() as fit=, and its model as model=")
    arrays = require_estimates(data, "plot")[1]
    parameters = fit[[key.name for key in estimates_in(fit)]]
    figure, grid = pyplot().subplots(
        2,
        len(arrays),
        figsize=(PANEL_SIZE[0] * len(arrays), 1.3 * PANEL_SIZE[1]),
        height_ratios=[3, 1],
        sharex=True,
        squeeze=False,
        layout="constrained",
    )
    for (key, y), (top, bottom) in zip(arrays.items(), grid.T, strict=True):
        layout, (x, *others) = abscissae(y, over)
        dim = layout.fitted[0]
        check_drawable(y, dim)
        if any(dim in other.dims for other in others):
            raise ValueError(f"cannot draw a curve that has several x along {dim!r}")
        y, x = y.transpose(..., dim), plain(x)
        first, last = span or (x.min().item(), x.max().item())
        dense = np.linspace(first, last, _CURVE_POINTS)
        colours = draw_points(top, y, x, dim)
        for index, colour in zip(np.ndindex(y.shape[:-1]), colours, strict=True):
            where = dict(zip(y.dims, index, strict=False))
            at, *labels = (
                plain(c).isel(where, missing_dims="ignore").values for c in (x, *others)
            )
            own = {
                name: layout.aligned(p, "the fit").isel(where, missing_dims="ignore")
                for name, p in parameters.items()
            }
            both = np.concatenate([dense, at])
            xs = (both, *labels) if others or isinstance(over, list | tuple) else both
            curve = results_of(
                expansion_of(
                    apply(_curve, model, key.name, xs, len(both), xr.Dataset(own))
                )
            )
            value, error = (curve[k][:_CURVE_POINTS] for k in ("value", "std_error"))
            top.plot(dense, value, color=colour, linewidth=1)
            top.fill_between(
                dense,
                value - error,
                value + error,
                color=colour,
                alpha=0.25,
                linewidth=0,
            )
            points = results_of(expansion_of(y.isel(where)))
            with np.errstate(all="ignore"):
                pulls = (points["value"] - curve["value"][_CURVE_POINTS:]) / points[
                    "std_error"
                ]
            bottom.plot(at, pulls, "o", color=colour, markersize=4)
        bottom.axhspan(-1, 1, color="0.9", zorder=0)
        bottom.set(xlabel=top.get_xlabel(), ylabel="residual / error")
        top.set_xlabel("")
    if not fit["status"].dims:
        figure.suptitle(
            f"χ² = {fit['chi2']:.1f}, dof = {fit['dof']:d}, p = {fit['p_value']:.2g}: "
            + status_words(fit["status"].item()),
            fontsize="medium",
        )
    drawn: Figure = figure
    return drawn


def _curve(model: Model, name: Any, xs: Any, n: int, parameters: xr.Dataset) -> Any:
    curve = model(xs, **{str(k): p.values[()] for k, p in parameters.items()})
    return np.broadcast_to(curve[name] if isinstance(curve, Mapping) else curve, n)
