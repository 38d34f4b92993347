"""Print the table of a summary or of modes for people to read."""

import collections
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from xautocorr.cli.jobs import Job, Results, by_path
from xautocorr.formatting import (
    listed,
    printable,
    status_words,
    verdict,
    with_error,
    with_interval,
)
from xautocorr.inputs.bookkeeping import is_byproduct
from xautocorr.status import Status, is_doubtful

# A table of more than `_LONG` series shows only the worst `_SHOWN`.
_LONG, _SHOWN = 40, 20
# The cuts of more chains than this are given as a range.
_CUTS = 4
# Before a column of numbers is given up, names and statuses wrap to these widths.
_NAME_WIDTH, _STATUS_WIDTH = 14, 9
_GAP = 2
_UNLIMITED = 10**6

Row = dict[str, Any]


class Line(NamedTuple):
    """One row of a table, as text."""

    name: str
    cells: dict[str, str]
    """The text under each heading."""
    status: str = ""
    flagged: bool = False

    @property
    def styled_status(self) -> Text:
        return Text.assemble((self.status, "yellow" if self.flagged else ""))


@dataclass
class Context:
    """The facts about a run that a table shows besides its results."""

    clocks: Mapping[str, tuple[float, float, str]] = field(default_factory=dict)
    cuts: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """The cut of each pooled chain, with the labels of its other dimensions."""
    discards: bool = False
    remarks: list[str] = field(default_factory=list)
    absent_runs: pd.Index | None = None
    """The labels of the series that get no row, since a campaign has no run there."""

    @classmethod
    def of(cls, job: Job, results: Results) -> "Context":
        cuts, named = {}, by_path(results)
        if job.pooled and job.discard:
            for name, cut in job.cuts().items():
                labels = named[name].indexes
                known = {dim: labels[dim] for dim in cut.dims if dim in labels}
                cuts[name] = xr.DataArray(cut, known)
        remarks = [about_chains(job.apart(), job.disagreeing())]
        if job.suggests_joint(results):
            remarks.append(
                "One series is far slower than others that pass; --joint checks "
                "whether they share its slow mode."
            )
        remarks = [*filter(None, remarks)]
        return cls(
            job.clocks(named), cuts, bool(job.discard), remarks, job.absent_runs()
        )


def about_chains(apart: Mapping[Any, int], disagreeing: list[str]) -> str:
    if not apart:
        return ""
    finding = (
        f"disagree in {listed(disagreeing)}" if disagreeing else "show no disagreement"
    )
    return printable(
        f"The {math.prod(apart.values())} chains are left apart, and {finding}; --pool "
        "combines them."
    )


def print_summary(
    rows: list[Row], dims: Sequence[str], context: Context, everything: bool
) -> None:
    """Print the averages, and under them a table each for any quantiles and ranks."""
    remarks = _about_joint(rows, dims)
    rows, rest = _worst(rows, everything)
    lines = [
        Line(
            _name(row, dims),
            _summary_cells(row, dims, context),
            verdict(row["status"], row["n_samples"], row["n_required"])
            + "; left out" * (row.get("left_out") is True),
            is_doubtful(row["status"]),
        )
        for row in rows
    ]
    tables = [lines]
    if levels := [name for name in _further(rows[0]) if name != "ranks_status"]:
        names = [name.removesuffix("_status") for name in levels]
        tables.append([_quantiles(row, dims, names) for row in rows])
    if "ranks_status" in _further(rows[0]):
        tables.append([_ranks(row, dims) for row in rows])
    spare = ["r_hat", "time", "ess", "cut"]
    for lines in tables[:-1]:
        print_table(lines, spare, [""])
    print_table(tables[-1], spare, [*rest, *remarks, *context.remarks])


def _about_joint(rows: list[Row], dims: Sequence[str]) -> list[str]:
    joint = [row for row in rows if isinstance(row.get("left_out"), bool)]
    setters = [_name(row, dims) for row in joint if row.get("sets_cut")]
    names = (printable(row["variable"]) for row in joint if row["left_out"])
    aside = [name for name in dict.fromkeys(names) if is_byproduct(name)]
    remarks = {
        f"The shared cut is that of {listed(setters)}.": setters,
        f"Left out as the code's own records: {listed(aside)}.": aside,
        "Quantiles and ranks are of the same samples, but not joint.": (
            joint and _further(joint[0])
        ),
    }
    return [remark for remark, applies in remarks.items() if applies]


