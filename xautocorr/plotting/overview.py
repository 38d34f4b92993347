"""Draw pages with a row for each quantity: its trace, binning curve and modes."""

import math
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from xautocorr.compiling.compiled import Floats
from xautocorr.formatting import status_words, verdict, with_error, with_interval
from xautocorr.plotting import panels
from xautocorr.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ROWS_A_PAGE = 6
# These sizes are in inches. They are fixed, since an automatic layout takes longer than
# the drawing.
_WIDTH, _ROW, _BETWEEN, _TOP, _BOTTOM = 12.0, 1.45, 0.85, 0.5, 1.1
# More chains than this cannot be told apart in one panel.
_CHAINS = 8
_TITLE_LETTERS = 58
_LEAST_WEIGHT = 1e-3
_KEY = (
    "Traces: averages of bins; dashed at the cut. Binning: ● naive, □ corrected, the "
    "fit, and tau_int with its interval as a band. Modes: ● with 95% intervals, "
    "★ oscillating, ◆ white noise; bars are the spectrum."
)


class Trace(NamedTuple):
    times: Floats
    averages: Floats
    """The averages of bins, of shape (chain, time)."""
    cuts: Floats
    """The time at which each chain begins to count; NaN if it is not cut."""
    units: str


class Quantity(NamedTuple):
    title: str
    results: list[xr.Dataset]
    """One spectrum for each chain, or a single spectrum of all chains together."""
    trace: Trace | None
    disagree: bool = False


class Overview(NamedTuple):
    quantities: list[Quantity]
    remark: str = ""

    @property
    def n_pages(self) -> int:
        return math.ceil(len(self.quantities) / ROWS_A_PAGE)

    def pages(self) -> Iterator["Figure"]:
        """Yield the pages one by one. They bypass pyplot, and so need no closing."""
        for page in range(self.n_pages):
            number = f"Page {page + 1} of {self.n_pages}. " * (self.n_pages > 1)
            on_page = self.quantities[page * ROWS_A_PAGE :][:ROWS_A_PAGE]
            yield _page(on_page, number + self.remark)


def _page(quantities: list[Quantity], remark: str) -> "Figure":
    from matplotlib.figure import Figure

    rows = len(quantities)
    height = _TOP + rows * _ROW + (rows - 1) * _BETWEEN + _BOTTOM
    figure = Figure(figsize=(_WIDTH, height))
    grid = {
        "left": 0.085,
        "right": 0.985,
        "top": 1 - _TOP / height,
        "bottom": _BOTTOM / height,
        "hspace": _BETWEEN / _ROW,
        "wspace": 0.22,
        "width_ratios": [1.5, 1, 1],
    }
    axes = figure.subplots(rows, 3, squeeze=False, gridspec_kw=grid)
    for quantity, (left, middle, right) in zip(quantities, axes, strict=True):
        shown = quantity.results[:_CHAINS]
        _trace(left, quantity)
        _binning(middle, shown)
        _modes(right, shown)
        _titles(left, middle, quantity)
    for ax in axes.flat:
        ax.tick_params(labelsize=8)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_size(8)
    footer = "\n".join([textwrap.shorten(remark, 200), _KEY])
    figure.text(0.015, 0.1 / height, footer, size=7.5, color="0.35", parse_math=False)
    return figure


def _titles(left: "Axes", middle: "Axes", quantity: Quantity) -> None:
    name = textwrap.fill(quantity.title, _TITLE_LETTERS, max_lines=2, placeholder="…")
    left.set_title(name, loc="left", size=10, weight="bold", parse_math=False)
    results = quantity.results
    statuses = [int(result["status"]) for result in results]
    flagged = [status for status in statuses if status not in (0, Status.CONSTANT)]
    if len(results) == 1:
        (result,) = results
        words = verdict(
            statuses[0], int(result["n_samples"]), float(result["n_required"])
        )
        text = with_error(result["average"].item(), float(result["std_error"]))
        text = f"average {text}    "
        if np.isfinite(result["tau_int"]):
            text += f"tau_int {with_interval(*panels.interval(result))}    "
    else:
        text = f"{len(results)} chains apart"
        text += f", {_CHAINS} drawn" * (len(results) > _CHAINS) + "    "
        flags = status_words(np.bitwise_or.reduce(flagged or statuses))
        words = f"{len(flagged)} flagged: {flags}" if flagged else flags
        words = "they disagree; " * quantity.disagree + words
    colour = "C3" if flagged or quantity.disagree else "black"
    middle.set_title(textwrap.fill(text + words, 100), loc="left", size=9, color=colour)


