"""Lay out results and estimates as tables, for pandas or for a paper."""

import html
import re
from collections.abc import Callable
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from xautocorr.estimates.bundles import estimates_in
from xautocorr.estimates.readouts import summary_of
from xautocorr.formatting import MARK, is_marked, printable, status_words, with_error
from xautocorr.inputs.containers import Data
from xautocorr.results.dataframes import as_frame, computed_together, leaves

_LATEX_ESCAPES = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # Unbraced after the \\ that ends a row, it would open an argument.
    "*": "{*}",
}
_ESCAPES: dict[str, Callable[[str], str]] = {
    "markdown": lambda text: re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", text),
    "latex": lambda text: text.translate(str.maketrans(_LATEX_ESCAPES)),
    "html": html.escape,
}
# The results of `summary` that have no error bar in a table, and how each is written.
_PLAIN_FORMATS = {
    "std_dev": ".3g",
    "ess_bulk": ".0f",
    "ess_tail": ".0f",
    "r_hat_rank": ".3f",
}


def to_table(result: xr.DataArray | xr.Dataset | xr.DataTree) -> pd.DataFrame:
    """Return a result as a table with a row for each series. A lazy one is computed.

    Estimates give the table of their `summary`.
    The columns are `variable`, the other dimensions, and then the results. Of a
    spectrum or an integral, the table has the results that are one number for each
    series. Of `modes`, it has a row for each mode, or one of NaN for a series without
    any.

    Examples
    --------
    >>> run = xautocorr.models.ar1(0.5, 100_000, n_replicas=2, seed=0).to_dataset()
    >>> table = xautocorr.to_table(run.autocorr.summary("step"))
    >>> table[["variable", "replica", "n_samples", "status"]]
      variable  replica  n_samples  status
    0        x        0     100000       0
    1        x        1     100000       0
    """
    return as_frame(summary_of(result) if estimates_in(result) else result)


def paper_table(
    result: Data, style: Literal["markdown", "latex", "html"] = "markdown"
) -> str:
    """Typeset estimates, or the result of `summary`, with values such as 0.1258(24).

    Each variable is a column, and each combination of labels is a row. A flagged value
    is marked, and a line below says why. Rows without any value are left out. Variables
    of different dimensions get a table each. To turn a dimension into columns, pass
    `.to_dataset(dim)`. A summary with `quantiles` or `ranks` has a column for each of
    those, and the variables in rows. `style` is "markdown", "latex" or "html".

    Examples
    --------
    >>> mass = xr.DataArray([0.1258, 0.1231], {"L": [8, 16]}, name="mass")
    >>> print(xautocorr.paper_table(xautocorr.external(mass, 0.0024, "m")))
    |   L |       mass |
    | --: | ---------: |
    |   8 | 0.1258(24) |
    |  16 | 0.1231(24) |
    """
    if style not in _ESCAPES:
        raise ValueError(f"style must be one of {tuple(_ESCAPES)}, not {style!r}")
    result = summary_of(result) if estimates_in(result) else result
    by_variable = leaves(result) if isinstance(result, xr.Dataset | xr.DataTree) else {}
    if not by_variable or not all(
        {"std_error", "status"} <= set(x) for x in by_variable.values()
    ):
        raise TypeError("paper_table takes estimates, or the result of summary()")
    groups: dict[frozenset[object], dict[str, xr.Dataset]] = {}
    for name, leaf in computed_together(by_variable).items():
        groups.setdefault(frozenset(leaf["status"].dims), {})[name] = leaf
    return "\n\n".join(_table(_columns(group), style) for group in groups.values())


