"""Draw the overlap matrix of `multistate`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xautocorr.formatting import MARK, label_text, status_words
from xautocorr.plotting.panels import PANEL_SIZE, axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An axis gets at most `_TICKS` labels. The cells show their numbers if neither side has
# more than `_NUMBERED` cells.
_TICKS, _NUMBERED = 20, 10
# The colours are logarithmic down to this, since the weak links are what matters.
_FAINTEST = 1e-4


def plot_overlap(result: xr.Dataset, ax: "Axes | Sequence[Axes] | None") -> "Figure":
    """Draw a row for each label and a column for each window. Mark flagged labels."""
    if result["overlap"].ndim != 2 or result["status"].ndim != 1:
        raise ValueError(
            "an overlap matrix needs both its dimensions, and no others; pass the "
            "whole result of one multistate call"
        )
    overlap = result["overlap"].transpose(*result["status"].dims, ...)
    status = result["status"].values
    (axes,) = axes_for(ax, (1, 1), (1.2 * PANEL_SIZE[0], PANEL_SIZE[0]))
    shown = np.maximum(overlap.values, _FAINTEST)
    image = axes.imshow(shown, "Blues", "log", vmin=_FAINTEST, vmax=1, aspect="auto")
    figure: Figure = axes.figure
    figure.colorbar(image, ax=axes, label="overlap", extend="min")
    for axis, dim in zip((axes.yaxis, axes.xaxis), overlap.dims, strict=True):
        names = [*map(label_text, overlap[dim].values)]
        axis.set_label_text(str(dim))
        stride = -(-len(names) // _TICKS)
        axis.set_ticks(range(0, len(names), stride), names[::stride], parse_math=False)
        if axis is axes.xaxis and sum(map(len, names[::stride])) > 2 * _TICKS:
            axis.set_tick_params(labelrotation=90)
    if max(overlap.shape) <= _NUMBERED:
        for (row, column), value in np.ndenumerate(overlap.values):
            colour = "white" if value > 0.03 else "black"
            text = f"{value:.3f}".removeprefix("0") if value >= 5e-4 else ""
            axes.text(column, row, text, color=colour, ha="center", va="center", size=8)
    if status.any():
        beside = axes.get_yaxis_transform()
        for row in np.flatnonzero(status):
            axes.text(1.01, row, MARK, color="C3", va="center", transform=beside)
        words = status_words(np.bitwise_or.reduce(status))
        axes.set_title(f"{MARK} flagged: {words}", fontsize="small", loc="right")
    return figure
