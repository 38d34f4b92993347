"""Infer the layout of a text table from its first lines.

A *row* is a line that holds samples. A *banner* is the text that a program prints above
the header of its table, and *prose* is a line of messages. A *remark* is a comment at
the end of a row. The *sample* is a set of lines from all over the start of the file,
which stand for the typical row.
"""

import collections
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from xautocorr.inputs.warning import option
from xautocorr.readers.series.tables import is_step_name
from xautocorr.readers.text import fields
from xautocorr.readers.text.fields import (
    MAX_EXAMINED_FIELDS,
    WHITESPACE,
    is_missing,
    is_number,
    split,
)
from xautocorr.readers.text.header import COMMENT, find_names

# The sample has about this many lines.
_SAMPLE_LINES = 101
# It has fewer, but at least three, if those would exceed this many characters in all.
_MAX_SAMPLE_CHARS = 10_000
# The sample is drawn from about this many lines, however long the text is.
_EXAMINED_LINES = 1000
# A banner or a footer may have at most this many lines of numbers. More are taken for
# another table.
MAX_LINES_OUTSIDE = 10
# The header of a table in a log must come within this many lines.
_MAX_BANNER_LINES = 5000
_BLANK = re.compile(r'[\s,;|]*+("")?[\s,;|]*+')
_REMARK = re.compile(r"(?<!\s)\s++# .*")


class TableLayout(NamedTuple):
    delimiter: str
    names: list[str]
    """The name of each column, or an empty string where the file has none."""
    first_line: int
    """The line number of the first row, counted from 1."""
    above: list[str]
    """The lines above the first row that are not blank."""
    n_banner: int
    """The number of lines above the header that are mostly numbers."""
    is_log: bool
    """Whether the first column counts the steps under a header, as in a log. Prose may
    then interrupt the rows."""
    first_row_fits: bool
    """Whether the first row is as wide as most lines. If not, it may be in a banner."""


def is_blank(line: str) -> bool:
    return _BLANK.fullmatch(line) is not None


def is_prose(line: str) -> bool:
    """Return whether a line begins with a word, or is a rule such as -----."""
    first = line.split(None, 1)[0]
    is_word = first.lstrip("*=-_+([<>|")[:1].isalpha() or not re.search(r"\d", line)
    return is_word and not (is_number(first) or is_missing(first))


