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
# The five sizes below are in inches. They are fixed, since an automatic layout takes
# longer than the drawing.
_PAGE_WIDTH = 12.0
_ROW_HEIGHT = 1.45
_ROW_GAP = 0.85
_TOP_MARGIN = 0.5
_BOTTOM_MARGIN = 1.1
# A panel draws at most this many chains, since more cannot be told apart.
_MAX_DRAWN_CHAINS = 8
# A title wraps after this many characters.
_MAX_TITLE_CHARS = 58
# A timescale of the spectrum gets a bar if it has more than this share of the variance.
_MIN_DRAWN_WEIGHT = 1e-3
_SYMBOL_EXPLANATION = (
    "Traces: averages of bins; dashed at the cut. Binning: ● naive, □ corrected, the "
    "fit, and tau_int with its interval as a band. Modes: ● with 95% intervals, "
    "★ oscillating, ◆ white noise; bars are the spectrum."
)


class Trace(NamedTuple):
    """The course of a quantity along the run, as averages over bins."""

    times: Floats
    averages: Floats
    """The averages of bins, of shape (chain, time)."""
    cuts: Floats
    """The time at which each chain's discarded burn-in ends, or NaN if it has none."""
    units: str


class Quantity(NamedTuple):
    """All that one row of a page shows."""

    title: str
    results: list[xr.Dataset]
    """One spectrum for each chain, or a single spectrum of all chains together."""
    trace: Trace | None
    disagree: bool = False
    """Whether the chains were analysed separately, and disagree with each other."""


class Overview(NamedTuple):
    quantities: list[Quantity]
    remark: str = ""

    @property
    def n_pages(self) -> int:
        return math.ceil(len(self.quantities) / ROWS_A_PAGE)

    def pages(self) -> Iterator["Figure"]:
        """Yield the pages one by one. They bypass pyplot, and so need no closing."""
        for page in range(self.n_pages):
            page_text = f"Page {page + 1} of {self.n_pages}. " * (self.n_pages > 1)
            on_page = self.quantities[page * ROWS_A_PAGE :][:ROWS_A_PAGE]
            yield _page(on_page, page_text + self.remark)


def _page(quantities: list[Quantity], remark: str) -> "Figure":
    from matplotlib.figure import Figure

    n_rows = len(quantities)
    height = (
        _TOP_MARGIN + n_rows * _ROW_HEIGHT + (n_rows - 1) * _ROW_GAP + _BOTTOM_MARGIN
    )
    figure = Figure(figsize=(_PAGE_WIDTH, height))
    grid = {
        "left": 0.085,
        "right": 0.985,
        "top": 1 - _TOP_MARGIN / height,
        "bottom": _BOTTOM_MARGIN / height,
        "hspace": _ROW_GAP / _ROW_HEIGHT,
        "wspace": 0.22,
        "width_ratios": [1.5, 1, 1],
    }
    axes = figure.subplots(n_rows, 3, squeeze=False, gridspec_kw=grid)
    for quantity, (trace_axes, binning_axes, modes_axes) in zip(
        quantities, axes, strict=True
    ):
        drawn_results = quantity.results[:_MAX_DRAWN_CHAINS]
        _trace(trace_axes, quantity)
        _binning(binning_axes, drawn_results)
        _modes(modes_axes, drawn_results)
        _titles(trace_axes, binning_axes, quantity)
    for ax in axes.flat:
        ax.tick_params(labelsize=8)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_size(8)
    footer = "\n".join([textwrap.shorten(remark, 200), _SYMBOL_EXPLANATION])
    figure.text(0.015, 0.1 / height, footer, size=7.5, color="0.35", parse_math=False)
    return figure


def _titles(trace_axes: "Axes", binning_axes: "Axes", quantity: Quantity) -> None:
    name = textwrap.fill(quantity.title, _MAX_TITLE_CHARS, max_lines=2, placeholder="…")
    trace_axes.set_title(name, loc="left", size=10, weight="bold", parse_math=False)
    results = quantity.results
    statuses = [int(result["status"]) for result in results]
    flagged_statuses = [
        status for status in statuses if status not in (0, Status.CONSTANT)
    ]
    if len(results) == 1:
        (result,) = results
        status_text = verdict(
            statuses[0], int(result["n_samples"]), float(result["n_required"])
        )
        text = with_error(result["average"].item(), float(result["std_error"]))
        text = f"average {text}    "
        if np.isfinite(result["tau_int"]):
            text += f"tau_int {with_interval(*panels.interval(result))}    "
    else:
        text = f"{len(results)} chains apart"
        text += (
            f", {_MAX_DRAWN_CHAINS} drawn" * (len(results) > _MAX_DRAWN_CHAINS) + "    "
        )
        flags = status_words(np.bitwise_or.reduce(flagged_statuses or statuses))
        status_text = (
            f"{len(flagged_statuses)} flagged: {flags}" if flagged_statuses else flags
        )
        status_text = "they disagree; " * quantity.disagree + status_text
    colour = "C3" if flagged_statuses or quantity.disagree else "black"
    binning_axes.set_title(
        textwrap.fill(text + status_text, 100), loc="left", size=9, color=colour
    )