def _columns(results: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Return the data of each column of a table, by its heading.

    Each variable is normally a column. A summary with quantiles or ranks, which alone
    has `std_dev`, gets a column for each statistic instead, and a row for each
    variable.
    """
    first = next(iter(results.values()))
    if "std_dev" not in first:
        return results
    joined = first
    if any(results):
        variables = pd.Index(results, name="variable")
        leaves_only = [leaf.reset_coords(drop=True) for leaf in results.values()]
        joined = xr.concat(leaves_only, variables, join="outer")
    columns = {"average": joined}
    for name in ("std_dev", *map(str, joined)):
        column = {"value": joined[name]}
        if f"{name}_status" in joined:
            column["std_error"] = joined[f"{name}_error"]
            columns[name] = xr.Dataset(column | {"status": joined[f"{name}_status"]})
        elif name in _PLAIN_FORMATS:
            status = joined["status" if name == "std_dev" else "ranks_status"]
            columns[name] = xr.Dataset(column | {"status": status})
    return columns


def _table(results: dict[str, xr.Dataset], style: str) -> str:
    columns, flags = {}, 0
    for name, leaf in results.items():
        value = leaf["value" if "value" in leaf else "average"]
        status = leaf["status"].fillna(0).astype(int)  # `.where` may have added NaN.
        has_mark = np.vectorize(is_marked, [bool])(value, status)
        if "std_error" in leaf:
            texts = np.vectorize(with_error, [object])(value, leaf["std_error"])
        else:
            texts = np.vectorize(format, [object])(value, _PLAIN_FORMATS[name])
        cells = np.vectorize(_cell, [object])(value, texts, has_mark, style)
        columns[name or "value"] = value.reset_coords(drop=True).copy(data=cells)
        flags |= np.bitwise_or.reduce(status.values[has_mark], initial=0)
    broadcast = xr.broadcast(*columns.values())
    labels = (
        broadcast[0].to_series().index.to_frame()
        if broadcast[0].dims
        else pd.DataFrame(index=[0])
    )

    def text(label: object) -> str:
        label_text = f"{label:.12g}" if isinstance(label, float) else printable(label)
        return _ESCAPES[style](label_text)

    cells = np.transpose([x.fillna("").values.ravel() for x in broadcast])
    rows = [[*map(text, [*labels, *columns])]] + [
        [*map(text, row_labels), *row]
        for row_labels, row in zip(labels.to_numpy(object), cells, strict=True)
        if any(row)
    ]
    return _typeset(rows, style, f"flagged: {status_words(flags)}" * bool(flags))


def _cell(value: complex, text: str, has_mark: bool, style: str) -> str:
    if np.isnan(value):
        return ""
    if style != "latex":
        return text + MARK * has_mark
    text = re.sub(r"e([-+]\d+)", lambda m: rf"\times 10^{{{int(m[1])}}}", text)
    text = text.replace("±", r"\pm").replace("j", r"\,\mathrm{i}")
    return f"${text}$" + r"$^\dagger$" * has_mark


def _typeset(rows: list[list[str]], style: str, note: str) -> str:
    """Write the rows in a style, with the first as the headings and the note below."""
    if style == "html":
        head, *body = (
            "".join(f"<{tag}>{cell}</{tag}>" for cell in row)
            for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
        )
        lines = ["<table>", *(f"<tr>{row}</tr>" for row in (head, *body)), "</table>"]
        return "\n".join(lines + [f"<p>{MARK} {note}</p>"] * bool(note))
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows = [[c.rjust(w) for c, w in zip(row, widths, strict=True)] for row in rows]
    if style == "markdown":
        rows.insert(1, [":".rjust(width, "-") for width in widths])
        lines = [f"| {' | '.join(row)} |" for row in rows]
        return "\n".join(lines + ["", f"{MARK} {note}"] * bool(note))
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    body += [r"\hline"] + [
        rf"\multicolumn{{{len(widths)}}}{{l}}{{$^\dagger$ {note}}}"
    ] * bool(note)
    lines = [rf"\begin{{tabular}}{{{'r' * len(widths)}}}", r"\hline", head, r"\hline"]
    return "\n".join([*lines, *body, r"\end{tabular}"])