def _summary_cells(row: Row, dims: Sequence[str], context: Context) -> dict[str, str]:
    """Return the text under each heading. A column that stays empty is not shown."""
    average, ess = row["average"], row["ess"]
    return {
        "average": _estimate(average, row["std_error"]),
        "gain": f"{row['gain']:.1f}×" if row.get("gain") else "",
        "tau_int": _interval(row, "tau_int"),
        "time": _time(row, "tau_int", context),
        "ess": _number(ess, ".0f" if (ess or 0) < 1e6 else ".2e"),
        "r_hat": _number(row["r_hat"], ".3f") if "r_hat" in row else "",
        "cut": _cut(row, dims, context),
    }


def _quantiles(row: Row, dims: Sequence[str], names: Sequence[str]) -> Line:
    """Build a row of quantiles. If their statuses differ, each names its quantiles."""
    names_by_status = collections.defaultdict(list)
    for name in names:
        names_by_status[row[f"{name}_status"]].append(name)
    words = [
        f"{', '.join(sharing)}: " * (len(names_by_status) > 1) + status_words(status)
        for status, sharing in names_by_status.items()
        if status or len(names_by_status) == 1
    ]
    cells = {name: _estimate(row[name], row[f"{name}_error"]) for name in names}
    flagged = any(map(is_doubtful, names_by_status))
    return Line(_name(row, dims), cells, "; ".join(words), flagged)


def _ranks(row: Row, dims: Sequence[str]) -> Line:
    specs = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat_rank": ".3f"}
    cells = {name: _number(row[name], spec) for name, spec in specs.items()}
    status = row["ranks_status"]
    flagged = is_doubtful(status)
    return Line(_name(row, dims), cells, status_words(status), flagged)


def _further(row: Row) -> list[str]:
    """Return the names of the columns with the statuses of quantiles and ranks."""
    names = list(row)[list(row).index("status") :]
    return [name for name in names if name.endswith("_status")]


def _estimate(value: complex | None, error: float | None) -> str:
    return "-" if value is None else with_error(value, error or 0)


def print_modes(
    rows: list[Row], dims: Sequence[str], context: Context, everything: bool
) -> None:
    """Print a line for each mode and one for white noise, naming each series once."""
    series = collections.defaultdict(list)
    for row in rows:
        series[_name(row, dims)].append(row)
    firsts, rest = _worst([modes[0] for modes in series.values()], everything)
    oscillates = any(row["frequency_upper"] for row in rows)
    lines = []
    for first in firsts:
        name, white = _name(first, dims), first["weight_white"]
        cells = [
            {
                "timescale": _interval(row, "timescale"),
                "time": _time(row, "timescale", context),
                "weight": _interval(row, "weight"),
                "frequency": _interval(row, "frequency") * oscillates,
            }
            for row in series[name]
            if row["n_modes"] or not white
        ]
        if white:
            cells.append(
                {"timescale": "white noise", "time": "", "weight": f"{white:.3g}"}
            )
        status = (
            status_words(first["status"]) + "; effective modes" * first["effective"]
        )
        lines.append(Line(name, cells[0], status, _is_flagged(first)))
        lines += [Line("", mode_cells) for mode_cells in cells[1:]]
    print_table(lines, ["time"], [*rest, *context.remarks])


def _worst(rows: list[Row], everything: bool) -> tuple[list[Row], list[str]]:
    """Return the rows to show, and a remark that counts the others."""
    if everything or len(rows) <= _LONG:
        return rows, []
    rows = sorted(
        rows,
        key=lambda row: urgency(row["variable"], row["status"], row.get("ess")),
    )
    rest = collections.Counter(
        "flagged" if _is_flagged(row) else status_words(row["status"])
        for row in rows[_SHOWN:]
    )
    counts = ", ".join(f"{count} {kind}" for kind, count in rest.items())
    return rows[:_SHOWN], [
        f"The worst {_SHOWN} of {len(rows)} series; --all also shows the other "
        f"{len(rows) - _SHOWN}: {counts}."
    ]


def urgency(
    name: str, status: int, ess: float | None
) -> tuple[bool, bool, bool, float]:
    """Return a key that sorts the worst series first: by flags, then by low ESS."""
    size = ess if ess is not None and math.isfinite(ess) else 0.0
    return status == Status.CONSTANT, is_byproduct(name), not status, size


def _is_flagged(row: Row) -> bool:
    return any(is_doubtful(row[k]) for k in ("status", *_further(row)))


def _name(row: Row, dims: Sequence[str]) -> str:
    labels = [f"{dim}={row[dim]}" for dim in dims if row[dim] is not None]
    return printable(" ".join([row["variable"], *labels]))


