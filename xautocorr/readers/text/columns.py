"""From the lines of a text table to its columns of numbers, block by block."""

import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xautocorr.compiling.compiled import Floats
from xautocorr.inputs.warning import option
from xautocorr.readers.series.reading import CUT_OFF, OUTSIDE, Reading
from xautocorr.readers.series.tables import Table
from xautocorr.readers.text import fields
from xautocorr.readers.text.fields import WHITESPACE, is_missing, is_number, split
from xautocorr.readers.text.header import is_declaration, names_in
from xautocorr.readers.text.spooling import SpooledRows
from xautocorr.readers.text.table_layout import (
    MOST_OUTSIDE,
    TableLayout,
    find_layout,
    is_blank,
    rows_in,
)

# The last lines, which hold any footer and show whether the very last is cut off.
# Of a wide table, fewer will do.
_TAIL = 1000
# A block with anything but rows in it is halved, down to this many characters.
_SMALL = 2**15
# From this many columns on, pandas spends more on setting them up than on a block.
_WIDE = 200
# A number as an accountant writes it, which is refused rather than taken for text.
_GROUPED = re.compile(r"[-+(]?\d[\d.,'\s]*[-)]?")
_CURE = "mend that line, or put a # before it"
_LETTER = re.compile(r"[^\W\d_]")
# Older pandas reads 17 digits, leading zeros included, so 0.000000000000000001 is 0.
# From 3.1 on it is exact, and deprecates the option.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    else {}
)


def parse(
    blocks: Iterator[str],
    reading: Reading,
    warn: Callable[[str], None],
    marks: re.Pattern[str] | None = None,
) -> Table:
    """Read the table, or raise a ValueError that names the line.

    Comments that match `marks` are kept.
    """
    head = next(blocks)
    layout = find_layout(head, reading.delimiter, reading.decimal, warn)
    parser = _Parser(layout, reading, warn, marks)
    tail, n_last = "", _TAIL if parser.width < _WIDE else _TAIL // 20
    for block in itertools.chain([head.split("\n", layout.first - 1)[-1]], blocks):
        tail += block
        body, *last = tail.rsplit("\n", n_last + 1)
        if len(last) > n_last:
            tail = tail[len(body) + 1 :]
            parser.add(body)
    parser.finish(tail)
    table = parser.table()
    outside = layout.n_banner + parser.n_footer
    reading.n_rows += len(table) + outside + parser.is_cut_off
    reading.leave_out(outside, OUTSIDE)
    reading.leave_out(parser.is_cut_off, CUT_OFF)
    return table


