"""Parse the lines of a text table into columns of numbers, block by block.

A *line* is any line of the file, counted from 1, and a *row* is a line that holds
samples. A *text cell* is a field that is neither a number nor a missing value. *Prose*
is a line of messages between the rows of a log, and a *footer* is text below the last
row.

A block of nothing but rows is parsed in one call of pandas or numpy. Any other block is
first sorted line by line, which is slower.
"""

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
from xautocorr.readers.text.header import is_declaration, names_in, with_names_unbroken
from xautocorr.readers.text.spooling import SpooledRows
from xautocorr.readers.text.table_layout import (
    MAX_LINES_OUTSIDE,
    TableLayout,
    find_layout,
    is_blank,
    is_prose,
    names_steps,
    rows_in,
)

# This many last lines are parsed only once the file has ended, so that a footer or a
# cut-off row can be removed. A wide table holds back a twentieth as many.
_TAIL_LINES = 1000
# A block that has comments or headers is halved until it has at most this many
# characters. Most halves then hold only rows, and are parsed in one call.
_MIN_SPLIT_CHARS = 2**15
# A table with at least this many columns is wide, and is parsed by numpy. pandas would
# spend more time on setting up the columns than on parsing a block.
_MIN_WIDE_COLUMNS = 200
# This matches a number with thousands separators or an accountant's signs, such as
# 1'234 or (12.5). Such a cell is refused, since as text its column would be dropped.
_GROUPED_NUMBER = re.compile(r"[-+(]?\d[\d.,'\s]*[-)]?")
_CURE = "mend that line, or put a # before it"
_CURE_FOR_LOGS = (
    "if this is a log, copy the rows of its samples and their header to a file of "
    "their own, as with grep or awk"
)
# A column of text with more distinct labels than this cannot label series, so its
# labels are no longer collected.
_MAX_LABELS = 10_000
_LETTER = re.compile(r"[^\W\d_]")
# Before version 3.1, pandas needs this option to parse floats exactly. Without it, it
# reads only 17 digits, leading zeros included, so 0.000000000000000001 is 0. Later
# versions are exact, and deprecate the option.
_ROUND_TRIP_OPTIONS: dict[str, Any] = (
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
    """Read the table, or raise a ValueError that names the faulty line.

    `blocks` yields the text in pieces of whole lines. Comments that match `marks` are
    kept in `Table.marks`.
    """
    head = with_names_unbroken(next(blocks))
    layout = find_layout(head, reading.delimiter, reading.decimal, warn)
    parser = _Parser(layout, reading, warn, marks)
    tail, n_tail = (
        "",
        _TAIL_LINES if parser.width < _MIN_WIDE_COLUMNS else _TAIL_LINES // 20,
    )
    for block in itertools.chain([head.split("\n", layout.first_line - 1)[-1]], blocks):
        tail += block
        body, *last_lines = tail.rsplit("\n", n_tail + 1)
        if len(last_lines) > n_tail:
            tail = tail[len(body) + 1 :]
            parser.add(body)
    parser.finish(tail)
    table = parser.table()
    n_outside = layout.n_banner + parser.n_outside
    reading.n_rows += len(table) + n_outside + parser.is_cut_off
    reading.leave_out(n_outside, OUTSIDE)
    reading.leave_out(parser.is_cut_off, CUT_OFF)
    return table


class _Parser:
    """The rows that were parsed so far, and what is known about each column."""

    def __init__(
        self,
        layout: TableLayout,
        reading: Reading,
        warn: Callable[[str], None],
        marks: re.Pattern[str] | None,
    ) -> None:
        self.layout, self.warn, self.mark_pattern = layout, warn, marks
        self.delimiter, self.width = layout.delimiter, len(layout.names)
        self.decimal = reading.decimal
        self.header_lines = {line.strip() for line in layout.above}
        headers = (line.strip() for _, line in rows_in(enumerate(layout.above)))
        # A line that contains one of these strings may be a comment or a repeated
        # header. Each string maps to one of its characters that is rare in rows, since
        # searching a block for one character first is much quicker.
        self.non_row_markers = {
            marker: (marker.lstrip("0123456789+-.eE,;| \t") or marker)[0]
            for marker in ["#", "@", "%", "!", "//", *headers]
        }
        self.next_line = layout.first_line
        self.rows = SpooledRows(reading.spool)
        self.marks: list[tuple[int, str]] = []
        # This maps a column's index to the file line of its first missing value.
        self.first_gaps: dict[int, int] = {}
        self.is_numeric = np.zeros(self.width, bool)
        # This maps the index of each column of text to the line number and the content
        # of its first text cell.
        self.first_text_cells: dict[int, tuple[int, str]] = {}
        # For each column of text, this maps each label to an integer code. The rows
        # store the codes in place of the text.
        self.label_codes: dict[int, dict[str, int]] = {}
        # `n_outside` counts the lines of numbers that were dropped as prose or footer.
        self.n_outside, self.is_cut_off = 0, False
        self.last_step = -np.inf
        # In a log, this is the latest line of prose, or "" once a row has followed it.
        self.last_prose = ""

    def add(self, text: str) -> None:
        """Parse whole lines. The text must not end with the last line's break."""
        has_marker = any(
            c in text and marker in text for marker, c in self.non_row_markers.items()
        )
        if not (has_marker or self.last_prose) and self._add_at_once(text):
            return
        middle = text.find("\n", len(text) // 2)
        if has_marker and len(text) > _MIN_SPLIT_CHARS and middle > 0:
            self.add(text[:middle])
            self.add(text[middle + 1 :])
        else:
            self._add_by_line(text)

    def _add_at_once(self, text: str) -> bool:
        """Parse the lines in one call if all are rows, and return whether they are."""
        data = text.replace("\xa0", " ").encode(errors="replace")
        n_lines = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))) + 1
        if self._decimal(text) == ",":
            if "." in text or self.delimiter == ",":
                return False
            data = data.replace(b",", b".")
        if self._add_wide(data, range(self.next_line, self.next_line + n_lines)):
            self.next_line += n_lines
            return True
        try:
            frame = self._read_frame(data, None)
        except ValueError:
            return False
        if frame.shape != (n_lines, self.width):
            return False
        # pandas pads a short row with NaN, and takes a line of bare delimiters for a
        # row. So where the last column has NaN, both cases must be ruled out.
        if frame.iloc[:, -1].isna().any() and (
            self.delimiter == WHITESPACE
            or '"' in text
            or text.count(self.delimiter) != n_lines * (self.width - 1)
            or frame.isna().all(axis=1).any()
        ):
            return False
        try:
            self._add_frame(frame, range(self.next_line, self.next_line + n_lines), ".")
        except ValueError:
            return False
        self.next_line += n_lines
        return True

    def _add_wide(self, data: bytes, lines: Sequence[int]) -> bool:
        """Parse wide rows with numpy, which has no overhead for each column.

        Return whether that succeeded.
        """
        if self.width < _MIN_WIDE_COLUMNS or self.first_text_cells or not data.strip():
            return False
        delimiter = None if self.delimiter == WHITESPACE else self.delimiter
        try:
            values = np.loadtxt(io.BytesIO(data), float, None, delimiter, ndmin=2)
        except ValueError:
            return False
        if has_all_rows := values.shape == (len(lines), self.width):
            self._append(values.T, lines)
        return has_all_rows

    def finish(self, text: str) -> None:
        """Parse the last lines, without any footer or a last row that is cut off."""
        lines = dict(enumerate(text.split("\n"), self.next_line))
        rows, last_line = self._rows(lines), max(lines)
        for i, has_numbers in _footer(rows, self.delimiter, self.width).items():
            self.n_outside += has_numbers
            lines[i] = ""
            del rows[i]
        if rows and (
            reason := _why_cut_off(rows, self.delimiter, self.width, last_line)
        ):
            lines[max(rows)], self.is_cut_off = "", True
            self.warn(f"line {max(rows)}, the last, is dropped because {reason}")
        self.add("\n".join(lines.values()).rstrip("\n"))

    def _rows(self, lines: dict[int, str]) -> dict[int, str]:
        """Keep the numbered lines that are not blank, comments or repeated headers."""
        rows = rows_in(lines.items())
        return {i: line for i, line in rows if line.strip() not in self.header_lines}

    def _add_by_line(self, text: str) -> None:
        """Parse lines one by one, since they may include comments and prose."""
        lines = dict(enumerate(text.split("\n"), self.next_line))
        self.next_line += len(lines)
        rows = self._rows(lines)
        n_rows = len(self.rows)
        for i, line in lines.items():
            if i in rows and self.layout.is_log and self._is_prose_to_skip(i, rows[i]):
                self.n_outside += fields.is_mostly_numbers(rows.pop(i).split())
                self.last_prose = line
            elif i in rows:
                self._check_width(i, rows[i])
                if self.layout.is_log:
                    self._check_step(i, rows[i])
                n_rows += 1
            elif not is_blank(line):
                if names_steps(line):  # After its header, a table may begin again.
                    self.last_prose = ""
                self._check_comment(i, line)
                if self.mark_pattern and self.mark_pattern.search(line):
                    self.marks.append((n_rows, line))
        if rows:
            text = "\n".join(rows.values())
            decimal = self._decimal(text)
            data = text.replace("\xa0", " ").encode(errors="replace")
            if decimal == "." and self._add_wide(data, list(rows)):
                return
            frame = self._read_frame(data, None if decimal == "." else str)
            if frame.shape != (len(rows), self.width):
                raise ValueError(
                    "a quoted field runs over the end of its line; close the quote, or "
                    "remove the line break"
                )
            self._add_frame(frame, list(rows), decimal)

    def _check_width(self, line_number: int, line: str) -> None:
        if (n_fields := _count_fields(line, self.delimiter)) != self.width:
            raise ValueError(
                f"line {line_number} has {n_fields} fields, but line "
                f"{self.layout.first_line} has {self.width}: {line[:60]!r}; "
                f"{self._cure(is_prose(line))}"
            )

    def _cure(self, is_word: bool) -> str:
        """Advise to mend a damaged row, or to extract the table from a likely log."""
        is_row = self.delimiter != WHITESPACE or not is_word
        return _CURE if self.layout.first_row_fits and is_row else _CURE_FOR_LOGS

    def _is_prose_to_skip(self, line_number: int, line: str) -> bool:
        """Return whether a line of a log is prose, and not a possibly damaged row."""
        if names_steps(line) and names_in(line, WHITESPACE, self.width):
            raise ValueError(
                f"the columns change at line {line_number}; split the file there"
            )
        _, *rest = line.split()
        is_row = len(rest) + 1 == self.width and all(map(is_number, rest))
        return is_prose(line) and not is_row

    def _check_step(self, line_number: int, row: str) -> None:
        """Refuse a row that follows prose and does not continue the table's steps."""
        step = fields.to_number(row.split(None, 1)[0], self.decimal or ".")
        if self.last_prose and step is not None and step <= self.last_step:
            raise ValueError(
                f"another table seems to begin at line {line_number}, after "
                f"{self.last_prose.strip()[:60]!r}; split the file there"
            )
        self.last_step, self.last_prose = step or 0, ""

    def _check_comment(self, line_number: int, line: str) -> None:
        """Refuse a comment that declares other columns, or reorders them."""
        if line.strip() in self.header_lines:
            return
        names = self.layout.names
        comment_names = names_in(line, self.delimiter, self.width) or []
        if comment_names != names and (
            is_declaration(line) or sorted(comment_names) == sorted(names)
        ):
            raise ValueError(
                f"the columns change at line {line_number}; split the file there"
            )

    def _decimal(self, text: str) -> str:
        """Return the decimal mark, which is settled by the first rows that have one."""
        if self.decimal is None:
            if ('"' if self.delimiter == "," else ",") in text:
                self.decimal = fields.find_decimal(text.split("\n"), self.delimiter)
            elif "." in text:
                self.decimal = "."
        return self.decimal or "."

    def _read_frame(self, data: bytes, dtype: type | None) -> pd.DataFrame:
        frame: pd.DataFrame = pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if self.delimiter == WHITESPACE else self.delimiter,
            header=None,
            skipinitialspace=True,
            low_memory=False,
            dtype=dtype,
            **_ROUND_TRIP_OPTIONS,
        )
        return frame

    def _add_frame(
        self, frame: pd.DataFrame, lines: Sequence[int], decimal: str
    ) -> None:
        """Convert the parsed rows to floats and add them, or raise and add nothing.

        `lines` has the line number of each row. A column must hold only numbers or only
        text, apart from missing values. Text is stored as integer codes.
        """
        first_text_cells, factorised = dict(self.first_text_cells), {}
        for k in [
            k for k, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf"
        ]:
            codes, uniques = pd.factorize(frame[k].fillna("").astype(str))
            cells = list(uniques)
            factorised[k] = codes, cells
            numbers = [fields.to_number(cell, decimal) for cell in cells]
            frame[k] = np.array(numbers, float)[codes]
            if non_numbers := [i for i, number in enumerate(numbers) if number is None]:
                first_text_cells.setdefault(
                    k,
                    (
                        lines[int(np.argmax(codes == non_numbers[0]))],
                        cells[non_numbers[0]],
                    ),
                )
                if any(
                    is_number(cells[i]) or _GROUPED_NUMBER.fullmatch(cells[i].strip())
                    for i in non_numbers
                ):
                    raise self._not_a_number_error(k, *first_text_cells[k], decimal)
        values = frame.to_numpy(float, copy=bool(first_text_cells)).T
        for k, (line, cell) in first_text_cells.items():
            if self.is_numeric[k] or not np.isnan(values[k]).all():
                raise self._not_a_number_error(k, line, cell, decimal)
        self.first_text_cells = first_text_cells
        for k in first_text_cells.keys() & factorised.keys():
            code_of_label, (codes, cells) = (
                self.label_codes.setdefault(k, {}),
                factorised[k],
            )
            if len(code_of_label) <= _MAX_LABELS:
                label_codes = [
                    code_of_label.setdefault(cell.strip(), len(code_of_label))
                    for cell in cells
                ]
                values[k] = np.array(label_codes)[codes]
        self._append(values, lines)

    def _append(self, values: Floats, lines: Sequence[int]) -> None:
        """Store values of shape (column, row), and record where numbers are missing."""
        is_gap = np.isnan(values)
        self.is_numeric |= ~is_gap.all(1)
        self.is_numeric[list(self.first_text_cells)] = False
        self.last_step = values[0, -1]
        for k in np.flatnonzero(is_gap.any(1)).tolist():
            self.first_gaps.setdefault(k, lines[int(is_gap[k].argmax())])
        self.rows.append(values)

    def _column_label(self, k: int) -> str:
        return f"column {self.layout.names[k] or k + 1!r}"

    def _not_a_number_error(
        self, k: int, line: int, cell: str, decimal: str
    ) -> ValueError:
        message = (
            f"line {line} has {cell!r} in {self._column_label(k)}, which is not a "
            "number"
        )
        if "," in cell + decimal:
            message += (
                f" with the decimal mark {decimal!r}; pass {option('decimal')}, "
                "or remove the thousands separators"
            )
        else:
            message += f"; {self._cure(is_word=k == 0 and cell[:1].isalpha())}"
        return ValueError(message)

    def table(self) -> Table:
        """Return all rows as a table, without columns that are unnamed and empty."""
        table = Table([], [], self.layout.above, self.marks)
        for k, values in enumerate(self.rows.columns(self.width)):
            if k in self.first_text_cells:
                name = self.layout.names[k] or "tag" + f"_{k + 1}" * bool(table.texts)
                table.texts[name] = self._labels(k, values)
            elif self.layout.names[k] or self.is_numeric[k]:
                if k in self.first_gaps:
                    table.first_gaps[len(table.names)] = self.first_gaps[k]
                table.names.append(self.layout.names[k])
                table.values.append(values)
        return table

    def _labels(self, k: int, codes: Any) -> "pd.Categorical[Any] | None":
        """Return a text column's labels; None if they are too many or mostly empty."""
        labels = self.label_codes[k]
        if len(labels) > _MAX_LABELS:
            return None
        empty_code = labels.setdefault("", len(labels))
        codes = np.nan_to_num(np.asarray(codes), nan=empty_code).astype(int)
        if 2 * np.count_nonzero(codes == empty_code) > len(codes):
            return None
        return pd.Categorical.from_codes(codes, pd.Index(list(labels)))


