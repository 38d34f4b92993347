"""From the lines of a text table to its columns of numbers."""

import collections
import io
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xautocorr.core.compiled import Floats
from xautocorr.labels.inputs.warning import option
from xautocorr.readers import fields
from xautocorr.readers.fields import WHITESPACE, is_missing, is_number, split
from xautocorr.readers.header import COMMENT, find_names, is_declaration, names_in

# Rows, spread over the file, from which its layout is told.
_SAMPLE = 101
_BLANK = re.compile(r'[\s,;|]*("")?[\s,;|]*')
# A number as an accountant writes it, which is refused rather than taken for text.
_GROUPED = re.compile(r"[-+(]?\d[\d.,'\s]*[-)]?")
_REMARK = re.compile(r"\s+# .*")
# Older pandas reads 17 digits, leading zeros included, so 0.000000000000000001 is 0.
# From 3.1 on it is exact, and deprecates the option.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    else {}
)


class Columns(NamedTuple):
    names: list[str]
    """Empty where the file has none."""
    values: list[Floats]
    lines: list[int]
    """The line of the file that each row is on, counted from 1."""


def parse(
    lines: Sequence[str],
    delimiter: str | None,
    decimal: str | None,
    warn: Callable[[str], None],
) -> Columns:
    """Read the table, or raise a ValueError that names the line."""
    filled = {i: line for i, line in enumerate(lines, 1) if not _BLANK.fullmatch(line)}
    rows = {i: line for i, line in filled.items() if not COMMENT.match(line)}
    rows |= {i: _REMARK.sub("", line) for i, line in rows.items() if "# " in line}
    with_digits = [line for line in rows.values() if re.search(r"\d", line)]
    if not with_digits:
        raise ValueError("it has no rows of numbers")
    # The last line may be cut off, and the first ones may be a title.
    sample = with_digits[len(with_digits) // 3 : -1] or with_digits[-1:]
    sample = sample[:: max(len(sample) // _SAMPLE, 1)]
    guessed = delimiter is None
    delimiter = delimiter or fields.find_delimiter(sample)
    first = _first_row(rows, [split(line, delimiter) for line in sample], delimiter)
    above = [line for i, line in filled.items() if i < first]
    repeated = {line.strip() for line in above}
    rows = {
        i: line
        for i, line in rows.items()
        if i >= first and line.strip() not in repeated
    }
    if (
        guessed
        and delimiter == ","
        and _is_one_column(list(rows.values()), above, decimal)
    ):
        delimiter = ";"

    width = len(split(rows[first], delimiter))
    if reason := _cut_off(rows, delimiter, width, unfinished=len(lines)):
        warn(f"line {rows.popitem()[0]}, the last, is dropped because {reason}")
    for i, line in rows.items():
        if (count := _width(line, delimiter)) != width:
            raise ValueError(
                f"line {i} has {count} fields, but line {first} has {width}: "
                f"{line[:60]!r}"
            )
    names = _names(above, rows[first], delimiter, width, warn)
    for i, line in filled.items():
        if i > first and i not in rows and line.strip() not in repeated:
            later = names_in(line, delimiter, width) or []
            if later != names and (
                is_declaration(line) or sorted(later) == sorted(names)
            ):
                raise ValueError(
                    f"the columns change at line {i}; split the file there"
                )
    decimal = decimal or fields.find_decimal(list(rows.values()), delimiter)
    return _convert(rows, names, delimiter, decimal, warn)


def _width(line: str, delimiter: str) -> int:
    if '"' in line:
        return len(split(line, delimiter))
    return len(line.split()) if delimiter == WHITESPACE else line.count(delimiter) + 1


def _first_row(rows: dict[int, str], sample: list[list[str]], delimiter: str) -> int:
    """The first line that has numbers where the others do, and is no header."""
    votes = collections.Counter(
        k for row in sample for k, f in enumerate(row) if is_number(f)
    )
    numeric = {k for k in votes if 2 * votes[k] >= max(votes.values())}
    has_fractions = not all(field.isdigit() for row in sample for field in row)
    below_header = False
    for i, line in rows.items():
        row = split(line, delimiter)
        cells = [field for k, field in enumerate(row) if k in numeric]
        numbers = [f for f in cells if is_number(f) or f.lower() == "nan"]
        words = [
            f for f in cells if f[:1].isalpha() and not (is_missing(f) or is_number(f))
        ]
        # What pandas writes for columns that have no names.
        counts = [str(k) for k in range(len(row))]
        if (
            delimiter == ","
            and has_fractions
            and len(row) > 2
            and row in (counts, ["", *counts[:-1]])
        ):
            continue
        # Columns may be named by numbers, but not the first, nor under another header.
        full = len(row) == len(sample[0])
        spoilt = full and (
            below_header or (cells[:1] == numbers[:1] and len(numbers) >= len(words))
        )
        if numbers and (not words or spoilt):
            return i
        below_header = full and len(words) == len(cells) and delimiter != WHITESPACE
    raise ValueError(
        f"it has no rows of numbers; one line is {delimiter.join(sample[0])[:60]!r}"
    )


def _is_one_column(rows: list[str], above: list[str], decimal: str | None) -> bool:
    """Whether rows such as 1,5 are one number each, rather than two."""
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


def _cut_off(
    rows: dict[int, str], delimiter: str, width: int, unfinished: int
) -> str | None:
    """Why the last row looks cut off, if it does. Line `unfinished` has no break."""
    *before, last = (split(line, delimiter) for line in list(rows.values())[-1000:])
    if not before:
        return None
    if len(last) < width:
        return f"it is cut off after {len(last)} of {width} fields"
    if unfinished not in rows or len(last) > width:
        return None
    others = [row[-1].lstrip("+-") for row in before if row and is_number(row[-1])]
    if len(others) < len(before) and is_missing(last[-1]):
        return None
    if others and (
        not is_number(last[-1]) or len(last[-1].lstrip("+-")) < min(map(len, others))
    ):
        return f"its last number, {last[-1]!r}, looks cut off"
    return None


def _names(
    above: list[str], row: str, delimiter: str, width: int, warn: Callable[[str], None]
) -> list[str]:
    names = find_names(above, delimiter, width)
    if not names and row.startswith('"'):  # R gives its row labels no name.
        names = (names := find_names(above, delimiter, width - 1)) and ["", *names]
    if not names and not split(row, delimiter)[-1]:  # The rows end with a delimiter.
        names = (names := find_names(above, delimiter, width - 1)) and [*names, ""]
    if not names and (plain := [line for line in above if not COMMENT.match(line)]):
        warn(
            f"the columns have no names, because {plain[-1][:60]!r} is not {width} "
            "of them"
        )
    if names and re.search("[\udc80-\udcff]", "".join(names)):
        raise ValueError(
            "the names of its columns are not UTF-8; pass their encoding, as in "
            f"{option('encoding', 'cp1252')}"
        )
    return names or [""] * width


def _convert(
    rows: dict[int, str],
    names: list[str],
    delimiter: str,
    decimal: str,
    warn: Callable[[str], None],
) -> Columns:
    text = "\n".join(rows.values()).replace("\xa0", " ").encode(errors="replace")
    frame = pd.read_csv(
        io.BytesIO(text),
        sep=r"\s+" if delimiter == WHITESPACE else delimiter,
        header=None,
        index_col=False,
        skipinitialspace=True,
        low_memory=False,
        dtype=None if decimal == "." else str,
        **_EXACT,
    )
    if frame.shape != (len(rows), len(names)):
        raise ValueError("a quoted field runs over the end of its line")
    table = Columns([], [], list(rows))
    for k, (name, (_, column)) in enumerate(zip(names, frame.items(), strict=True)):
        label = f"column {name or k + 1!r}"
        if column.dtype.kind in "biuf":
            values = column.to_numpy(float)
        else:
            cells = [str(cell) for cell in column.fillna("")]
            numeric = any(is_number(c) or _GROUPED.fullmatch(c.strip()) for c in cells)
            if not numeric and not all(map(is_missing, cells)):
                warn(
                    f"{label} is left out, because it holds text such as {max(cells)!r}"
                )
                continue
            values = _numbers(dict(zip(rows, cells, strict=True)), decimal, label)
        if name or not np.isnan(values).all():
            table.names.append(name)
            table.values.append(values)
    return table


def _numbers(cells: dict[int, str], decimal: str, label: str) -> Floats:
    """A column that pandas could not read, from its cell on each line."""
    numbers = []
    for line, cell in cells.items():
        if (number := fields.to_number(cell, decimal)) is None:
            message = f"line {line} has {cell!r} in {label}, which is not a number"
            if "," in cell + decimal:
                message += (
                    f" with the decimal mark {decimal!r}; pass {option('decimal')}, "
                    "or remove the thousands separators"
                )
            raise ValueError(message)
        numbers.append(number)
    return np.array(numbers)
