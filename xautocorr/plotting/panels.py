"""Draw single panels: the binning curve, the spectrum and the heat map."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xautocorr.compiling.compiled import Floats
from xautocorr.formatting import printable, status_words, with_interval
from xautocorr.spectra.curves import mode_curves
from xautocorr.variables import MODES, OSCILLATOR

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A level with fewer bins than this is mostly noise. It is drawn faint, and is ignored
# when the limits of the y axis are chosen.
_MIN_RELIABLE_BINS = 32
# A mode with less than this share of tau_int or of the variance is too small to see. It
# gets no marker, and the axis of timescales is not extended for it.
_MIN_VISIBLE_SHARE = 0.005
# The y axis is logarithmic if the tau_int in a panel differ by more than this factor.
_MAX_LINEAR_TAU_RATIO = 10
# The band for the interval of tau_int is cut off at this many times tau_int.
_MAX_BAND_RATIO = 2.0
# The legend that explains the symbols draws them in this grey, as they stand for every
# series.
_SYMBOL_GREY = "0.35"
_LEGEND_BELOW_AXES: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (0, -0.18),
    "frameon": False,
}

# More curves than this cannot be told apart; a heat map takes any number.
MAX_CURVES = 24
# These are the width and the height of one panel, in inches.
PANEL_SIZE = 4.8, 3.5


def pyplot() -> Any:
    """Import matplotlib's pyplot, or raise an error that says how to install it."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            'plots need matplotlib: pip install "xautocorr[plot]"'
        ) from None
    return pyplot


class PlottedSeries(NamedTuple):
    """The result of one series, and the labels that tell it from the others."""

    labels: dict[Hashable, Any]
    result: xr.Dataset


# Each series is paired with its colour.
ColouredSeries = Sequence[tuple[PlottedSeries, Any]]


def axes_for(ax: Any, shape: tuple[int, int], size: tuple[float, float]) -> Any:
    """Return the given axes, or else those of a new figure, as a flat array."""
    if ax is None:
        ax = pyplot().subplots(*shape, figsize=size, layout="constrained")[1]
    axes = np.ravel(np.asarray(ax, dtype=object))
    if axes.size != math.prod(shape):
        raise ValueError(f"ax must hold {math.prod(shape)} axes, not {axes.size}")
    return axes


def caption(labels: Mapping[Hashable, Any]) -> str:
    """Format labels as one line of text."""
    texts = {
        k: f"{v:g}" if isinstance(v, float | np.floating) else str(v)
        for k, v in labels.items()
    }
    return printable(
        ", ".join(v if k == "variable" else f"{k} = {v}" for k, v in texts.items())
    )


def binning(ax: "Axes", coloured_series: ColouredSeries, lists_series: bool) -> None:
    """Draw the naive and corrected estimates, the fit, and tau_int as a band.

    With `lists_series`, a legend under the panel gives each series' labels and result.
    """
    y_max = 1.0
    for (_, result), colour in coloured_series:
        bin_size = result["bin_size"].values
        tau, lower, upper = interval(result)
        style = {"color": colour, "ms": 4, "lw": 0.8}
        naive_values = draw_levels(ax, result, "tau_naive", fmt="o", **style)
        corrected_values = draw_levels(
            ax, result, "tau_corrected", fmt="s", mfc="white", **style
        )
        y_max = np.nanmax([y_max, *naive_values, *corrected_values])
        ax.plot(
            bin_size,
            result["tau_fit"].values,
            color=colour,
            ls="--" if result["status"] else "-",
        )
        if np.isfinite(upper):
            # The wide interval of a short chain would flatten the curves, so it is cut
            # off, and a triangle marks the cut.
            band_top = min(upper, _MAX_BAND_RATIO * tau)
            ax.axhspan(lower, band_top, color=colour, alpha=0.2, lw=0)
            if band_top < upper:
                ax.plot(bin_size[0], band_top, "^", color=colour, ms=5)
            y_max = max(y_max, band_top)
    ax.set(
        xscale="log",
        xlabel="bin size (samples)",
        ylabel="estimate of tau_int (samples)",
    )
    taus = np.array([float(series.result["tau_int"]) for series, _ in coloured_series])
    min_tau = np.min(taus[taus > 0], initial=y_max)
    # Both scales leave headroom for the legend.
    if np.any(taus > _MAX_LINEAR_TAU_RATIO * min_tau):
        y_min = min(min_tau, 1) / 2
        ax.set(yscale="log", ylim=(y_min, y_max * (y_max / y_min) ** 0.15))
    else:
        ax.set_ylim(0, 1.3 * y_max)
    ax.set_xlim(
        0.7, 1.5 * max(s.result["bin_size"].values[-1] for s, _ in coloured_series)
    )
    symbols = [
        (legend_handle(marker="o", ls=""), "naive"),
        (legend_handle(marker="s", ls="", mfc="white"), "corrected"),
        (legend_handle(), "fit"),
        (legend_handle(lw=7, alpha=0.3), "tau_int"),
    ]
    legends(ax, symbols, coloured_series if lists_series else [])


