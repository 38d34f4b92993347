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

# Levels with fewer bins are mostly noise: they are drawn faint, and set no limits.
_SOLID_BINS = 32
# A smaller share is not visible, and sets no limits.
_VISIBLE = 0.005
# Series whose tau_int differ by more than this factor share a logarithmic axis.
_LINEAR_RANGE = 10
# The band of tau_int reaches no higher than this many times its value.
_BAND = 2.0
_KEY = "0.35"
_BELOW: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (0, -0.18),
    "frameon": False,
}

# More curves than this cannot be told apart; a heat map takes any number.
MAX_CURVES = 24
PANEL_SIZE = 4.8, 3.5  # Inches.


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
Painted = Sequence[tuple[PlottedSeries, Any]]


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


def binning(ax: "Axes", painted: Painted, name_series: bool) -> None:
    """Draw the naive and corrected estimates, the fit, and tau_int as a band."""
    top = 1.0
    for (_, result), colour in painted:
        size = result["bin_size"].values
        tau, lower, upper = interval(result)
        style = {"color": colour, "ms": 4, "lw": 0.8}
        naive = levels(ax, result, "tau_naive", fmt="o", **style)
        corrected = levels(ax, result, "tau_corrected", fmt="s", mfc="white", **style)
        top = np.nanmax([top, *naive, *corrected])
        ax.plot(
            size,
            result["tau_fit"].values,
            color=colour,
            ls="--" if result["status"] else "-",
        )
        if np.isfinite(upper):
            # The interval of a short chain is cut off, rather than flatten the curves.
            shown = min(upper, _BAND * tau)
            ax.axhspan(lower, shown, color=colour, alpha=0.2, lw=0)
            if shown < upper:
                ax.plot(size[0], shown, "^", color=colour, ms=5)
            top = max(top, shown)
    ax.set(
        xscale="log",
        xlabel="bin size (samples)",
        ylabel="estimate of tau_int (samples)",
    )
    taus = np.array([float(series.result["tau_int"]) for series, _ in painted])
    least = np.min(taus[taus > 0], initial=top)
    # Both scales leave headroom for the legend.
    if np.any(taus > _LINEAR_RANGE * least):
        bottom = min(least, 1) / 2
        ax.set(yscale="log", ylim=(bottom, top * (top / bottom) ** 0.15))
    else:
        ax.set_ylim(0, 1.3 * top)
    ax.set_xlim(0.7, 1.5 * max(s.result["bin_size"].values[-1] for s, _ in painted))
    key = [
        (legend_handle(marker="o", ls=""), "naive"),
        (legend_handle(marker="s", ls="", mfc="white"), "corrected"),
        (legend_handle(), "fit"),
        (legend_handle(lw=7, alpha=0.3), "tau_int"),
    ]
    legends(ax, key, painted if name_series else [])


def levels(ax: "Axes", result: xr.Dataset, name: str, **style: Any) -> Floats:
    """Draw a variable with its error bar at each level.

    Returns the values at the levels with enough bins to set the limits of the axis.
    """
    size, solid = result["bin_size"].values, result["n_bins"].values >= _SOLID_BINS
    value, bar = result[name].values, result[name + "_error"].values
    for selected, alpha in ((solid, 1.0), (~solid, 0.25)):
        ax.errorbar(
            size[selected], value[selected], bar[selected], alpha=alpha, **style
        )
    return np.asarray(value[solid])


