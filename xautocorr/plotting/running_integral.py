"""Draw the result of `integral`: the running integral and its plateau."""

from typing import TYPE_CHECKING

import numpy as np

from xautocorr.plotting import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These variables hold the plateau and the limits of its interval.
_PLATEAU_VARIABLES = ("value", "value_lower", "value_upper")
# The y axis makes room for the plateau's interval only up to this many times the
# plateau, since the wide interval of a short run would flatten the curve.
_MAX_BAND_RATIO = 2.0


def running_integral(
    ax: "Axes", coloured_series: panels.ColouredSeries, lists_series: bool
) -> None:
    """Draw the running integral with error bars, and the plateau with its interval."""
    heights = [0.0]
    for (_, result), colour in coloured_series:
        value, lower, upper = (float(result[name]) for name in _PLATEAU_VARIABLES)
        # `draw_levels` takes its x from `bin_size`, so put the lag times there.
        by_lag_time = result.assign_coords(bin_size=result["lag_time"].values)
        style = {"fmt": "o", "color": colour, "ms": 4, "lw": 0.8}
        heights += [*panels.draw_levels(ax, by_lag_time, "running_integral", **style)]
        if np.isfinite(upper):
            heights.append(min(upper, _MAX_BAND_RATIO * value))
            ax.axhspan(lower, upper, color=colour, alpha=0.2, lw=0)
            ax.axhline(value, color=colour, lw=1, ls="--" if result["status"] else "-")
    times = np.concatenate([s.result["lag_time"].values for s, _ in coloured_series])
    ax.set(xscale="log", xlim=(times.min() / 1.5, 1.5 * times.max()))
    # Leave headroom for the legend.
    ax.set_ylim(np.nanmin(heights), 1.3 * np.nanmax(heights) or 1)
    for set_label, text, name in (
        (ax.set_xlabel, "time", "lag_time"),
        (ax.set_ylabel, "integral", "value"),
    ):
        units = {
            series.result[name].attrs.get("units") for series, _ in coloured_series
        }
        unit = units.pop() if len(units) == 1 else None
        set_label(f"{text} ({unit})" if unit else text, parse_math=False)
    symbols = [
        (panels.legend_handle(marker="o", ls=""), "running integral"),
        (panels.legend_handle(lw=7, alpha=0.3), "plateau, 95%"),
    ]
    panels.legends(
        ax,
        symbols,
        coloured_series if lists_series else [],
        "integral",
        lambda result: [float(result[name]) for name in _PLATEAU_VARIABLES],
    )