def draw_levels(ax: "Axes", result: xr.Dataset, name: str, **style: Any) -> Floats:
    """Draw a variable with its error bar at each level.

    Returns the values at the levels with enough bins to set the limits of the axis.
    """
    bin_size, is_reliable = (
        result["bin_size"].values,
        result["n_bins"].values >= _MIN_RELIABLE_BINS,
    )
    value, error = result[name].values, result[name + "_error"].values
    for is_selected, alpha in ((is_reliable, 1.0), (~is_reliable, 0.25)):
        ax.errorbar(
            bin_size[is_selected],
            value[is_selected],
            error[is_selected],
            alpha=alpha,
            **style,
        )
    return np.asarray(value[is_reliable])


def spectrum(ax: "Axes", coloured_series: ColouredSeries, lists_series: bool) -> None:
    """Draw each timescale's share of tau_int and of the variance."""
    max_timescale, y_max = 4.0, 0.1
    symbols = [
        (legend_handle(lw=7, alpha=0.4), "share of tau_int"),
        (legend_handle(ls=":"), "share of the variance"),
    ]
    extra_symbols = {}
    for (_, result), colour in coloured_series:
        mesh, weight = result["timescale"].values, result["weight"].values
        share, alternating_weight = (
            _shares(result)[0],
            result["weight_alternating"].values,
        )
        ax.fill_between(mesh, share, step="mid", color=colour, alpha=0.4, lw=0)
        ax.step(mesh, weight, where="mid", color=colour, ls=":")
        white_weight, is_alternating_visible = (
            float(result["weight_white"]),
            alternating_weight > _MIN_VISIBLE_SHARE,
        )
        if white_weight > _MIN_VISIBLE_SHARE:
            ax.plot(mesh[0] / 2, white_weight, "D", color=colour, ms=5)
            extra_symbols["white noise"] = legend_handle(marker="D", ls="")
        if is_alternating_visible.any():
            ax.plot(
                mesh[is_alternating_visible],
                alternating_weight[is_alternating_visible],
                "v",
                color=colour,
                ms=5,
            )
            extra_symbols["alternating"] = legend_handle(marker="v", ls="")
        max_timescale = np.max(
            mesh[
                (share > _MIN_VISIBLE_SHARE)
                | (weight > _MIN_VISIBLE_SHARE)
                | is_alternating_visible
            ],
            initial=max_timescale,
        )
        y_max = np.nanmax([y_max, white_weight, *share, *weight, *alternating_weight])
        oscillator_weight, timescale, _ = _oscillator(result)
        if oscillator_weight > _MIN_VISIBLE_SHARE:
            ax.plot(timescale, oscillator_weight, "*", color=colour, ms=9)
            extra_symbols["oscillating"] = legend_handle(marker="*", ls="", ms=8)
            max_timescale, y_max = (
                max(max_timescale, timescale),
                max(y_max, oscillator_weight),
            )
        if result.data_vars.get("mode_n_modes", 0):
            max_timescale, y_max = np.maximum(
                (max_timescale, y_max), _modes(ax, result, colour)
            )
            extra_symbols["modes, 95%"] = legend_handle(marker="o", mfc="white")
    min_timescale = min(
        series.result["timescale"].values[0] for series, _ in coloured_series
    )
    ax.set(xscale="log", xlabel="timescale (samples)", ylabel="share")
    ax.set(xlim=(min_timescale / 3, 4 * max_timescale), ylim=(0, 1.45 * y_max))
    symbols += [(handle, name) for name, handle in extra_symbols.items()]
    legends(ax, symbols, coloured_series if lists_series else [])