def _count_fields(line: str, delimiter: str) -> int:
    if '"' in line:
        return len(split(line, delimiter))
    return len(line.split()) if delimiter == WHITESPACE else line.count(delimiter) + 1


def _footer(rows: dict[int, str], delimiter: str, width: int) -> dict[int, bool]:
    """Find the footer, which begins at the first line of text below the last row.

    `rows` maps line numbers to the file's last lines. The result maps each line number
    of the footer to whether that line is mostly numbers. It is empty if there are so
    many lines of numbers that they may be another table.
    """
    footer: dict[int, bool] = {}
    trailing_lines: dict[int, bool] = {}
    for line_number in reversed(rows):
        row = split(rows[line_number], delimiter)
        if len(row) == width and is_number(row[0]):
            return footer if sum(footer.values()) <= MAX_LINES_OUTSIDE else {}
        trailing_lines[line_number] = fields.is_mostly_numbers(row)
        text_cells = [f for f in row if not (is_number(f) or is_missing(f))]
        if (
            row[0] in text_cells
            and not row[0][0].isdigit()
            and _LETTER.search("".join(text_cells))
        ):
            footer = dict(trailing_lines)
    return {}  # No row begins with a number, so a footer cannot be told from the rows.


def _why_cut_off(
    rows: dict[int, str], delimiter: str, width: int, unfinished_line: int
) -> str | None:
    """Say why the last row looks cut off, or return None if it does not.

    `rows` maps line numbers to the file's last rows. `unfinished_line` is the number of
    the file's last line, which has no line break. A row that has all its fields can be
    cut off only if it is on that line.
    """
    *earlier_rows, line = rows.values()
    if not earlier_rows:
        return None
    last_fields = split(line, delimiter)
    if len(last_fields) < width:
        return f"it is cut off after {len(last_fields)} of {width} fields"
    if unfinished_line not in rows or len(last_fields) > width:
        return None
    last_cells = (split(row, delimiter)[-1] for row in earlier_rows)
    earlier_numbers = [end for end in last_cells if is_number(end)]
    if len(earlier_numbers) < len(earlier_rows) and is_missing(last_fields[-1]):
        return None
    if not earlier_numbers:
        return None
    n_chars, earlier_n_chars = (
        len(last_fields[-1].lstrip("+-")),
        [len(end.lstrip("+-")) for end in earlier_numbers],
    )
    if not is_number(last_fields[-1]) or n_chars < min(earlier_n_chars):
        return f"its last number, {last_fields[-1]!r}, looks cut off"
    # Where numbers vary in length, lost digits cannot be seen. They do harm only if the
    # value now lies outside the range of the others by more than that range.
    decimal = "," if "," in "".join([*earlier_numbers, last_fields[-1]]) else "."
    *values, value = np.array(
        [fields.to_number(x, decimal) for x in [*earlier_numbers, last_fields[-1]]],
        float,
    )
    low, high = min(values), max(values)
    is_far = value < 2 * low - high or value > 2 * high - low
    if (
        is_far
        and n_chars < max(earlier_n_chars)
        and len(earlier_numbers) > MAX_LINES_OUTSIDE
    ):
        return (
            f"its last number, {last_fields[-1]!r}, is far from the others and may be "
            "cut off"
        )
    return None
