"""Draw estimates as points with error bars."""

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
from xautocorr.formatting import is_marked, printable, status_words
from xautocorr.inputs.containers import Data
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.plotting.panels import MAX_CURVES, PANEL_SIZE, axes_for, caption
from xautocorr.solvers.fit_arguments import Abscissa, Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_estimates(
    data: Data,
    x: Abscissa,
    ax: "Axes | Sequence[Axes] | None" = None,
    hue: Hashable = None,
    yscale: str | None = None,
    **style: Any,
) -> "Figure":
    """Draw each variable against x in a panel, with a colour for each curve."""
    arrays = require_estimates(data, "plot")[1]
    dims = list(dict.fromkeys(d for array in arrays.values() for d in array.dims))
    x = dims[0] if x is None and len(dims) == 1 else x
    if isinstance(x, xr.DataArray):
        drawn_arrays = [y for y in arrays.values() if set(x.dims) <= set(y.dims)]
    else:
        drawn_arrays = [y for y in arrays.values() if x in (*y.dims, *y.coords)]
    xs = [
        Layout(y, ()).aligned(x, "x") if isinstance(x, xr.DataArray) else y[x]
        for y in drawn_arrays
    ]
    x_dims = [dim for abscissa in xs[:1] for dim in abscissa.dims if dim != hue]
    if not x_dims:
        raise ValueError(
            "pass the horizontal axis first: a dimension, a coordinate or a DataArray "
            f"along some of {tuple(dims)}"
        )
    # If x has several dimensions, curves run along the longest that is not `hue`, and
    # colours tell the others apart.
    dim = max(x_dims, key=xs[0].sizes.__getitem__)
    if hue is not None and set(dims) != {dim, hue}:
        raise ValueError(f"colours tell apart all of {dims} but {dim!r}; leave hue out")
    for array in drawn_arrays:
        check_drawable(array, dim)
    all_axes = axes_for(
        ax, (1, len(drawn_arrays)), (PANEL_SIZE[0] * len(drawn_arrays), PANEL_SIZE[1])
    )
    for axes, array, x_values in zip(all_axes, drawn_arrays, xs, strict=True):
        draw_points(axes, array, x_values, dim, **style)
        axes.set_yscale(yscale or axes.get_yscale())
    figure: Figure = all_axes[0].figure
    return figure


def check_drawable(array: xr.DataArray, dim: Hashable) -> None:
    if array.dtype.kind == "c":
        raise TypeError("cannot draw complex estimates; draw .real, .imag or abs()")
    if (n_curves := array.size // max(array.sizes[dim], 1)) > MAX_CURVES:
        raise ValueError(f"cannot draw {n_curves} curves; select {MAX_CURVES} at most")


class Points(NamedTuple):
    """The points of one curve, as they were drawn."""

    where: dict[Hashable, int]
    """The curve's index along each dimension but the one that it runs along."""
    x: Numbers
    value: Numbers
    std_error: Numbers
    colour: Any


def draw_points(
    axes: "Axes", y: xr.DataArray, x: xr.DataArray, dim: Hashable, **style: Any
) -> list[Points]:
    """Draw curves of points with error bars along `dim`. Flagged points are hollow."""
    y = y.transpose(..., dim)
    results, curves, flags = results_of(expansion_of(y)), [], 0
    for index in np.ndindex(y.shape[:-1]):
        where = dict(zip(y.dims, index, strict=False))
        label = literal(caption({d: y[d].values[i] for d, i in where.items()}))
        curve_style: Any = {"fmt": "o", "markersize": 4, "label": label or None} | style
        curve_x = x.isel(where, missing_dims="ignore")
        if estimates_in(curve_x):
            curve_style["xerr"] = results_of(expansion_of(curve_x))["std_error"]
        x_values, value, error = (
            values_of(curve_x).values,
            results["value"][index],
            results["std_error"][index],
        )
        if x_values.dtype.kind in "OSU":
            x_values = np.array([literal(printable(label)) for label in x_values])
        colour = axes.errorbar(x_values, value, error, **curve_style)[0].get_color()
        curves.append(Points(where, x_values, value, error, colour))
        is_flagged = np.array([*map(is_marked, value, results["status"][index])], bool)
        if is_flagged.any():
            hollow_style: Any = {
                "color": colour,
                "markerfacecolor": "white",
                "zorder": 3,
            }
            axes.plot(
                x_values[is_flagged],
                value[is_flagged],
                "o",
                markersize=6,
                **hollow_style,
            )
            flags |= np.bitwise_or.reduce(results["status"][index][is_flagged])
    axes.set(xlabel=_axis_label(x), ylabel=_axis_label(y))
    if x.dtype.kind == "f" and axes.get_xscale() == "linear":
        axes.locator_params("x", nbins=5)  # A narrow range has long labels.
    if flags:
        axes.set_title(f"hollow: {status_words(flags)}", fontsize="small", loc="right")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")
    return curves


def _axis_label(array: xr.DataArray) -> str:
    units = array.attrs.get("units")
    name = str(array.attrs.get("long_name", array.name or ""))
    return literal(printable(f"{name} [{units}]" if units else name))


def literal(text: str) -> str:
    """Keep matplotlib from reading what lies between two dollar signs as a formula."""
    return text.replace("$", r"\$")