def mode_intervals(result: xr.Dataset) -> Floats:
    """Return the timescale, weight and frequency of each mode, with their intervals.

    The shape is (quantity, 3, mode), for the estimate and its lower and upper limits.
    """
    n = int(result.data_vars.get("mode_n_modes", 0))
    names = [v.field for v in MODES if v.axes]
    return np.reshape([result[name].values[:n] for name in names if n], (3, 3, n))


def _modes(ax: "Axes", result: xr.Dataset, colour: Any) -> tuple[float, float]:
    """Draw each mode's weight against its timescale, with their intervals.

    Returns the largest timescale and the largest upper limit of a weight.
    """
    x, y, frequency = mode_intervals(result)
    bars = abs(y[1:] - y[0]), abs(x[1:] - x[0])
    ax.errorbar(
        x[0], y[0], *bars, fmt="o", color=colour, mfc="white", ms=4, lw=1, capsize=2
    )
    for mode in np.flatnonzero(frequency[1] > 0):
        ax.annotate(
            f"period {1 / frequency[0, mode]:.3g}",
            (x[0, mode], y[0, mode]),
            (6, 4),
            textcoords="offset points",
            color=colour,
            fontsize="x-small",
        )
    return x[0].max(), y[2].max()


def heat_map(ax: "Axes", column: Sequence[PlottedSeries], dim: Hashable) -> None:
    """Draw the shares of tau_int, summed over half octaves, against a parameter."""
    labels = np.array([series.labels.get(dim, "") for series in column])
    is_numeric = labels.dtype.kind in "iuf" and len(set(labels)) == len(labels)
    x = labels.astype(float) if is_numeric else np.arange(len(labels), dtype=float)
    meshes = [series.result["timescale"].values for series in column]
    step = max(
        0.5, *(np.log2(mesh[1] / mesh[0]) for mesh in meshes if len(mesh) > 1), 0
    )
    octaves = np.log2(np.concatenate(meshes))
    edges = 2 ** np.arange(octaves.min() - step / 4, octaves.max() + step, step)
    shares = np.array([_histogram(series.result, edges) for series in column])
    order = np.argsort(x)
    # The cells meet halfway between adjacent x, and the outer cells are symmetric about
    # their x.
    midpoints = (x[order][1:] + x[order][:-1]) / 2 if len(x) > 1 else x + 0.5
    x_edges = np.r_[
        2 * x.min() - midpoints[0],
        midpoints[: len(x) - 1],
        2 * x.max() - midpoints[-1] + (len(x) == 1),
    ]
    image = ax.pcolormesh(x_edges, edges, shares[order].T, cmap="Blues", vmin=0)
    ax.figure.colorbar(image, ax=ax, label="share of tau_int")
    y_max = 4 * np.max(edges[1:][(shares > _MIN_VISIBLE_SHARE).any(0)], initial=1)
    ax.set(yscale="log", ylim=(edges[0], y_max), ylabel="timescale (samples)")
    ax.set_xlabel(printable(dim), parse_math=False)
    if not is_numeric:
        ax.set_xticks(x, [printable(label) for label in labels], parse_math=False)
    is_flagged = np.array([bool(series.result["status"]) for series in column])
    if is_flagged.any():
        ax.plot(
            x[is_flagged],
            np.full(is_flagged.sum(), y_max / 1.5),
            "x",
            color="C3",
            label="flagged",
        )
        ax.legend(fontsize="small", **_LEGEND_BELOW_AXES)