def _interval(row: Row, name: str) -> str:
    values = [row[name + end] for end in ("", "_lower", "_upper")]
    return "-" if None in values else with_interval(*values)


def _time(row: Row, name: str, context: Context) -> str:
    """Express a result that counts samples in the file's unit of time."""
    if row[name] is None or row["variable"] not in context.clocks:
        return ""
    _, spacing, units = context.clocks[row["variable"]]
    return printable(f"{float(f'{row[name] * spacing:.3g}'):g} {units}")


def _cut(row: Row, dims: Sequence[str], context: Context) -> str:
    """Describe how many samples were dropped from each chain."""
    cut = context.cuts.get(row["variable"])
    if cut is None or not row["n_discarded"]:
        return str(row["n_discarded"]) if context.discards else ""
    for dim in set(dims) & set(cut.dims):
        cut = cut.isel({dim: cut[dim].to_index() == row[dim]})
    counts = cut.values.ravel().tolist()
    if len(set(counts)) == 1:
        return f"{counts[0]} each"
    return (
        ", ".join(map(str, counts))
        if len(counts) <= _CUTS
        else f"{min(counts)} to {max(counts)}"
    )


def _number(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def print_table(
    lines: Sequence[Line], spare: Sequence[str] = (), remarks: Sequence[str] = ()
) -> None:
    """Print the lines, and then the remarks, without cutting any text short.

    A narrow terminal loses the `spare` columns, in their order. If that is not enough,
    it gets a list instead of a table. In a file or a pipe, each row is one line.
    """
    console = Console(highlight=False)
    if not console.is_terminal and "COLUMNS" not in os.environ:
        console.width = _UNLIMITED
    tables = (_table(lines, spare[:n], console.width) for n in range(len(spare) + 1))
    if table := next(filter(None, tables), None):
        for segments in console.render_lines(table, pad=False):
            text = Text.assemble(*((part.text, part.style or "") for part in segments))
            text.rstrip()  # rich fills the last column with spaces.
            console.print(text)
    else:
        _print_list(console, lines)
    for remark in remarks:
        console.print(Text(remark), overflow="fold")


def _table(lines: Sequence[Line], omitted: Sequence[str], width: int) -> Table | None:
    """Build a table of at most this width, or return None if a word would break."""
    headings = dict.fromkeys(heading for line in lines for heading in line.cells)
    numbers = {
        heading: [Text(line.cells.get(heading, "")) for line in lines]
        for heading in headings
        if heading not in omitted and any(line.cells.get(heading) for line in lines)
    }
    names = [Text(line.name) for line in lines]
    statuses = [line.styled_status for line in lines]
    widths = {heading: _widths(heading, cells)[1] for heading, cells in numbers.items()}
    least_name, full_name = _widths("variable", names, _NAME_WIDTH)
    least_status, full_status = _widths("status", statuses, _STATUS_WIDTH)
    room = width - sum(widths.values()) - _GAP * (len(widths) + 1)
    if room < least_name + least_status:
        return None
    # Names and statuses share the room equally, unless one needs more or wants less.
    share = max(room // 2, room - full_status, least_name)
    name_width = min(share, full_name, room - least_status)
    status_width = min(full_status, room - name_width)

    table = Table(
        box=box.SIMPLE_HEAD,
        show_edge=False,
        padding=(0, 1, 0, 0),
        pad_edge=False,
        header_style="",
    )
    table.add_column("variable", width=name_width, overflow="fold")
    for heading in numbers:
        table.add_column(Text(heading), justify="right", width=widths[heading])
    table.add_column("status", width=status_width, overflow="fold")
    for cells in zip(names, *numbers.values(), statuses, strict=True):
        table.add_row(*cells)
    return table


def _widths(heading: str, cells: Sequence[Text], floor: int = 0) -> tuple[int, int]:
    """Return the least width of a column that breaks no word, and its full width."""
    texts = [Text(heading), *cells]
    whole = max(text.cell_len for text in texts)
    longest_word = max(word.cell_len for text in texts for word in text.split(" "))
    return min(max(floor, longest_word), whole), whole


def _print_list(console: Console, lines: Sequence[Line]) -> None:
    """Print each name, and under it a line for each number and for the status."""
    for line in lines:
        console.print(Text(line.name), overflow="fold")
        for heading, cell in line.cells.items():
            if cell:
                console.print(Text(f"  {heading}: {cell}"), overflow="fold")
        if line.status:
            console.print(Text("  status: ") + line.styled_status, overflow="fold")