class _Parser:
    """The rows so far, and what they have shown of each column."""

    def __init__(
        self,
        layout: TableLayout,
        reading: Reading,
        warn: Callable[[str], None],
        marks: re.Pattern[str] | None,
    ) -> None:
        self.layout, self.warn, self.wanted = layout, warn, marks
        self.delimiter, self.width = layout.delimiter, len(layout.names)
        self.decimal = reading.decimal
        self.repeated = {line.strip() for line in layout.above}
        headers = (line.strip() for _, line in rows_in(enumerate(layout.above)))
        # Signs of a line that is no row, each with a character that is quick to find.
        self.signs = {
            sign: (sign.lstrip("0123456789+-.eE,;| \t") or sign)[0]
            for sign in ["#", "@", "%", "!", "//", *headers]
        }
        self.line = layout.first
        self.rows = SpooledRows(reading.spool)
        self.marks: list[tuple[int, str]] = []
        self.first_gaps: dict[int, int] = {}
        self.numeric = np.zeros(self.width, bool)
        self.words: dict[int, tuple[int, str]] = {}
        self.n_footer, self.is_cut_off = 0, False

    def add(self, text: str) -> None:
        """Take whole lines, without the break of the last."""
        signed = any(c in text and sign in text for sign, c in self.signs.items())
        if not signed and self._add_plain(text):
            return
        middle = text.find("\n", len(text) // 2)
        if signed and len(text) > _SMALL and middle > 0:
            self.add(text[:middle])
            self.add(text[middle + 1 :])
        else:
            self._add_by_line(text)

    def _add_plain(self, text: str) -> bool:
        """Take lines at pandas' own speed, if all of them prove to be whole rows."""
        data = text.replace("\xa0", " ").encode(errors="replace")
        count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))) + 1
        if self._decimal(text) == ",":
            if "." in text or self.delimiter == ",":
                return False
            data = data.replace(b",", b".")
        if self._add_wide(data, range(self.line, self.line + count)):
            self.line += count
            return True
        try:
            frame = self._frame(data, None)
        except ValueError:
            return False
        if frame.shape != (count, self.width):
            return False
        # pandas pads a short row, and takes a line of delimiters for a row.
        if frame.iloc[:, -1].isna().any() and (
            self.delimiter == WHITESPACE
            or '"' in text
            or text.count(self.delimiter) != count * (self.width - 1)
            or frame.isna().all(axis=1).any()
        ):
            return False
        try:
            self._keep(frame, range(self.line, self.line + count), ".")
        except ValueError:
            return False
        self.line += count
        return True

    def _add_wide(self, data: bytes, lines: Sequence[int]) -> bool:
        """Take rows of many numbers with numpy, which has no cost for each column."""
        if self.width < _WIDE or self.words or not data.strip():
            return False
        delimiter = None if self.delimiter == WHITESPACE else self.delimiter
        try:
            values = np.loadtxt(io.BytesIO(data), float, None, delimiter, ndmin=2)
        except ValueError:
            return False
        if is_whole := values.shape == (len(lines), self.width):
            self._append(values.T, lines)
        return is_whole

    def finish(self, text: str) -> None:
        """Take the last lines, but for a footer, or one that is cut off."""
        lines = dict(enumerate(text.split("\n"), self.line))
        rows, last = self._rows(lines), max(lines)
        for i, has_numbers in _footer(rows, self.delimiter, self.width).items():
            self.n_footer += has_numbers
            lines[i] = ""
            del rows[i]
        if rows and (reason := _cut_off(rows, self.delimiter, self.width, last)):
            lines[max(rows)], self.is_cut_off = "", True
            self.warn(f"line {max(rows)}, the last, is dropped because {reason}")
        self.add("\n".join(lines.values()).rstrip("\n"))

    def _rows(self, lines: dict[int, str]) -> dict[int, str]:
        rows = rows_in(lines.items())
        return {i: line for i, line in rows if line.strip() not in self.repeated}

    def _add_by_line(self, text: str) -> None:
        """Take lines of any kind."""
        lines = dict(enumerate(text.split("\n"), self.line))
        self.line += len(lines)
        rows = self._rows(lines)
        seen = len(self.rows)
        for i, line in lines.items():
            if i in rows:
                self._check_width(i, rows[i])
                seen += 1
            elif not is_blank(line):
                self._check_comment(i, line)
                if self.wanted and self.wanted.search(line):
                    self.marks.append((seen, line))
        if rows:
            text = "\n".join(rows.values())
            decimal = self._decimal(text)
            data = text.replace("\xa0", " ").encode(errors="replace")
            if decimal == "." and self._add_wide(data, list(rows)):
                return
            frame = self._frame(data, None if decimal == "." else str)
            if frame.shape != (len(rows), self.width):
                raise ValueError("a quoted field runs over the end of its line")
            self._keep(frame, list(rows), decimal)

    def _check_width(self, i: int, line: str) -> None:
        if (count := _width(line, self.delimiter)) != self.width:
            raise ValueError(
                f"line {i} has {count} fields, but line {self.layout.first} has "
                f"{self.width}: {line[:60]!r}; {_CURE}"
            )

    def _check_comment(self, i: int, line: str) -> None:
        if line.strip() in self.repeated:
            return
        names = self.layout.names
        later = names_in(line, self.delimiter, self.width) or []
        if later != names and (is_declaration(line) or sorted(later) == sorted(names)):
            raise ValueError(f"the columns change at line {i}; split the file there")

    def _decimal(self, text: str) -> str:
        """The decimal mark, which the first rows that have one settle."""
        if self.decimal is None:
            if ('"' if self.delimiter == "," else ",") in text:
                self.decimal = fields.find_decimal(text.split("\n"), self.delimiter)
            elif "." in text:
                self.decimal = "."
        return self.decimal or "."

    def _frame(self, data: bytes, dtype: type | None) -> pd.DataFrame:
        frame: pd.DataFrame = pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if self.delimiter == WHITESPACE else self.delimiter,
            header=None,
            skipinitialspace=True,
            low_memory=False,
            dtype=dtype,
            **_EXACT,
        )
        return frame

    def _keep(self, frame: pd.DataFrame, lines: Sequence[int], decimal: str) -> None:
        """Add the rows, or raise and add nothing."""
        words = dict(self.words)
        for k in [
            k for k, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf"
        ]:
            codes, uniques = pd.factorize(frame[k].fillna("").astype(str))
            cells = list(uniques)
            numbers = [fields.to_number(cell, decimal) for cell in cells]
            frame[k] = np.array(numbers, float)[codes]
            if odd := [i for i, number in enumerate(numbers) if number is None]:
                words.setdefault(
                    k, (lines[int(np.argmax(codes == odd[0]))], cells[odd[0]])
                )
                if any(
                    is_number(cells[i]) or _GROUPED.fullmatch(cells[i].strip())
                    for i in odd
                ):
                    raise self._no_number(k, *words[k], decimal)
        values = frame.to_numpy(float).T
        for k, (line, cell) in words.items():
            if self.numeric[k] or not np.isnan(values[k]).all():
                raise self._no_number(k, line, cell, decimal)
        self.words = words
        self._append(values, lines)

    def _append(self, values: Floats, lines: Sequence[int]) -> None:
        gaps = np.isnan(values)
        self.numeric |= ~gaps.all(1)
        for k in np.flatnonzero(gaps.any(1)).tolist():
            self.first_gaps.setdefault(k, lines[int(gaps[k].argmax())])
        self.rows.append(values)

    def _label(self, k: int) -> str:
        return f"column {self.layout.names[k] or k + 1!r}"

    def _no_number(self, k: int, line: int, cell: str, decimal: str) -> ValueError:
        message = f"line {line} has {cell!r} in {self._label(k)}, which is not a number"
        if "," in cell + decimal:
            message += (
                f" with the decimal mark {decimal!r}; pass {option('decimal')}, "
                "or remove the thousands separators"
            )
        else:
            message += f"; {_CURE}"
        return ValueError(message)

    def table(self) -> Table:
        table = Table([], [], self.layout.above, self.marks)
        for k, values in enumerate(self.rows.columns(self.width)):
            if k in self.words:
                self.warn(
                    f"{self._label(k)} is left out, because it holds text such as "
                    f"{self.words[k][1]!r}"
                )
            elif self.layout.names[k] or self.numeric[k]:
                if k in self.first_gaps:
                    table.first_gaps[len(table.names)] = self.first_gaps[k]
                table.names.append(self.layout.names[k])
                table.values.append(values)
        return table