def _histogram(result: xr.Dataset, edges: Floats) -> Floats:
    """Sum the shares of tau_int, with the oscillator's, between these timescales."""
    timescales = np.r_[result["timescale"].values, _oscillator(result)[1]]
    shares = np.nan_to_num(np.append(*_shares(result)))
    return np.histogram(timescales, edges, weights=shares)[0]


def _shares(result: xr.Dataset) -> tuple[Floats, float]:
    """Return the shares of tau_int of the decaying modes, and of the oscillator."""
    mesh, oscillator_tau = result["timescale"].values, _oscillator(result)[2]
    decaying_tau = result["weight"].values * mode_curves.tau_int(mesh)
    alternating_tau = result["weight_alternating"].values @ mode_curves.tau_int(
        mesh, True
    )
    total = (
        decaying_tau.sum()
        + alternating_tau
        + float(result["weight_white"])
        + oscillator_tau
    )
    return decaying_tau / total, oscillator_tau / total


def _oscillator(result: xr.Dataset) -> tuple[float, float, float]:
    """Return the oscillator's weight, timescale and part of tau_int, or else zeros."""
    has_oscillator_variables = all(
        variable.name in result.data_vars for variable in OSCILLATOR
    )
    weight = float(result["weight_oscillating"]) if has_oscillator_variables else 0.0
    if not weight > 0:
        return 0.0, 0.0, 0.0
    names = ("frequency", "quality", "inertia")
    poles = mode_curves.oscillator_poles(
        *(float(result[f"oscillation_{x}"]) for x in names)
    )
    tau_int = sum(c / np.tanh(-z / 2) for c, z in poles).real
    return weight, -1 / poles[0][1].real, weight * tau_int


def interval(result: xr.Dataset) -> tuple[float, float, float]:
    """Return tau_int and the limits of its interval.

    A stored result of release 0.1.0 has only an error, from which the limits are
    derived.
    """
    tau = float(result["tau_int"])
    factor = 1 + 2 * float(result["tau_int_error"]) / tau
    lower = float(result.data_vars.get("tau_int_lower", tau / factor))
    return tau, lower, float(result.data_vars.get("tau_int_upper", tau * factor))


def legend_handle(**style: Any) -> Any:
    from matplotlib.lines import Line2D

    defaults: dict[str, Any] = {"color": _SYMBOL_GREY, "ms": 4}
    return Line2D([], [], **defaults | style)


def legends(
    ax: "Axes",
    symbols: list[tuple[Any, str]],
    coloured_series: ColouredSeries,
    name: str = "tau_int",
    limits: Callable[[xr.Dataset], Sequence[float]] = interval,
) -> None:
    """Explain the symbols at the top of a panel, and list the series underneath.

    `symbols` has pairs (handle, text). Each series is listed with the result called
    `name`, for which `limits` returns (value, lower, upper).
    """
    from matplotlib.legend import Legend

    style: dict[str, Any] = {
        "fontsize": "small",
        "handlelength": 1.5,
        "columnspacing": 1,
    }
    handles, names = zip(*symbols, strict=True)
    ncols = 2 if len(names[0]) > 10 else 4
    ax.add_artist(
        Legend(
            ax, handles, names, loc="upper left", ncols=ncols, frameon=False, **style
        )
    )
    if not coloured_series:
        return
    lines = [
        legend_handle(color=colour, ls="--" if s.result["status"] else "-")
        for s, colour in coloured_series
    ]
    legend = ax.legend(lines, ["-"] * len(lines), **style, **_LEGEND_BELOW_AXES)
    # The texts are set afterwards, because matplotlib gives a meaning to "_" and "$" in
    # a label.
    for text, ((labels, result), _) in zip(
        legend.get_texts(), coloured_series, strict=True
    ):
        value = with_interval(*limits(result))
        line_text = f"{caption(labels)}: " * bool(labels) + f"{name} {value}"
        if status := int(result["status"]):
            line_text += f" [{status_words(status)}]"
            text.set_color("C3")
        text.set(text=line_text, parse_math=False)