def rows_in(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines that are not blank or comments, without remarks."""
    for i, line in lines:
        if not (_BLANK.fullmatch(line) or COMMENT.match(line)):
            yield i, _REMARK.sub("", line) if "# " in line else line


def find_layout(
    head: str, delimiter: str | None, decimal: str | None, warn: Callable[[str], None]
) -> TableLayout:
    """Infer the layout from `head`, the first block of the text.

    `delimiter` and `decimal` are the user's choices, or None.
    """
    lines = head.split("\n")
    stride = len(lines) // _EXAMINED_LINES + 1
    candidate_rows = _rows_with_digits(lines[::stride])
    if len(candidate_rows) < _SAMPLE_LINES and stride > 1:
        candidate_rows = _rows_with_digits(lines)
    if not candidate_rows:
        raise ValueError("it has no rows of numbers")
    # The last line may be cut off, and the first ones may be a title.
    sample = candidate_rows[len(candidate_rows) // 3 : -1] or candidate_rows[-1:]
    n_sampled = min(_SAMPLE_LINES, max(_MAX_SAMPLE_CHARS // len(sample[0]), 3))
    sample = sample[:: max(len(sample) // n_sampled, 1)]
    is_delimiter_guessed = delimiter is None
    delimiter = delimiter or fields.find_delimiter(sample)
    cells = [split(line, delimiter) for line in sample]
    log_table = _table_in_log(lines) if delimiter == WHITESPACE else None
    start, n_banner = log_table or _header_below_banner(lines, cells, delimiter)
    if log_table:
        table = _rows_with_digits(lines[start + 1 :][:_EXAMINED_LINES])[
            :MAX_LINES_OUTSIDE
        ]
        cells = [split(line, delimiter) for line in table]
    remaining_rows = rows_in(itertools.islice(enumerate(lines, 1), start, None))
    first_line, row = _first_row(remaining_rows, cells, delimiter)
    above = [line for line in lines[: first_line - 1] if not is_blank(line)]
    if is_delimiter_guessed and delimiter == ",":
        header_lines = {line.strip() for line in above}
        rows = rows_in(enumerate(lines[first_line - 1 :][:_EXAMINED_LINES]))
        body = [line for _, line in rows if line.strip() not in header_lines]
        if body and _is_one_column(body, above, decimal):
            # The commas are decimal marks. Any other delimiter keeps each row whole.
            delimiter = ";"
    names = _names(above, row, delimiter, len(split(row, delimiter)), warn)
    widths = [len(split(line, delimiter)) for line in sample]
    first_row_fits = bool(log_table) or 2 * widths.count(len(names)) >= len(widths)
    return TableLayout(
        delimiter, names, first_line, above, n_banner, bool(log_table), first_row_fits
    )


def _rows_with_digits(lines: list[str]) -> list[str]:
    return [line for _, line in rows_in(enumerate(lines)) if re.search(r"\d", line)]


def _table_in_log(lines: list[str]) -> tuple[int, int] | None:
    """Find the first long table whose header names the steps and whose steps rise.

    Return the number of lines above its header, and how many of those are mostly
    numbers; or None if there is no such table.
    """
    if not is_prose(next(rows_in(enumerate(lines)))[1]):
        return None
    for i, line in enumerate(lines[:_MAX_BANNER_LINES]):
        if not (line.lstrip()[:1].isalpha() and names_steps(line)):
            continue
        rows_below = _rows_with_digits(lines[i + 1 :][: 2 * MAX_LINES_OUTSIDE])[
            : MAX_LINES_OUTSIDE + 1
        ]
        steps = np.array(
            [fields.to_number(r.split()[0], ".") for r in rows_below], float
        )
        if len(rows_below) > MAX_LINES_OUTSIDE and (np.diff(steps) > 0).all():
            if not find_names([line], WHITESPACE, len(rows_below[0].split())):
                return None
            # A job that stopped after a few rows may have written the same header
            # earlier. The table begins there.
            start = lines.index(line)
            banner = (text.split() for _, text in rows_in(enumerate(lines[:start])))
            return start, sum(map(fields.is_mostly_numbers, banner))
    return None


def names_steps(line: str) -> bool:
    """Return whether a line may be the header of a table that begins with its steps."""
    first_words = line.split(None, 2)[:2]
    return any(map(is_step_name, first_words)) and not any(map(is_number, line.split()))


def _header_below_banner(
    lines: list[str], sample: list[list[str]], delimiter: str
) -> tuple[int, int]:
    """Find a header that stands below a banner with numbers, and above all rows.

    Return the number of lines above the header, and how many of those are mostly
    numbers; or (0, 0) if there is no such banner.
    """
    width, n_numeric_lines, header = len(sample[len(sample) // 2]), 0, (0, 0)
    for i, line in rows_in(enumerate(lines)):
        row = split(line, delimiter)
        if len(row) == width and not any(map(is_number, row[:MAX_EXAMINED_FIELDS])):
            header = i, n_numeric_lines
        elif len(row) == width:
            break
        else:
            n_numeric_lines += fields.is_mostly_numbers(row)
    return header if 0 < header[1] <= MAX_LINES_OUTSIDE else (0, 0)


def _first_row(
    rows: Iterable[tuple[int, str]], sample: list[list[str]], delimiter: str
) -> tuple[int, str]:
    """Return the number and the text of the first row.

    That is the first line that has numbers in the columns where the sample does, and is
    not part of a header. A row with a damaged cell counts too, so that the parser
    reports it.
    """
    numbers_per_column = collections.Counter(
        k
        for row in sample
        for k, f in enumerate(row[:MAX_EXAMINED_FIELDS])
        if is_number(f)
    )
    numeric_columns = {
        k
        for k in numbers_per_column
        if 2 * numbers_per_column[k] >= max(numbers_per_column.values())
    }
    has_fractions = not all(field.isdigit() for row in sample for field in row)
    is_below_header = is_below_repeated_names = False
    for i, line in rows:
        row = split(line, delimiter)
        cells = [field for k, field in enumerate(row) if k in numeric_columns]
        numbers = [f for f in cells if is_number(f) or f.lower() == "nan"]
        text_cells = [
            f for f in cells if f[:1].isalpha() and not (is_missing(f) or is_number(f))
        ]
        # pandas writes the header 0, 1, 2, … for columns that have no names.
        default_names = [str(k) for k in range(len(row))]
        if (
            delimiter == ","
            and has_fractions
            and len(row) > 2
            and row in (default_names, ["", *default_names[:-1]])
        ):
            continue
        # A header with repeated names may have a second line that numbers the columns
        # within each name.
        if is_below_repeated_names and 0 in numeric_columns and not is_number(row[0]):
            continue
        # A line of both numbers and text is either a header that names some columns by
        # numbers, or a damaged row. It is a row if it follows a header, or if it begins
        # with a number and has at least as many numbers as text cells.
        has_full_width = len(row) == len(sample[0])
        is_damaged_row = has_full_width and (
            is_below_header
            or (cells[:1] == numbers[:1] and len(numbers) >= len(text_cells))
        )
        if numbers and (not text_cells or is_damaged_row):
            return i, line
        is_below_header = (
            has_full_width and len(text_cells) == len(cells) and delimiter != WHITESPACE
        )
        is_below_repeated_names = (
            has_full_width
            and len(set(text_cells)) < len(text_cells)
            and delimiter != WHITESPACE
        )
    raise ValueError(
        f"it has no rows of numbers; one line is {delimiter.join(sample[0])[:60]!r}. "
        f"If that is a row, pass its {option('delimiter')}"
    )


def _is_one_column(rows: list[str], above: list[str], decimal: str | None) -> bool:
    """Return whether rows such as 1,5 are one number each, rather than two.

    Unless the user has given `decimal`, they are two if the line above has a comma, or
    if the part before the comma rises evenly, as steps do. A case that nothing decides
    is refused.
    """
    if decimal == "." or not all(is_number(line) for line in rows[:-1] or rows):
        return False
    if decimal == "," or (
        above and "," not in above[-1] and not find_names(above, ",", 2)
    ):
        return True
    rises = np.diff(
        [int(line.split(",")[0].strip() or 0) for line in rows[:-1] if "," in line]
    )
    if (above and "," in above[-1]) or (len(set(rises)) == 1 and rises[0] > 0):
        return False
    raise ValueError(
        f"a row such as {rows[0]!r} may be two numbers, or one with a decimal comma; "
        f"pass {option('decimal', '.')} or {option('decimal', ',')}"
    )


def _names(
    above: list[str], row: str, delimiter: str, width: int, warn: Callable[[str], None]
) -> list[str]:
    """Return the names of the columns, or empty strings if the header does not fit."""
    names = find_names(above, delimiter, width)
    if not names and row.startswith('"'):  # R gives its row labels no name.
        names = (names := find_names(above, delimiter, width - 1)) and ["", *names]
    if not names and not split(row, delimiter)[-1]:  # The rows end with a delimiter.
        names = (names := find_names(above, delimiter, width - 1)) and [*names, ""]
    if not names and (headers := [line for line in above if not COMMENT.match(line)]):
        header = headers[-1][:60]
        fault = f"the columns have no names, because {header!r} is not {width} of them"
        if re.search(r"\b(log_?)?(weight|sign)s?\b", headers[-1], re.IGNORECASE):
            raise ValueError(f"{fault}, and one may weigh the others; mend that line")
        warn(f"{fault}; mend that line to name them")
    if names and re.search("[\udc80-\udcff]", "".join(names)):
        raise ValueError(
            "the names of its columns are not UTF-8; pass their encoding, as in "
            f"{option('encoding', 'cp1252')}"
        )
    return names or [""] * width