def _trace(ax: "Axes", quantity: Quantity) -> None:
    trace = quantity.trace
    if trace is None:
        _say(ax, "the file has no samples")
        return
    averages, cuts = trace.averages[:_CHAINS], trace.cuts[:_CHAINS]
    for k, (values, cut) in enumerate(zip(averages, cuts, strict=True)):
        ax.plot(trace.times, values, color=f"C{k}", lw=0.8)
        if np.isfinite(cut):
            ax.axvline(cut, color=f"C{k}" if len(cuts) > 1 else "C3", ls="--", lw=1.2)
    if len(quantity.results) == 1 and np.isfinite(
        mean := quantity.results[0]["average"].item().real
    ):
        ax.axhline(mean, color="black", lw=0.6)
    # A transient that was cut may leave the panel, rather than flatten the rest.
    half_bin = (trace.times[-1] - trace.times[0]) / len(trace.times) / 2
    after_cut = averages[
        np.isfinite(averages) & ~(trace.times - half_bin < cuts[:, None])
    ]
    if (
        np.isfinite(cuts).any()
        and after_cut.size
        and (span := np.ptp(after_cut) / 2) > 0
    ):
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, after_cut.min() - span), min(high, after_cut.max() + span))
    ax.ticklabel_format(axis="x", useOffset=False, scilimits=(-4, 8))
    ax.locator_params(nbins=5)
    # Write each tick in full, since matplotlib's common factor would overlap the title.
    ax.yaxis.set_major_formatter(lambda y, _: _tick(y, ax))
    ax.set_xlabel(trace.units, parse_math=False)


def _tick(value: float, ax: "Axes") -> str:
    low, high = ax.get_ylim()
    if abs(value) < 1e-9 * abs(high - low):
        return "0"
    digits = math.log10(max(abs(value) / abs(high - low), 1))
    return f"{value:.{max(int(digits) + 3, 6)}g}"


def _binning(ax: "Axes", results: list[xr.Dataset]) -> None:
    heights = [1.0]
    for k, result in enumerate(results):
        tau, lower, upper = panels.interval(result)
        if not np.isfinite(tau):
            continue
        size, colour = result["bin_size"].values, f"C{k}"
        style = {"color": colour, "ms": 3}
        naive = panels.levels(ax, result, "tau_naive", fmt="o", lw=0.6, **style)
        if len(results) == 1:  # Error bars are hidden, as they would crowd the panel.
            panels.levels(ax, result, "tau_corrected", fmt="s", mfc="w", lw=0, **style)
        ax.plot(size, result["tau_fit"].values, color=colour, lw=1)
        ax.axhspan(lower, upper, color=colour, alpha=0.2 / len(results) ** 0.5, lw=0)
        heights += [tau, *naive]
    shown = np.array(heights)[np.array(heights) > 0]
    if len(heights) == 1:
        _say(ax, "no binning curve")
        return
    longest = max(result["bin_size"].values[-1] for result in results)
    _logarithmic(ax, (0.7, 1.5 * longest), (shown.min() / 2, 2.5 * shown.max()))
    ax.set(xlabel="bin size (samples)", ylabel="tau_int (samples)")


def _modes(ax: "Axes", results: list[xr.Dataset]) -> None:
    fastest, slowest, least = 0.3, 3.0, 0.1
    usable = [(k, r) for k, r in enumerate(results) if np.isfinite(r["weight_white"])]
    if not usable:
        _say(ax, "no modes")
        return
    for k, result in usable:
        colour, mesh = f"C{k}", result["timescale"].values
        weights = result["weight"].values + result["weight_alternating"].values
        strong = weights > _LEAST_WEIGHT
        ax.vlines(mesh[strong], 1e-9, weights[strong], colour, lw=4, alpha=0.2)
        slowest = np.max(mesh[strong], initial=slowest)
        for x, y, frequency in np.moveaxis(panels.mode_intervals(result), -1, 0):
            ax.plot(x[1:], [y[0]] * 2, [x[0]] * 2, y[1:], color=colour, lw=0.8)
            marker, size = ("*", 9) if frequency[1] > 0 else ("o", 4)
            ax.plot(x[0], y[0], marker, color=colour, ms=size)
            fastest, slowest = min(fastest, x[0]), max(slowest, x[0])
            least = min(least, y[0]) if y[0] > 0 else least
    fastest = max(fastest, 0.01)
    for k, result in usable:
        white = float(result.get("mode_weight_white", result["weight_white"]))
        ax.plot(fastest / 2, white, "D", color=f"C{k}", ms=4)
    _logarithmic(ax, (fastest / 3, 5 * slowest), (least / 10, 2))
    ax.set(xlabel="timescale (samples)", ylabel="share of the variance")


def _logarithmic(ax: "Axes", x: tuple[float, float], y: tuple[float, float]) -> None:
    from matplotlib.ticker import LogLocator, NullLocator

    ax.set(xlim=x, ylim=y)
    ax.set(xscale="log", yscale="log")
    for axis, (low, high) in ((ax.xaxis, x), (ax.yaxis, y)):
        axis.set_major_locator(
            LogLocator(
                subs=(1, 2, 5) if high < 50 * low else (1,),
                numticks=7 if high < 1e4 * low else 4,
            )
        )
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter("{x:g}")


def _say(ax: "Axes", text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", color="0.35", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
