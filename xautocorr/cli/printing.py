"""A summary or modes on standard output, for people or for programs."""

import csv
import json
import math
import re
import sys
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

import xautocorr
from xautocorr.formatting import printable, status_words, with_error, with_interval

Row = dict[str, Any]


def show(result: xr.DataTree, style: str) -> None:
    """Print a row for each series or mode, as "table", "csv" or "json"."""
    frame = xautocorr.to_table(result)
    rows = [
        {str(name): _plain(value) for name, value in row.items()}
        for row in frame.to_dict("records")
    ]
    columns = [str(name) for name in frame]
    if style == "json":
        print(json.dumps(rows, indent=1, default=_for_json))
    elif style == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        for cells in [columns, *(row.values() for row in rows)]:
            writer.writerow(map(_for_spreadsheet, cells))
    elif "n_modes" in columns:
        Console().print(
            _modes_table(
                rows,
                [c for c in columns[1 : columns.index("timescale")] if c != "mode"],
            )
        )
    else:
        Console().print(_table(rows, columns[1 : columns.index("average")]))


def _plain(value: Any) -> Any:
    """A Python value; None for one that is missing or not finite."""
    if pd.isna(value) or (isinstance(value, float) and math.isinf(value)):
        return None
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    # One complex variable makes the whole column complex.
    return value.real if isinstance(value, complex) and not value.imag else value


def _for_json(value: Any) -> Any:
    return (
        {"real": value.real, "imag": value.imag}
        if isinstance(value, complex)
        else str(value)
    )


def _for_spreadsheet(value: Any) -> Any:
    """Text that would be taken for a formula gets a leading apostrophe."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _table(rows: list[Row], dims: list[str]) -> Table:
    pooled = any("r_hat" in row for row in rows)
    cut = any(row["n_discarded"] for row in rows)
    headings = ["average", "tau_int", "ess", *["r_hat"] * pooled, *["cut"] * cut]
    table = _empty_table(headings)
    for row in rows:
        cells = {
            "average": _estimate(row["average"], row["std_error"]),
            "tau_int": _interval(row, "tau_int"),
            "ess": _number(row["ess"], ".0f" if (row["ess"] or 0) < 1e6 else ".2e"),
            "r_hat": _number(row.get("r_hat"), ".3f"),
            "cut": str(row["n_discarded"]),
        }
        name, status = _name(row, dims), _status(row)
        table.add_row(name, *(Text(cells[h]) for h in headings), status)
    return table


def _modes_table(rows: list[Row], dims: list[str]) -> Table:
    """A line for each mode, and one for white noise. A series is named only once."""
    headings = ["timescale", "weight"]
    headings += ["frequency"] * any(row["frequency_upper"] for row in rows)
    table = _empty_table(headings, fold=True)
    for row in rows:
        name, status = Text(), Text()
        if row["mode"] == 0:
            name, status = _name(row, dims), _status(row)
            status.append("; effective modes" * row["effective"])
        if row["n_modes"] or not row["weight_white"]:
            table.add_row(name, *(Text(_interval(row, h)) for h in headings), status)
            name, status = Text(), Text()
        if row["weight_white"] and row["mode"] >= row["n_modes"] - 1:
            cells = ["white noise", f"{row['weight_white']:.3g}", ""]
            table.add_row(name, *cells[: len(headings)], status)
    return table


def _empty_table(headings: list[str], fold: bool = False) -> Table:
    table = Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True
    )
    table.add_column("variable", overflow="fold")
    for heading in headings:
        # An interval may break at a space; a single number never breaks.
        whole = not fold and heading != "tau_int"
        table.add_column(heading, justify="right", no_wrap=whole, overflow="fold")
    table.add_column("status", overflow="fold")
    return table


def _name(row: Row, dims: list[str]) -> Text:
    labels = [f"{dim}={row[dim]}" for dim in dims if row[dim] is not None]
    return Text(printable(" ".join([row["variable"], *labels])))


def _status(row: Row) -> Text:
    return Text(status_words(row["status"]), style="yellow" if row["status"] else "")


def _interval(row: Row, name: str) -> str:
    values = [row[name + end] for end in ("", "_lower", "_upper")]
    return "-" if None in values else with_interval(*values)


def _estimate(value: complex | None, error: float | None) -> str:
    if value is None:
        return "-"
    text = with_error(value, error or 0.0)
    # The parts of a complex value go on two lines, to leave room for the name.
    return re.sub(r"(?<=[^e])(?=[+-])", "\n", text)


def _number(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)
