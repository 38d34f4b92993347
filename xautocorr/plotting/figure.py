"""Arrange the series of a result in panels, and choose their colours."""

import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from xautocorr.analysis.averages import spectrum, spectrum_and_modes
from xautocorr.checks.records import Method
from xautocorr.estimates.bundles import estimates_in, refuse_for_estimates
from xautocorr.inputs.options import DEFAULTS, takes_samples
from xautocorr.inputs.plain.conversion import Plain, is_plain
from xautocorr.inputs.warning import option
from xautocorr.plotting import panels
from xautocorr.plotting.error_bar_plot import plot_estimates
from xautocorr.plotting.fit_plot import plot_fit, plot_model_average
from xautocorr.plotting.overlap_plot import plot_overlap
from xautocorr.plotting.panels import MAX_CURVES, PANEL_SIZE, PlottedSeries, pyplot
from xautocorr.plotting.running_integral import running_integral
from xautocorr.results.dataframes import computed_together, leaves
from xautocorr.states.report import with_modes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A figure with more columns of panels than this is refused.
_MAX_COLUMNS = 16
# The figure grows by this many inches for each series that is listed under a panel.
_LEGEND_LINE_HEIGHT = 0.18
_PANELS = {"binning": panels.binning, "spectrum": panels.spectrum}


def plot(
    result: xr.Dataset | xr.DataTree | Plain,
    *,
    hue: Hashable = None,
    col: Hashable = None,
    heatmap: Hashable = None,
    panel: Literal["binning", "spectrum"] | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
    modes: xr.Dataset | xr.DataTree | None = None,
    **options: Any,
) -> "Figure":
    """Draw the result of `spectrum`: the binning curve beside the spectrum.

    The spectrum shows each timescale's share of `tau_int` as well as of the variance,
    because a tiny slow weight can dominate. A flagged series shows its status.
    The result of `integral` gets one panel, the running integral with its plateau.
    A triangle marks an interval of `tau_int` that is cut off at twice its value.

    For a result of `multistate`, it draws the overlap matrix and takes only `ax`.

    Parameters
    ----------
    hue, col
        The dimensions whose entries get different colours, and different columns. The
        variables of a tree count as the dimension "variable", and get a column each.
    heatmap
        Draw instead a heat map of the shares of `tau_int` against this dimension.
    panel
        Draw only this panel.
    ax
        Axes to draw in: one for each panel. A single one gets the binning curve, unless
        `panel` or `heatmap` says otherwise.
    modes
        The result of `modes` for the same series, to draw over the spectrum with their
        intervals.
    **options
        Plain samples, such as a numpy array, may stand in place of the result. These
        are then the keywords of `spectrum`.

    Examples
    --------
    >>> result = xautocorr.models.var1(100_000, seed=0).autocorr.spectrum()
    >>> len(xautocorr.plot(result).axes)
    2
    """
    plt = pyplot()
    if is_plain(result):
        options |= {"hue": hue, "col": col, "heatmap": heatmap, "panel": panel}
        return plot_samples(result, ax=ax, modes=modes, **options)
    if options:
        raise TypeError(f"plot() got an unexpected keyword argument {min(options)!r}")
    if isinstance(result, xr.Dataset) and {"free_energy", "overlap"} <= set(result):
        if any(x is not None for x in (hue, col, heatmap, panel, modes)):
            raise TypeError("the figure of an overlap matrix takes only ax")
        return plot_overlap(result, ax)
    if panel not in (None, *_PANELS):
        raise ValueError(f"panel must be one of {tuple(_PANELS)}, not {panel!r}")
    results = leaves(result) if isinstance(result, xr.Dataset | xr.DataTree) else {}
    panel_drawers = [_PANELS[panel]] if panel else list(_PANELS.values())
    if results and all("running_integral" in leaf for leaf in results.values()):
        if any(x is not None for x in (heatmap, panel, modes)):
            raise ValueError("heatmap, panel and modes are for a spectrum")
        panel_drawers = [running_integral]
    elif not results or not all("tau_fit" in leaf for leaf in results.values()):
        raise TypeError(
            "plot() takes the result of spectrum() or of integral(); for samples, use "
            ".autocorr.plot()"
        )
    if modes is not None:
        if heatmap is not None or panel == "binning":
            raise ValueError("modes are drawn only in the spectrum's panel")
        mode_sets = leaves(modes) if isinstance(modes, xr.Dataset | xr.DataTree) else {}
        if set(mode_sets) != set(results):
            raise ValueError(
                "modes must be the result of modes() for the same variables"
            )
        results = {name: with_modes(results[name], mode_sets[name]) for name in results}
    if len(results) > 1 and col is None and "variable" not in (hue, heatmap):
        col = "variable"
    columns = _columns(results, col, [hue, col, heatmap], heatmap)

    n_given_axes = None if ax is None else np.size(np.asarray(ax, dtype=object))
    if heatmap is not None or n_given_axes == len(columns):
        panel_drawers = panel_drawers[:1]
    shape = (
        (1, len(panel_drawers))
        if len(columns) == 1
        else (len(panel_drawers), len(columns))
    )
    legend_height = (
        _LEGEND_LINE_HEIGHT * max(map(len, columns.values())) * (heatmap is None)
    )
    size = PANEL_SIZE[0] * shape[1], PANEL_SIZE[1] * shape[0] + legend_height
    all_axes = panels.axes_for(ax, shape, size)

    colours = _colours(
        [series for column in columns.values() for series in column], hue, plt
    )
    for (title, column), axes in zip(
        columns.items(), all_axes.reshape(len(panel_drawers), -1).T, strict=True
    ):
        if heatmap is not None:
            panels.heat_map(axes[0], column, heatmap)
        else:
            coloured_series = [
                (series, colours[_colour_key(series, hue)]) for series in column
            ]
            for draw_panel, panel_axes in zip(panel_drawers, axes, strict=True):
                draw_panel(panel_axes, coloured_series, panel_axes is axes[0])
        axes[0].set_title(title, parse_math=False)
    figure: Figure = all_axes.flat[0].figure
    return figure


