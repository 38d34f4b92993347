"""Draw the result of `integral`: the running integral and its plateau."""

from typing import TYPE_CHECKING

import numpy as np

from xautocorr.plotting import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = ("value", "value_lower", "value_upper")
# The interval of a short run is cut off at this many times the value.
_BAND = 2.0


def running_integral(ax: "Axes", painted: panels.Painted, name_series: bool) -> None:
    """Draw the running integral with error bars, and the plateau with its interval."""
    heights = [0.0]
    for (_, result), colour in painted:
        value, lower, upper = (float(result[name]) for name in _SHOWN)
        timed = result.assign_coords(bin_size=result["lag_time"].values)
        style = {"fmt": "o", "color": colour, "ms": 4, "lw": 0.8}
        heights += [*panels.levels(ax, timed, "running_integral", **style)]
        if np.isfinite(upper):
            heights.append(min(upper, _BAND * value))
            ax.axhspan(lower, upper, color=colour, alpha=0.2, lw=0)
            ax.axhline(value, color=colour, lw=1, ls="--" if result["status"] else "-")
    times = np.concatenate([s.result["lag_time"].values for s, _ in painted])
    ax.set(xscale="log", xlim=(times.min() / 1.5, 1.5 * times.max()))
    # Leave headroom for the legend.
    ax.set_ylim(np.nanmin(heights), 1.3 * np.nanmax(heights) or 1)
    for label, text, name in (
        (ax.set_xlabel, "time", "lag_time"),
        (ax.set_ylabel, "integral", "value"),
    ):
        units = {series.result[name].attrs.get("units") for series, _ in painted}
        unit = units.pop() if len(units) == 1 else None
        label(f"{text} ({unit})" if unit else text, parse_math=False)
    key = [
        (panels.legend_handle(marker="o", ls=""), "running integral"),
        (panels.legend_handle(lw=7, alpha=0.3), "plateau, 95%"),
    ]
    panels.legends(
        ax,
        key,
        painted if name_series else [],
        "integral",
        lambda result: [float(result[name]) for name in _SHOWN],
    )
