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

# An axis gets at most this many tick labels.
_MAX_TICKS = 20
# The overlaps are written in the cells if the matrix has at most this many rows and
# columns.
_MAX_ANNOTATED_SIZE = 10
# The colour scale is logarithmic from 1 down to this overlap, since the small overlaps
# are the ones that limit a free energy.
_MIN_COLOURED_OVERLAP = 1e-4


def plot_overlap(result: xr.Dataset, ax: "Axes | Sequence[Axes] | None") -> "Figure":
    """Draw the overlap matrix, and mark the rows whose free energy is flagged.

    Each row is a thermodynamic state that has a free energy, and each column is a
    *window*: a state that was simulated.
    """
    if result["overlap"].ndim != 2 or result["status"].ndim != 1:
        raise ValueError(
            "an overlap matrix needs both its dimensions, and no others; pass the "
            "whole result of one multistate call"
        )
    overlap = result["overlap"].transpose(*result["status"].dims, ...)
    status = result["status"].values
    (axes,) = axes_for(ax, (1, 1), (1.2 * PANEL_SIZE[0], PANEL_SIZE[0]))
    clipped_overlap = np.maximum(overlap.values, _MIN_COLOURED_OVERLAP)
    image = axes.imshow(
        clipped_overlap,
        "Blues",
        "log",
        vmin=_MIN_COLOURED_OVERLAP,
        vmax=1,
        aspect="auto",
    )
    figure: Figure = axes.figure
    figure.colorbar(image, ax=axes, label="overlap", extend="min")
    for axis, dim in zip((axes.yaxis, axes.xaxis), overlap.dims, strict=True):
        names = [*map(label_text, overlap[dim].values)]
        axis.set_label_text(str(dim))
        stride = -(-len(names) // _MAX_TICKS)
        axis.set_ticks(range(0, len(names), stride), names[::stride], parse_math=False)
        if axis is axes.xaxis and sum(map(len, names[::stride])) > 2 * _MAX_TICKS:
            axis.set_tick_params(labelrotation=90)
    if max(overlap.shape) <= _MAX_ANNOTATED_SIZE:
        for (row, column), value in np.ndenumerate(overlap.values):
            colour = "white" if value > 0.03 else "black"
            text = f"{value:.3f}".removeprefix("0") if value >= 5e-4 else ""
            axes.text(column, row, text, color=colour, ha="center", va="center", size=8)
    if status.any():
        margin_transform = axes.get_yaxis_transform()
        for row in np.flatnonzero(status):
            axes.text(
                1.01, row, MARK, color="C3", va="center", transform=margin_transform
            )
        flag_names = status_words(np.bitwise_or.reduce(status))
        axes.set_title(f"{MARK} flagged: {flag_names}", fontsize="small", loc="right")
    return figure
