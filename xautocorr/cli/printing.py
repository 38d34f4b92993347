"""Print a summary or modes on standard output, for people or for programs."""

import csv
import json
import math
import sys
from typing import Any

import numpy as np
import pandas as pd

import xautocorr
from xautocorr.cli.jobs import Job, Results, as_tree, by_path
from xautocorr.cli.terminal_tables import (
    Context,
    about_chains,
    print_modes,
    print_summary,
)
from xautocorr.formatting import printable
from xautocorr.inputs.warning import warn
from xautocorr.results.dataframes import frame_of


def context_of(job: Job, results: Results, style: str) -> Context:
    """Collect what `show` needs besides the results, while the samples are open.

    Only the style "table" prints remarks under the rows. In the other styles, unpooled
    chains that disagree get a warning instead.
    """
    if style == "table":
        return Context.of(job, results)
    if disagreeing_names := job.disagreeing_variables():
        warn(about_chains(job.unpooled_chain_sizes(), disagreeing_names))
    return Context(absent_runs=job.absent_runs())


def show(results: Results, style: str, context: Context, show_all: bool) -> None:
    """Print a row for each series or mode, in a style of `--format`."""
    if style in ("markdown", "latex"):
        tree = as_tree(results)
        print(xautocorr.paper_table(tree, "latex" if style == "latex" else "markdown"))
        return
    frame = frame_of(by_path(results))
    if context.absent_runs is not None:
        labels = frame.set_index(context.absent_runs.names).index
        frame = frame[~labels.isin(context.absent_runs)]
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
        dims = [c for c in columns[1 : columns.index("timescale")] if c != "mode"]
        print_modes(rows, dims, context, show_all)
    else:
        print_summary(rows, columns[1 : columns.index("average")], context, show_all)


def _plain(value: Any) -> Any:
    """Convert to a Python value, or to None if it is missing or not finite."""
    if pd.isna(value) or (isinstance(value, float) and math.isinf(value)):
        return None
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    # One complex variable makes the whole column complex, so restore the real values.
    return value.real if isinstance(value, complex) and not value.imag else value


def _for_json(value: Any) -> Any:
    return (
        {"real": value.real, "imag": value.imag}
        if isinstance(value, complex)
        else str(value)
    )


def _for_spreadsheet(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
