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

# A table of more than `_MAX_SERIES` series shows only the worst `_N_WORST_SHOWN`.
_MAX_SERIES, _N_WORST_SHOWN = 40, 20
# The burn-in cuts of up to this many pooled chains are listed, and those of more chains
# are given as a range.
_MAX_LISTED_CUTS = 4
# A narrow terminal first wraps names and statuses down to these widths, in characters,
# and only then loses a column of numbers.
_MIN_NAME_WIDTH, _MIN_STATUS_WIDTH = 14, 9
# This many characters separate two columns.
_COLUMN_GAP = 2
# This width, in characters, keeps each row on one line in a file or a pipe.
_UNLIMITED_WIDTH = 10**6

# A row has the labels and results of one series or mode, by the names of the columns.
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
    """The first time, the spacing of the samples and the unit of time, by variable."""
    cuts: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """The number of samples that were discarded from each chain, by variable. It is
    filled only if chains are pooled."""
    discards: bool = False
    """Whether `--discard` was given, so that the table has the column "cut"."""
    remarks: list[str] = field(default_factory=list)
    absent_runs: pd.Index | None = None
    """The labels of the series that no file fills, which get no row."""

    @classmethod
    def of(cls, job: Job, results: Results) -> "Context":
        cuts, results_by_path = {}, by_path(results)
        if job.pooled and job.discard:
            for name, cut in job.cuts().items():
                labels = results_by_path[name].indexes
                coords = {dim: labels[dim] for dim in cut.dims if dim in labels}
                cuts[name] = xr.DataArray(cut, coords)
        remarks = [
            about_chains(job.unpooled_chain_sizes(), job.disagreeing_variables())
        ]
        if job.suggests_joint(results):
            remarks.append(
                "One series is far slower than others that pass; --joint checks "
                "whether they share its slow mode."
            )
        remarks = [*filter(None, remarks)]
        return cls(
            job.clocks(results_by_path),
            cuts,
            bool(job.discard),
            remarks,
            job.absent_runs(),
        )


def about_chains(
    unpooled_sizes: Mapping[Any, int], disagreeing_names: list[str]
) -> str:
    """Say whether the unpooled chains disagree. Return "" if none is unpooled."""
    if not unpooled_sizes:
        return ""
    finding = (
        f"disagree in {listed(disagreeing_names)}"
        if disagreeing_names
        else "show no disagreement"
    )
    return printable(
        f"The {math.prod(unpooled_sizes.values())} chains are left apart, and "
        f"{finding}; --pool combines them."
    )


def print_summary(
    rows: list[Row], dims: Sequence[str], context: Context, show_all: bool
) -> None:
    """Print the averages, and under them a table each for any quantiles and ranks."""
    remarks = _about_joint(rows, dims)
    rows, omission_remarks = _worst_rows(rows, show_all)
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
    if quantile_statuses := [
        name for name in _rank_status_columns(rows[0]) if name != "ranks_status"
    ]:
        names = [name.removesuffix("_status") for name in quantile_statuses]
        tables.append([_quantile_line(row, dims, names) for row in rows])
    if "ranks_status" in _rank_status_columns(rows[0]):
        tables.append([_rank_line(row, dims) for row in rows])
    optional_columns = ["r_hat", "time", "ess", "cut"]
    for lines in tables[:-1]:
        print_table(lines, optional_columns, [""])
    print_table(
        tables[-1], optional_columns, [*omission_remarks, *remarks, *context.remarks]
    )


