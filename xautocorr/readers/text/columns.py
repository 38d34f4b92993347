"""Parse the lines of a text table into columns of numbers, block by block."""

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
    MOST_OUTSIDE,
    TableLayout,
    find_layout,
    is_blank,
    is_prose,
    names_steps,
    rows_in,
)

# This many lines are held back to the end, to find any footer and to see whether the
# very last line is cut off. For a wide table, fewer will do.
_TAIL = 1000
# A block with anything but rows in it is halved, down to this many characters.
_SMALL = 2**15
# From this many columns on, pandas spends more on setting them up than on a block.
_WIDE = 200
# This matches a number as an accountant writes it. It is refused, not taken for text.
_GROUPED = re.compile(r"[-+(]?\d[\d.,'\s]*[-)]?")
_CURE = "mend that line, or put a # before it"
_CURE_FOR_LOGS = (
    "if this is a log, copy the rows of its samples and their header to a file of "
    "their own, as with grep or awk"
)
# A column of text with more labels than this tells no series apart.
_MOST_LABELS = 10_000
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
    head = with_names_unbroken(next(blocks))
    layout = find_layout(head, reading.delimiter, reading.decimal, warn)
    parser = _Parser(layout, reading, warn, marks)
    tail, n_last = "", _TAIL if parser.width < _WIDE else _TAIL // 20
    for block in itertools.chain([head.split("\n", layout.first - 1)[-1]], blocks):
        tail += block
        body, *last_lines = tail.rsplit("\n", n_last + 1)
        if len(last_lines) > n_last:
            tail = tail[len(body) + 1 :]
            parser.add(body)
    parser.finish(tail)
    table = parser.table()
    outside = layout.n_banner + parser.n_outside
    reading.n_rows += len(table) + outside + parser.is_cut_off
    reading.leave_out(outside, OUTSIDE)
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
        # These strings show that a line is not a row. Each maps to one of its
        # characters that is rare in rows, and so is quick to search for.
        self.non_row_markers = {
            marker: (marker.lstrip("0123456789+-.eE,;| \t") or marker)[0]
            for marker in ["#", "@", "%", "!", "//", *headers]
        }
        self.line = layout.first
        self.rows = SpooledRows(reading.spool)
        self.marks: list[tuple[int, str]] = []
        self.first_gaps: dict[int, int] = {}
        self.numeric = np.zeros(self.width, bool)
        # Each column of text maps to the line and the text of its first word.
        self.first_words: dict[int, tuple[int, str]] = {}
        # Each column of text maps its labels to the codes that the rows store.
        self.labels: dict[int, dict[str, int]] = {}
        self.n_outside, self.is_cut_off = 0, False
        self.last_step = -np.inf
        self.prose = ""  # In a log, this is the latest prose since the last row.

    def add(self, text: str) -> None:
        """Parse whole lines. The text must not end with the last line's break."""
        has_marker = any(
            c in text and marker in text for marker, c in self.non_row_markers.items()
        )
        if not (has_marker or self.prose) and self._add_plain(text):
            return
        middle = text.find("\n", len(text) // 2)
        if has_marker and len(text) > _SMALL and middle > 0:
            self.add(text[:middle])
            self.add(text[middle + 1 :])
        else:
            self._add_by_line(text)

    def _add_plain(self, text: str) -> bool:
        """Parse the lines at once. Return False unless all of them are whole rows."""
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
        """Parse wide rows with numpy, which has no overhead for each column.

        Return whether that succeeded.
        """
        if self.width < _WIDE or self.first_words or not data.strip():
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
        """Parse the last lines, without any footer or a last row that is cut off."""
        lines = dict(enumerate(text.split("\n"), self.line))
        rows, last_line = self._rows(lines), max(lines)
        for i, has_numbers in _footer(rows, self.delimiter, self.width).items():
            self.n_outside += has_numbers
            lines[i] = ""
            del rows[i]
        if rows and (reason := _cut_off(rows, self.delimiter, self.width, last_line)):
            lines[max(rows)], self.is_cut_off = "", True
            self.warn(f"line {max(rows)}, the last, is dropped because {reason}")
        self.add("\n".join(lines.values()).rstrip("\n"))

    def _rows(self, lines: dict[int, str]) -> dict[int, str]:
        rows = rows_in(lines.items())
        return {i: line for i, line in rows if line.strip() not in self.header_lines}

    def _add_by_line(self, text: str) -> None:
        """Parse lines one by one, since they may include comments and prose."""
        lines = dict(enumerate(text.split("\n"), self.line))
        self.line += len(lines)
        rows = self._rows(lines)
        n_rows = len(self.rows)
        for i, line in lines.items():
            if i in rows and self.layout.is_log and self._is_skipped(i, rows[i]):
                self.n_outside += fields.is_mostly_numbers(rows.pop(i).split())
                self.prose = line
            elif i in rows:
                self._check_width(i, rows[i])
                if self.layout.is_log:
                    self._check_step(i, rows[i])
                n_rows += 1
            elif not is_blank(line):
                if names_steps(line):  # After its header, a table may begin again.
                    self.prose = ""
                self._check_comment(i, line)
                if self.mark_pattern and self.mark_pattern.search(line):
                    self.marks.append((n_rows, line))
        if rows:
            text = "\n".join(rows.values())
            decimal = self._decimal(text)
            data = text.replace("\xa0", " ").encode(errors="replace")
            if decimal == "." and self._add_wide(data, list(rows)):
                return
            frame = self._frame(data, None if decimal == "." else str)
            if frame.shape != (len(rows), self.width):
                raise ValueError(
                    "a quoted field runs over the end of its line; close the quote, or "
                    "remove the line break"
                )
            self._keep(frame, list(rows), decimal)

    def _check_width(self, i: int, line: str) -> None:
        if (count := _width(line, self.delimiter)) != self.width:
            raise ValueError(
                f"line {i} has {count} fields, but line {self.layout.first} has "
                f"{self.width}: {line[:60]!r}; {self._cure(is_prose(line))}"
            )

    def _cure(self, is_word: bool) -> str:
        """Advise to mend a damaged row, or to extract the table from a likely log."""
        is_row = self.delimiter != WHITESPACE or not is_word
        return _CURE if self.layout.first_row_fits and is_row else _CURE_FOR_LOGS

    def _is_skipped(self, i: int, line: str) -> bool:
        """Return whether a line of a log is prose, and not a possibly damaged row."""
        if names_steps(line) and names_in(line, WHITESPACE, self.width):
            raise ValueError(f"the columns change at line {i}; split the file there")
        _, *rest = line.split()
        is_row = len(rest) + 1 == self.width and all(map(is_number, rest))
        return is_prose(line) and not is_row

    def _check_step(self, i: int, row: str) -> None:
        """Refuse a row that follows prose and does not continue the table's steps."""
        step = fields.to_number(row.split(None, 1)[0], self.decimal or ".")
        if self.prose and step is not None and step <= self.last_step:
            raise ValueError(
                f"another table seems to begin at line {i}, after "
                f"{self.prose.strip()[:60]!r}; split the file there"
            )
        self.last_step, self.prose = step or 0, ""

    def _check_comment(self, i: int, line: str) -> None:
        """Refuse a comment that declares other columns, or reorders them."""
        if line.strip() in self.header_lines:
            return
        names = self.layout.names
        later = names_in(line, self.delimiter, self.width) or []
        if later != names and (is_declaration(line) or sorted(later) == sorted(names)):
            raise ValueError(f"the columns change at line {i}; split the file there")

    def _decimal(self, text: str) -> str:
        """Return the decimal mark, which is settled by the first rows that have one."""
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
        words, texts = dict(self.first_words), {}
        for k in [
            k for k, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf"
        ]:
            codes, uniques = pd.factorize(frame[k].fillna("").astype(str))
            cells = list(uniques)
            texts[k] = codes, cells
            numbers = [fields.to_number(cell, decimal) for cell in cells]
            frame[k] = np.array(numbers, float)[codes]
            if non_numbers := [i for i, number in enumerate(numbers) if number is None]:
                words.setdefault(
                    k,
                    (
                        lines[int(np.argmax(codes == non_numbers[0]))],
                        cells[non_numbers[0]],
                    ),
                )
                if any(
                    is_number(cells[i]) or _GROUPED.fullmatch(cells[i].strip())
                    for i in non_numbers
                ):
                    raise self._no_number(k, *words[k], decimal)
        values = frame.to_numpy(float, copy=bool(words)).T
        for k, (line, cell) in words.items():
            if self.numeric[k] or not np.isnan(values[k]).all():
                raise self._no_number(k, line, cell, decimal)
        self.first_words = words
        for k in words.keys() & texts.keys():
            code_of_label, (codes, cells) = self.labels.setdefault(k, {}), texts[k]
            if len(code_of_label) <= _MOST_LABELS:
                label_codes = [
                    code_of_label.setdefault(cell.strip(), len(code_of_label))
                    for cell in cells
                ]
                values[k] = np.array(label_codes)[codes]
        self._append(values, lines)

    def _append(self, values: Floats, lines: Sequence[int]) -> None:
        gaps = np.isnan(values)
        self.numeric |= ~gaps.all(1)
        self.numeric[list(self.first_words)] = False
        self.last_step = values[0, -1]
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
            message += f"; {self._cure(is_word=k == 0 and cell[:1].isalpha())}"
        return ValueError(message)

    def table(self) -> Table:
        table = Table([], [], self.layout.above, self.marks)
        for k, values in enumerate(self.rows.columns(self.width)):
            if k in self.first_words:
                name = self.layout.names[k] or "tag" + f"_{k + 1}" * bool(table.texts)
                table.texts[name] = self._labels(k, values)
            elif self.layout.names[k] or self.numeric[k]:
                if k in self.first_gaps:
                    table.first_gaps[len(table.names)] = self.first_gaps[k]
                table.names.append(self.layout.names[k])
                table.values.append(values)
        return table

    def _labels(self, k: int, codes: Any) -> "pd.Categorical[Any] | None":
        """Return a text column's labels; None if they are too many or mostly empty."""
        labels = self.labels[k]
        if len(labels) > _MOST_LABELS:
            return None
        gap = labels.setdefault("", len(labels))
        codes = np.nan_to_num(np.asarray(codes), nan=gap).astype(int)
        if 2 * np.count_nonzero(codes == gap) > len(codes):
            return None
        return pd.Categorical.from_codes(codes, pd.Index(list(labels)))


def _width(line: str, delimiter: str) -> int:
    if '"' in line:
        return len(split(line, delimiter))
    return len(line.split()) if delimiter == WHITESPACE else line.count(delimiter) + 1


def _footer(rows: dict[int, str], delimiter: str, width: int) -> dict[int, bool]:
    """Find the footer, which begins at the first line of words after the last row.

    The result maps each of its line numbers to whether that line is mostly numbers.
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
    """Say why the last row looks cut off, or return None if it does not.

    `unfinished` is the number of the line that has no line break.
    """
    *before, line = rows.values()
    if not before:
        return None
    last_fields = split(line, delimiter)
    if len(last_fields) < width:
        return f"it is cut off after {len(last_fields)} of {width} fields"
    if unfinished not in rows or len(last_fields) > width:
        return None
    ends = (split(row, delimiter)[-1] for row in before)
    earlier_ends = [end for end in ends if is_number(end)]
    if len(earlier_ends) < len(before) and is_missing(last_fields[-1]):
        return None
    if not earlier_ends:
        return None
    size, sizes = (
        len(last_fields[-1].lstrip("+-")),
        [len(end.lstrip("+-")) for end in earlier_ends],
    )
    if not is_number(last_fields[-1]) or size < min(sizes):
        return f"its last number, {last_fields[-1]!r}, looks cut off"
    # A number that lost some digits does harm only if it is now far from the others.
    mark = "," if "," in "".join([*earlier_ends, last_fields[-1]]) else "."
    *values, value = np.array(
        [fields.to_number(x, mark) for x in [*earlier_ends, last_fields[-1]]], float
    )
    low, high = min(values), max(values)
    is_far = value < 2 * low - high or value > 2 * high - low
    if is_far and size < max(sizes) and len(earlier_ends) > MOST_OUTSIDE:
        return (
            f"its last number, {last_fields[-1]!r}, is far from the others and may be "
            "cut off"
        )
    return None