def _trace(ax: "Axes", quantity: Quantity) -> None:
    trace = quantity.trace
    if trace is None:
        _show_message(ax, "the file has no samples")
        return
    averages, cuts = trace.averages[:_MAX_DRAWN_CHAINS], trace.cuts[:_MAX_DRAWN_CHAINS]
    for k, (values, cut) in enumerate(zip(averages, cuts, strict=True)):
        ax.plot(trace.times, values, color=f"C{k}", lw=0.8)
        if np.isfinite(cut):
            ax.axvline(cut, color=f"C{k}" if len(cuts) > 1 else "C3", ls="--", lw=1.2)
    if len(quantity.results) == 1 and np.isfinite(
        mean := quantity.results[0]["average"].item().real
    ):
        ax.axhline(mean, color="black", lw=0.6)
    # Limit the y axis to the part after the cut, since a large discarded transient
    # would flatten the rest.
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
    # Write each tick in full, since the offset or power of ten that matplotlib would
    # put above the axis overlaps the title.
    ax.yaxis.set_major_formatter(lambda y, _: _tick(y, ax))
    ax.set_xlabel(trace.units, parse_math=False)


def _tick(value: float, ax: "Axes") -> str:
    """Format a tick with enough digits to tell it from its neighbours."""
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
        bin_size, colour = result["bin_size"].values, f"C{k}"
        style = {"color": colour, "ms": 3}
        naive_values = panels.draw_levels(
            ax, result, "tau_naive", fmt="o", lw=0.6, **style
        )
        if len(results) == 1:
            # With lw=0 these points have no error bars, which would crowd the panel.
            panels.draw_levels(
                ax, result, "tau_corrected", fmt="s", mfc="w", lw=0, **style
            )
        ax.plot(bin_size, result["tau_fit"].values, color=colour, lw=1)
        ax.axhspan(lower, upper, color=colour, alpha=0.2 / len(results) ** 0.5, lw=0)
        heights += [tau, *naive_values]
    positive_heights = np.array(heights)[np.array(heights) > 0]
    if len(heights) == 1:
        _show_message(ax, "no binning curve")
        return
    max_bin_size = max(result["bin_size"].values[-1] for result in results)
    _set_log_axes(
        ax,
        (0.7, 1.5 * max_bin_size),
        (positive_heights.min() / 2, 2.5 * positive_heights.max()),
    )
    ax.set(xlabel="bin size (samples)", ylabel="tau_int (samples)")


def _modes(ax: "Axes", results: list[xr.Dataset]) -> None:
    min_timescale, max_timescale, min_weight = 0.3, 3.0, 0.1
    fitted_results = [
        (k, r) for k, r in enumerate(results) if np.isfinite(r["weight_white"])
    ]
    if not fitted_results:
        _show_message(ax, "no modes")
        return
    for k, result in fitted_results:
        colour, mesh = f"C{k}", result["timescale"].values
        weights = result["weight"].values + result["weight_alternating"].values
        is_drawn = weights > _MIN_DRAWN_WEIGHT
        ax.vlines(mesh[is_drawn], 1e-9, weights[is_drawn], colour, lw=4, alpha=0.2)
        max_timescale = np.max(mesh[is_drawn], initial=max_timescale)
        for x, y, frequency in np.moveaxis(panels.mode_intervals(result), -1, 0):
            ax.plot(x[1:], [y[0]] * 2, [x[0]] * 2, y[1:], color=colour, lw=0.8)
            marker, size = ("*", 9) if frequency[1] > 0 else ("o", 4)
            ax.plot(x[0], y[0], marker, color=colour, ms=size)
            min_timescale, max_timescale = (
                min(min_timescale, x[0]),
                max(max_timescale, x[0]),
            )
            min_weight = min(min_weight, y[0]) if y[0] > 0 else min_weight
    min_timescale = max(min_timescale, 0.01)
    for k, result in fitted_results:
        white_weight = float(result.get("mode_weight_white", result["weight_white"]))
        ax.plot(min_timescale / 2, white_weight, "D", color=f"C{k}", ms=4)
    _set_log_axes(ax, (min_timescale / 3, 5 * max_timescale), (min_weight / 10, 2))
    ax.set(xlabel="timescale (samples)", ylabel="share of the variance")


def _set_log_axes(ax: "Axes", x: tuple[float, float], y: tuple[float, float]) -> None:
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


def _show_message(ax: "Axes", text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", color="0.35", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