def _width(line: str, delimiter: str) -> int:
    if '"' in line:
        return len(split(line, delimiter))
    return len(line.split()) if delimiter == WHITESPACE else line.count(delimiter) + 1


def _footer(rows: dict[int, str], delimiter: str, width: int) -> dict[int, bool]:
    """The lines after the last row, from the first that has words on.

    Each with whether it is one of numbers.
    """
    footer: dict[int, bool] = {}
    after: dict[int, bool] = {}
    for i in reversed(rows):
        row = split(rows[i], delimiter)
        if len(row) == width and is_number(row[0]):
            return footer if sum(footer.values()) <= MOST_OUTSIDE else {}
        after[i] = fields.is_mostly_numbers(row)
        words = [f for f in row if not (is_number(f) or is_missing(f))]
        if (
            row[0] in words
            and not row[0][0].isdigit()
            and _LETTER.search("".join(words))
        ):
            footer = dict(after)
    return {}  # The rows themselves begin with words.


def _cut_off(
    rows: dict[int, str], delimiter: str, width: int, unfinished: int
) -> str | None:
    """Why the last row looks cut off, if it does. Line `unfinished` has no break."""
    *before, line = rows.values()
    if not before:
        return None
    last = split(line, delimiter)
    if len(last) < width:
        return f"it is cut off after {len(last)} of {width} fields"
    if unfinished not in rows or len(last) > width:
        return None
    ends = (split(row, delimiter)[-1] for row in before)
    others = [end.lstrip("+-") for end in ends if is_number(end)]
    if len(others) < len(before) and is_missing(last[-1]):
        return None
    if others and (
        not is_number(last[-1]) or len(last[-1].lstrip("+-")) < min(map(len, others))
    ):
        return f"its last number, {last[-1]!r}, looks cut off"
    return None
