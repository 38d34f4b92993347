"""Infer the layout of a text table from its first lines.

A *banner* is the text that a program prints above the header of its table.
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
    JUDGED,
    WHITESPACE,
    is_missing,
    is_number,
    split,
)
from xautocorr.readers.text.header import COMMENT, find_names

# The layout is inferred from about `_SAMPLE` rows, or from fewer if those would have
# more than `_SAMPLE_SIZE` characters in all.
_SAMPLE, _SAMPLE_SIZE = 101, 10_000
# About this many lines are examined, however many there are.
_LINES = 1000
# A banner or footer has at most this many lines of numbers. More are another table.
MOST_OUTSIDE = 10
# The header of a table in a log must come within this many lines.
_LONGEST_BANNER = 5000
_BLANK = re.compile(r'[\s,;|]*+("")?[\s,;|]*+')
_REMARK = re.compile(r"(?<!\s)\s++# .*")


class TableLayout(NamedTuple):
    delimiter: str
    names: list[str]
    """The name of each column, or an empty string where the file has none."""
    first: int
    """The line of the first row, counted from 1."""
    above: list[str]
    n_banner: int
    """The number of lines above the header that are mostly numbers."""
    is_log: bool
    """Whether the rows count steps under a header, so that prose may interrupt them."""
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
    lines = head.split("\n")
    stride = len(lines) // _LINES + 1
    spread = _with_digits(lines[::stride])
    if len(spread) < _SAMPLE and stride > 1:
        spread = _with_digits(lines)
    if not spread:
        raise ValueError("it has no rows of numbers")
    # The last line may be cut off, and the first ones may be a title.
    sample = spread[len(spread) // 3 : -1] or spread[-1:]
    wanted = min(_SAMPLE, max(_SAMPLE_SIZE // len(sample[0]), 3))
    sample = sample[:: max(len(sample) // wanted, 1)]
    guessed = delimiter is None
    delimiter = delimiter or fields.find_delimiter(sample)
    cells = [split(line, delimiter) for line in sample]
    in_log = _table_in_log(lines) if delimiter == WHITESPACE else None
    start, n_banner = in_log or _below_banner(lines, cells, delimiter)
    if in_log:
        table = _with_digits(lines[start + 1 :][:_LINES])[:MOST_OUTSIDE]
        cells = [split(line, delimiter) for line in table]
    rest = rows_in(itertools.islice(enumerate(lines, 1), start, None))
    first, row = _first_row(rest, cells, delimiter)
    above = [line for line in lines[: first - 1] if not is_blank(line)]
    if guessed and delimiter == ",":
        repeated = {line.strip() for line in above}
        rows = rows_in(enumerate(lines[first - 1 :][:_LINES]))
        body = [line for _, line in rows if line.strip() not in repeated]
        if body and _is_one_column(body, above, decimal):
            delimiter = ";"
    names = _names(above, row, delimiter, len(split(row, delimiter)), warn)
    widths = [len(split(line, delimiter)) for line in sample]
    first_row_fits = bool(in_log) or 2 * widths.count(len(names)) >= len(widths)
    return TableLayout(
        delimiter, names, first, above, n_banner, bool(in_log), first_row_fits
    )


def _with_digits(lines: list[str]) -> list[str]:
    return [line for _, line in rows_in(enumerate(lines)) if re.search(r"\d", line)]


def _table_in_log(lines: list[str]) -> tuple[int, int] | None:
    """Find the first long table whose header names the steps and whose steps rise.

    Return the number of lines above its header, and how many of those are mostly
    numbers; or None if there is no such table.
    """
    if not is_prose(next(rows_in(enumerate(lines)))[1]):
        return None
    for i, line in enumerate(lines[:_LONGEST_BANNER]):
        if not (line.lstrip()[:1].isalpha() and names_steps(line)):
            continue
        below = _with_digits(lines[i + 1 :][: 2 * MOST_OUTSIDE])[: MOST_OUTSIDE + 1]
        steps = np.array([fields.to_number(r.split()[0], ".") for r in below], float)
        if len(below) > MOST_OUTSIDE and (np.diff(steps) > 0).all():
            if not find_names([line], WHITESPACE, len(below[0].split())):
                return None
            # A job may have written this header before, and stopped after a few rows.
            start = lines.index(line)
            banner = (text.split() for _, text in rows_in(enumerate(lines[:start])))
            return start, sum(map(fields.is_mostly_numbers, banner))
    return None


def names_steps(line: str) -> bool:
    """Return whether a line may be the header of a table that begins with its steps."""
    first_words = line.split(None, 2)[:2]
    return any(map(is_step_name, first_words)) and not any(map(is_number, line.split()))


def _below_banner(
    lines: list[str], sample: list[list[str]], delimiter: str
) -> tuple[int, int]:
    """Find a header that stands below a banner with numbers, and above all rows.

    Return the number of lines above the header, and how many of those are mostly
    numbers; or (0, 0) if there is no such banner.
    """
    width, n_numbers, header = len(sample[len(sample) // 2]), 0, (0, 0)
    for i, line in rows_in(enumerate(lines)):
        row = split(line, delimiter)
        if len(row) == width and not any(map(is_number, row[:JUDGED])):
            header = i, n_numbers
        elif len(row) == width:
            break
        else:
            n_numbers += fields.is_mostly_numbers(row)
    return header if 0 < header[1] <= MOST_OUTSIDE else (0, 0)


def _first_row(
    rows: Iterable[tuple[int, str]], sample: list[list[str]], delimiter: str
) -> tuple[int, str]:
    """Find the first line that is no header and has numbers where the sample does."""
    votes = collections.Counter(
        k for row in sample for k, f in enumerate(row[:JUDGED]) if is_number(f)
    )
    numeric = {k for k in votes if 2 * votes[k] >= max(votes.values())}
    has_fractions = not all(field.isdigit() for row in sample for field in row)
    below_header = below_groups = False
    for i, line in rows:
        row = split(line, delimiter)
        cells = [field for k, field in enumerate(row) if k in numeric]
        numbers = [f for f in cells if is_number(f) or f.lower() == "nan"]
        words = [
            f for f in cells if f[:1].isalpha() and not (is_missing(f) or is_number(f))
        ]
        # pandas writes the header 0, 1, 2, … for columns that have no names.
        counts = [str(k) for k in range(len(row))]
        if (
            delimiter == ","
            and has_fractions
            and len(row) > 2
            and row in (counts, ["", *counts[:-1]])
        ):
            continue
        # Under names that repeat, a further row of the header may number the columns.
        if below_groups and 0 in numeric and not is_number(row[0]):
            continue
        # Columns may be named by numbers, but not the first, nor under another header.
        full = len(row) == len(sample[0])
        is_damaged_row = full and (
            below_header or (cells[:1] == numbers[:1] and len(numbers) >= len(words))
        )
        if numbers and (not words or is_damaged_row):
            return i, line
        below_header = full and len(words) == len(cells) and delimiter != WHITESPACE
        below_groups = full and len(set(words)) < len(words) and delimiter != WHITESPACE
    raise ValueError(
        f"it has no rows of numbers; one line is {delimiter.join(sample[0])[:60]!r}. "
        f"If that is a row, pass its {option('delimiter')}"
    )


def _is_one_column(rows: list[str], above: list[str], decimal: str | None) -> bool:
    """Return whether rows such as 1,5 are one number each, rather than two."""
    if decimal == "." or not all(is_number(line) for line in rows[:-1] or rows):
        return False
    if decimal == "," or (
        above and "," not in above[-1] and not find_names(above, ",", 2)
    ):
        return True
    counts = np.diff(
        [int(line.split(",")[0].strip() or 0) for line in rows[:-1] if "," in line]
    )
    if (above and "," in above[-1]) or (len(set(counts)) == 1 and counts[0] > 0):
        return False
    raise ValueError(
        f"a row such as {rows[0]!r} may be two numbers, or one with a decimal comma; "
        f"pass {option('decimal', '.')} or {option('decimal', ',')}"
    )


def _names(
    above: list[str], row: str, delimiter: str, width: int, warn: Callable[[str], None]
) -> list[str]:
    names = find_names(above, delimiter, width)
    if not names and row.startswith('"'):  # R gives its row labels no name.
        names = (names := find_names(above, delimiter, width - 1)) and ["", *names]
    if not names and not split(row, delimiter)[-1]:  # The rows end with a delimiter.
        names = (names := find_names(above, delimiter, width - 1)) and [*names, ""]
    if not names and (plain := [line for line in above if not COMMENT.match(line)]):
        header = plain[-1][:60]
        fault = f"the columns have no names, because {header!r} is not {width} of them"
        if re.search(r"\b(log_?)?(weight|sign)s?\b", plain[-1], re.IGNORECASE):
            raise ValueError(f"{fault}, and one may weigh the others; mend that line")
        warn(f"{fault}; mend that line to name them")
    if names and re.search("[\udc80-\udcff]", "".join(names)):
        raise ValueError(
            "the names of its columns are not UTF-8; pass their encoding, as in "
            f"{option('encoding', 'cp1252')}"
        )
    return names or [""] * width