def spectrum(ax: "Axes", painted: Painted, name_series: bool) -> None:
    """Draw each timescale's share of tau_int and of the variance."""
    slowest, top = 4.0, 0.1
    key = [
        (legend_handle(lw=7, alpha=0.4), "share of tau_int"),
        (legend_handle(ls=":"), "share of the variance"),
    ]
    extras = {}
    for (_, result), colour in painted:
        mesh, weight = result["timescale"].values, result["weight"].values
        share, alternating = _shares(result)[0], result["weight_alternating"].values
        ax.fill_between(mesh, share, step="mid", color=colour, alpha=0.4, lw=0)
        ax.step(mesh, weight, where="mid", color=colour, ls=":")
        white, seen = float(result["weight_white"]), alternating > _VISIBLE
        if white > _VISIBLE:
            ax.plot(mesh[0] / 2, white, "D", color=colour, ms=5)
            extras["white noise"] = legend_handle(marker="D", ls="")
        if seen.any():
            ax.plot(mesh[seen], alternating[seen], "v", color=colour, ms=5)
            extras["alternating"] = legend_handle(marker="v", ls="")
        slowest = np.max(
            mesh[(share > _VISIBLE) | (weight > _VISIBLE) | seen], initial=slowest
        )
        top = np.nanmax([top, white, *share, *weight, *alternating])
        oscillating, timescale, _ = _oscillator(result)
        if oscillating > _VISIBLE:
            ax.plot(timescale, oscillating, "*", color=colour, ms=9)
            extras["oscillating"] = legend_handle(marker="*", ls="", ms=8)
            slowest, top = max(slowest, timescale), max(top, oscillating)
        if result.data_vars.get("mode_n_modes", 0):
            slowest, top = np.maximum((slowest, top), _modes(ax, result, colour))
            extras["modes, 95%"] = legend_handle(marker="o", mfc="white")
    fastest = min(series.result["timescale"].values[0] for series, _ in painted)
    ax.set(xscale="log", xlabel="timescale (samples)", ylabel="share")
    ax.set(xlim=(fastest / 3, 4 * slowest), ylim=(0, 1.45 * top))
    key += [(handle, name) for name, handle in extras.items()]
    legends(ax, key, painted if name_series else [])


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
    places = np.array([series.labels.get(dim, "") for series in column])
    ordered = places.dtype.kind in "iuf" and len(set(places)) == len(places)
    x = places.astype(float) if ordered else np.arange(len(places), dtype=float)
    meshes = [series.result["timescale"].values for series in column]
    step = max(
        0.5, *(np.log2(mesh[1] / mesh[0]) for mesh in meshes if len(mesh) > 1), 0
    )
    octaves = np.log2(np.concatenate(meshes))
    edges = 2 ** np.arange(octaves.min() - step / 4, octaves.max() + step, step)
    shares = np.array([_histogram(series.result, edges) for series in column])
    order = np.argsort(x)
    middles = (x[order][1:] + x[order][:-1]) / 2 if len(x) > 1 else x + 0.5
    sides = np.r_[
        2 * x.min() - middles[0],
        middles[: len(x) - 1],
        2 * x.max() - middles[-1] + (len(x) == 1),
    ]
    image = ax.pcolormesh(sides, edges, shares[order].T, cmap="Blues", vmin=0)
    ax.figure.colorbar(image, ax=ax, label="share of tau_int")
    top = 4 * np.max(edges[1:][(shares > _VISIBLE).any(0)], initial=1)
    ax.set(yscale="log", ylim=(edges[0], top), ylabel="timescale (samples)")
    ax.set_xlabel(printable(dim), parse_math=False)
    if not ordered:
        ax.set_xticks(x, [printable(place) for place in places], parse_math=False)
    flagged = np.array([bool(series.result["status"]) for series in column])
    if flagged.any():
        ax.plot(
            x[flagged],
            np.full(flagged.sum(), top / 1.5),
            "x",
            color="C3",
            label="flagged",
        )
        ax.legend(fontsize="small", **_BELOW)


def _histogram(result: xr.Dataset, edges: Floats) -> Floats:
    """Sum the shares of tau_int, with the oscillator's, between these timescales."""
    places = np.r_[result["timescale"].values, _oscillator(result)[1]]
    shares = np.nan_to_num(np.append(*_shares(result)))
    return np.histogram(places, edges, weights=shares)[0]


def _shares(result: xr.Dataset) -> tuple[Floats, float]:
    """Return the shares of tau_int of the decaying modes, and of the oscillator."""
    mesh, oscillating = result["timescale"].values, _oscillator(result)[2]
    decaying = result["weight"].values * mode_curves.tau_int(mesh)
    alternating = result["weight_alternating"].values @ mode_curves.tau_int(mesh, True)
    total = decaying.sum() + alternating + float(result["weight_white"]) + oscillating
    return decaying / total, oscillating / total


def _oscillator(result: xr.Dataset) -> tuple[float, float, float]:
    """Return the oscillator's weight, timescale and part of tau_int, or else zeros."""
    is_whole = all(variable.name in result.data_vars for variable in OSCILLATOR)
    weight = float(result["weight_oscillating"]) if is_whole else 0.0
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

    defaults: dict[str, Any] = {"color": _KEY, "ms": 4}
    return Line2D([], [], **defaults | style)


def legends(
    ax: "Axes",
    key: list[tuple[Any, str]],
    painted: Painted,
    name: str = "tau_int",
    limits: Callable[[xr.Dataset], Sequence[float]] = interval,
) -> None:
    """Add a key to the symbols along the top, and each series' result underneath."""
    from matplotlib.legend import Legend

    style: dict[str, Any] = {
        "fontsize": "small",
        "handlelength": 1.5,
        "columnspacing": 1,
    }
    handles, names = zip(*key, strict=True)
    ncols = 2 if len(names[0]) > 10 else 4
    ax.add_artist(
        Legend(
            ax, handles, names, loc="upper left", ncols=ncols, frameon=False, **style
        )
    )
    if not painted:
        return
    lines = [
        legend_handle(color=colour, ls="--" if s.result["status"] else "-")
        for s, colour in painted
    ]
    legend = ax.legend(lines, ["-"] * len(lines), **style, **_BELOW)
    # The texts are set afterwards, because matplotlib gives a meaning to "_" and "$" in
    # a label.
    for text, ((labels, result), _) in zip(legend.get_texts(), painted, strict=True):
        value = with_interval(*limits(result))
        words = f"{caption(labels)}: " * bool(labels) + f"{name} {value}"
        if status := int(result["status"]):
            words += f" [{status_words(status)}]"
            text.set_color("C3")
        text.set(text=words, parse_math=False)
