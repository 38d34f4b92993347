"""Estimates as points with error bars."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xautocorr.estimates.bundles import (
    estimates_in,
    expansion_of,
    require_estimates,
    values_of,
)
from xautocorr.estimates.readouts import results_of
from xautocorr.formatting import is_marked, status_words
from xautocorr.inputs.containers import Data
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.plotting.panels import MAX_CURVES, PANEL_SIZE, axes_for, caption

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_estimates(
    data: Data,
    dim: Hashable,
    ax: "Axes | Sequence[Axes] | None" = None,
    hue: Hashable = None,
    **style: Any,
) -> "Figure":
    """A panel for each variable, along `dim`, with a curve for each other entry."""
    arrays = require_estimates(data, "plot")[1]
    dims = list(dict.fromkeys(d for array in arrays.values() for d in array.dims))
    dim = dims[0] if dim is None and len(dims) == 1 else dim
    if dim not in dims:
        raise ValueError(f"pass dim=, the horizontal axis, from {tuple(dims)}")
    if hue is not None and set(dims) != {dim, hue}:
        raise ValueError(f"colours tell apart all of {dims} but {dim!r}; leave hue out")
    shown = [array for array in arrays.values() if dim in array.dims]
    for array in shown:
        check_drawable(array, dim)
    given = axes_for(ax, (1, len(shown)), (PANEL_SIZE[0] * len(shown), PANEL_SIZE[1]))
    for axes, array in zip(given, shown, strict=True):
        draw_points(axes, array, array[dim], dim, **style)
    figure: Figure = given[0].figure
    return figure


def check_drawable(array: xr.DataArray, dim: Hashable) -> None:
    if array.dtype.kind == "c":
        raise TypeError("cannot draw complex estimates; draw .real, .imag or abs()")
    if (n_curves := array.size // max(array.sizes[dim], 1)) > MAX_CURVES:
        raise ValueError(f"cannot draw {n_curves} curves; select {MAX_CURVES} at most")


class Points(NamedTuple):
    """One curve's, as they were drawn."""

    where: dict[Hashable, int]
    x: Numbers
    value: Numbers
    std_error: Numbers
    colour: Any


def draw_points(
    axes: "Axes", y: xr.DataArray, x: xr.DataArray, dim: Hashable, **style: Any
) -> list[Points]:
    """Flagged points are hollow."""
    y = y.transpose(..., dim)
    found, curves, flags = results_of(expansion_of(y)), [], 0
    for index in np.ndindex(y.shape[:-1]):
        where = dict(zip(y.dims, index, strict=False))
        label = caption({d: y[d].values[i] for d, i in where.items()})
        own: Any = {"fmt": "o", "markersize": 4, "label": label or None} | style
        own_x = x.isel(where, missing_dims="ignore")
        if estimates_in(own_x):
            own["xerr"] = results_of(expansion_of(own_x))["std_error"]
        at, value, error = (
            values_of(own_x).values,
            found["value"][index],
            found["std_error"][index],
        )
        colour = axes.errorbar(at, value, error, **own)[0].get_color()
        curves.append(Points(where, at, value, error, colour))
        marked = np.array([*map(is_marked, value, found["status"][index])], bool)
        if marked.any():
            hollow: Any = {"color": colour, "markerfacecolor": "white", "zorder": 3}
            axes.plot(at[marked], value[marked], "o", markersize=6, **hollow)
            flags |= np.bitwise_or.reduce(found["status"][index][marked])
    axes.set(xlabel=_name(x), ylabel=_name(y))
    if x.dtype.kind == "f" and axes.get_xscale() == "linear":
        axes.locator_params("x", nbins=5)  # A narrow range has long labels.
    if flags:
        axes.set_title(f"hollow: {status_words(flags)}", fontsize="small", loc="right")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")
    return curves


def _name(array: xr.DataArray) -> str:
    units = array.attrs.get("units")
    name = str(array.attrs.get("long_name", array.name or ""))
    return f"{name} [{units}]" if units else name