@takes_samples
def plot_samples(
    data: Any, dim: Hashable = None, method: Method = "likelihood", **options: Any
) -> "Figure":
    """Compute `spectrum` and `modes` in one pass, and draw them.

    Other keywords are those of `xautocorr.plot`. Estimates are drawn with error bars
    against `dim`, which may also be a coordinate or a DataArray. They take `ax`,
    `yscale` and the keywords of matplotlib's `errorbar`.

    To draw a fit with the estimates, pass instead the `fit` over `dim` and its `model`,
    and optionally the curve's `span` and a `yscale`. The band is one standard error of
    the curve, and the residuals count only the errors of y. To draw a model average,
    plot one parameter of the fits along `dim`, and pass the result of `model_average`
    as `average`.
    """
    pyplot()
    sample_options = {name: options.pop(name) for name in DEFAULTS if name in options}
    if estimates_in(data):
        refuse_for_estimates("plot", sample_options)
        if "average" in options:
            return plot_model_average(data, dim, **options)
        return (plot_fit if "fit" in options else plot_estimates)(data, dim, **options)
    shows_modes = options.get("heatmap") is None and options.get("panel") != "binning"
    result = (spectrum_and_modes if shows_modes else spectrum)(
        data, dim, method, **sample_options
    )
    return plot(result, **options)


def _columns(
    results: dict[str, xr.Dataset],
    col: Hashable,
    requested_dims: list[Hashable],
    heatmap: Hashable,
) -> dict[str, list[PlottedSeries]]:
    """Group the series by column title. The layout is checked before computing."""
    dims = ["variable", *(d for leaf in results.values() for d in leaf["status"].dims)]
    for name in requested_dims:
        if name is not None and name not in dims:
            raise ValueError(
                f"there is no dimension {name!r} among {list(dict.fromkeys(dims))}"
            )
    sizes = [leaf["status"].sizes for leaf in results.values()]
    n_columns = len(results) if col == "variable" else max(s.get(col, 1) for s in sizes)
    curve_counts = [
        np.prod([n for d, n in s.items() if d not in (col, heatmap)]) for s in sizes
    ]
    n_curves = max(curve_counts) if "variable" in (col, heatmap) else sum(curve_counts)
    if n_columns > _MAX_COLUMNS or not 0 < n_curves <= (
        MAX_CURVES if heatmap is None else 1
    ):
        raise ValueError(
            f"cannot draw {n_columns} columns of {int(n_curves)} "
            f"{'series' if heatmap is None else 'heat maps'} each; select some, pool "
            f"them with {option('replica_dim')}, or use {option('col')} or "
            f"{option('heatmap')}"
        )

    columns: dict[str, list[PlottedSeries]] = {}
    for name, leaf in computed_together(results).items():
        series_sizes = leaf["status"].sizes
        for index in itertools.product(*map(range, series_sizes.values())):
            where = dict(zip(series_sizes, index, strict=True))
            labels = {"variable": name} | {
                d: leaf[d].values[i] for d, i in where.items()
            }
            title_dims = ["variable"] * (len(results) == 1) + [col]
            title = panels.caption(
                {k: labels.pop(k) for k in dict.fromkeys(title_dims) if k in labels}
            )
            columns.setdefault(title, []).append(
                PlottedSeries(labels, leaf.isel(where))
            )
    return columns


def _colour_key(series: PlottedSeries, hue: Hashable) -> str:
    """Return a text that is equal for series that are to share a colour."""
    return panels.caption({k: v for k, v in series.labels.items() if hue in (None, k)})


def _colours(series: list[PlottedSeries], hue: Hashable, plt: Any) -> dict[str, Any]:
    keys = list(dict.fromkeys(_colour_key(plotted, hue) for plotted in series))
    if len(keys) <= 10:
        return {key: f"C{i}" for i, key in enumerate(keys)}
    return dict(
        zip(keys, plt.get_cmap("viridis")(np.linspace(0, 0.9, len(keys))), strict=True)
    )