def _about_joint(rows: list[Row], dims: Sequence[str]) -> list[str]:
    """Return the remarks that explain the results of `--joint`."""
    joint_rows = [row for row in rows if isinstance(row.get("left_out"), bool)]
    cut_setters = [_name(row, dims) for row in joint_rows if row.get("sets_cut")]
    names = (printable(row["variable"]) for row in joint_rows if row["left_out"])
    byproducts = [name for name in dict.fromkeys(names) if is_byproduct(name)]
    remarks = {
        f"The shared cut is that of {listed(cut_setters)}.": cut_setters,
        f"Left out as the code's own records: {listed(byproducts)}.": byproducts,
        "Quantiles and ranks are of the same samples, but not joint.": (
            joint_rows and _rank_status_columns(joint_rows[0])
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


def _quantile_line(row: Row, dims: Sequence[str], names: Sequence[str]) -> Line:
    """Build the line of one series in the table of quantiles.

    If the quantiles differ in their statuses, each flagged status is preceded by the
    quantiles that have it, as in "q0.05, q0.95: too short".
    """
    names_by_status = collections.defaultdict(list)
    for name in names:
        names_by_status[row[f"{name}_status"]].append(name)
    status_texts = [
        f"{', '.join(quantile_names)}: " * (len(names_by_status) > 1)
        + status_words(status)
        for status, quantile_names in names_by_status.items()
        if status or len(names_by_status) == 1
    ]
    cells = {name: _estimate(row[name], row[f"{name}_error"]) for name in names}
    is_flagged = any(map(is_doubtful, names_by_status))
    return Line(_name(row, dims), cells, "; ".join(status_texts), is_flagged)


def _rank_line(row: Row, dims: Sequence[str]) -> Line:
    specs = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat_rank": ".3f"}
    cells = {name: _number(row[name], spec) for name, spec in specs.items()}
    status = row["ranks_status"]
    is_flagged = is_doubtful(status)
    return Line(_name(row, dims), cells, status_words(status), is_flagged)


def _rank_status_columns(row: Row) -> list[str]:
    """Return the names of the columns with the statuses of quantiles and ranks."""
    names = list(row)[list(row).index("status") :]
    return [name for name in names if name.endswith("_status")]


def _estimate(value: complex | None, error: float | None) -> str:
    return "-" if value is None else with_error(value, error or 0)


def print_modes(
    rows: list[Row], dims: Sequence[str], context: Context, show_all: bool
) -> None:
    """Print a line for each mode and one for white noise, naming each series once."""
    series = collections.defaultdict(list)
    for row in rows:
        series[_name(row, dims)].append(row)
    first_rows, omission_remarks = _worst_rows(
        [modes[0] for modes in series.values()], show_all
    )
    oscillates = any(row["frequency_upper"] for row in rows)
    lines = []
    for first_row in first_rows:
        name, white_weight = _name(first_row, dims), first_row["weight_white"]
        cells = [
            {
                "timescale": _interval(row, "timescale"),
                "time": _time(row, "timescale", context),
                "weight": _interval(row, "weight"),
                "frequency": _interval(row, "frequency") * oscillates,
            }
            for row in series[name]
            if row["n_modes"] or not white_weight
        ]
        if white_weight:
            cells.append(
                {
                    "timescale": "white noise",
                    "time": "",
                    "weight": f"{white_weight:.3g}",
                }
            )
        status = (
            status_words(first_row["status"])
            + "; effective modes" * first_row["effective"]
        )
        lines.append(Line(name, cells[0], status, _is_flagged(first_row)))
        lines += [Line("", mode_cells) for mode_cells in cells[1:]]
    print_table(lines, ["time"], [*omission_remarks, *context.remarks])


def _worst_rows(rows: list[Row], show_all: bool) -> tuple[list[Row], list[str]]:
    """Return the rows to show, and a remark that counts the others."""
    if show_all or len(rows) <= _MAX_SERIES:
        return rows, []
    rows = sorted(
        rows,
        key=lambda row: urgency(row["variable"], row["status"], row.get("ess")),
    )
    omitted_counts = collections.Counter(
        "flagged" if _is_flagged(row) else status_words(row["status"])
        for row in rows[_N_WORST_SHOWN:]
    )
    counts = ", ".join(f"{count} {kind}" for kind, count in omitted_counts.items())
    return rows[:_N_WORST_SHOWN], [
        f"The worst {_N_WORST_SHOWN} of {len(rows)} series; --all also shows the other "
        f"{len(rows) - _N_WORST_SHOWN}: {counts}."
    ]


def urgency(
    name: str, status: int, ess: float | None
) -> tuple[bool, bool, bool, float]:
    """Return a key that sorts the worst series first.

    Constant series come last, and timings and a sampler's auxiliary output before
    those. Within each of these classes, flagged series come first, and then those of
    low `ess`.
    """
    finite_ess = ess if ess is not None and math.isfinite(ess) else 0.0
    return status == Status.CONSTANT, is_byproduct(name), not status, finite_ess


def _is_flagged(row: Row) -> bool:
    return any(is_doubtful(row[k]) for k in ("status", *_rank_status_columns(row)))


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
        if len(counts) <= _MAX_LISTED_CUTS
        else f"{min(counts)} to {max(counts)}"
    )


def _number(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def print_table(
    lines: Sequence[Line],
    optional_columns: Sequence[str] = (),
    remarks: Sequence[str] = (),
) -> None:
    """Print the lines, and then the remarks, without cutting any text short.

    A narrow terminal loses the `optional_columns`, in their order. If that is not
    enough, it gets a list instead of a table. In a file or a pipe, each row is one
    line.
    """
    console = Console(highlight=False)
    if not console.is_terminal and "COLUMNS" not in os.environ:
        console.width = _UNLIMITED_WIDTH
    tables = (
        _table(lines, optional_columns[:n], console.width)
        for n in range(len(optional_columns) + 1)
    )
    if table := next(filter(None, tables), None):
        for segments in console.render_lines(table, pad=False):
            text = Text.assemble(*((part.text, part.style or "") for part in segments))
            text.rstrip()  # rich fills the last column with spaces.
            console.print(text)
    else:
        _print_list(console, lines)
    for remark in remarks:
        console.print(Text(remark), overflow="fold")


def _table(
    lines: Sequence[Line], omitted_columns: Sequence[str], width: int
) -> Table | None:
    """Build a table of at most this width, or return None if a word would break."""
    headings = dict.fromkeys(heading for line in lines for heading in line.cells)
    number_columns = {
        heading: [Text(line.cells.get(heading, "")) for line in lines]
        for heading in headings
        if heading not in omitted_columns
        and any(line.cells.get(heading) for line in lines)
    }
    names = [Text(line.name) for line in lines]
    statuses = [line.styled_status for line in lines]
    widths = {
        heading: _widths(heading, cells)[1] for heading, cells in number_columns.items()
    }
    min_name_width, full_name_width = _widths("variable", names, _MIN_NAME_WIDTH)
    min_status_width, full_status_width = _widths("status", statuses, _MIN_STATUS_WIDTH)
    free_width = width - sum(widths.values()) - _COLUMN_GAP * (len(widths) + 1)
    if free_width < min_name_width + min_status_width:
        return None
    # Names get half of the free width, or more if the statuses need less than half or a
    # word in a name needs more. Statuses get the rest.
    name_allowance = max(
        free_width // 2, free_width - full_status_width, min_name_width
    )
    name_width = min(name_allowance, full_name_width, free_width - min_status_width)
    status_width = min(full_status_width, free_width - name_width)

    table = Table(
        box=box.SIMPLE_HEAD,
        show_edge=False,
        padding=(0, 1, 0, 0),
        pad_edge=False,
        header_style="",
    )
    table.add_column("variable", width=name_width, overflow="fold")
    for heading in number_columns:
        table.add_column(Text(heading), justify="right", width=widths[heading])
    table.add_column("status", width=status_width, overflow="fold")
    for cells in zip(names, *number_columns.values(), statuses, strict=True):
        table.add_row(*cells)
    return table


def _widths(heading: str, cells: Sequence[Text], floor: int = 0) -> tuple[int, int]:
    """Return the least width of a column that breaks no word, and its full width.

    The least width is raised to `floor`, but never beyond the full width.
    """
    texts = [Text(heading), *cells]
    full_width = max(text.cell_len for text in texts)
    longest_word = max(word.cell_len for text in texts for word in text.split(" "))
    return min(max(floor, longest_word), full_width), full_width


def _print_list(console: Console, lines: Sequence[Line]) -> None:
    """Print each name, and under it a line for each number and for the status."""
    for line in lines:
        console.print(Text(line.name), overflow="fold")
        for heading, cell in line.cells.items():
            if cell:
                console.print(Text(f"  {heading}: {cell}"), overflow="fold")
        if line.status:
            console.print(Text("  status: ") + line.styled_status, overflow="fold")
