"""Split lines into fields, and recognise the numbers among them."""

import csv
import re
from collections.abc import Sequence

WHITESPACE = " "
# The layout of a table is inferred from at most this many fields of each row.
JUDGED = 200
MISSING = frozenset(
    [
        "",
        "-",
        "na",
        "n/a",
        "#n/a",
        "<na>",
        "nan",
        "+nan",
        "-nan",
        "-nan(ind)",
        "null",
        "none",
    ]
)

# Fortran writes D for the exponent, and no letter at all if it has three digits.
_NUMBER = re.compile(
    r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|\d*\.\d+[+-]\d{3}|inf(inity)?)|true|false"
)
_FORTRAN = re.compile(r"(?<=[\d.])(d|(?=[+-]\d{3}$))")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([ed][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def split(line: str, delimiter: str) -> list[str]:
    """Split a line into its fields, without their quotes and surrounding spaces."""
    if '"' not in line:
        fields = line.split(None if delimiter == WHITESPACE else delimiter)
    else:
        line = line.strip().replace("\t", " ") if delimiter == WHITESPACE else line
        try:
            fields = next(
                csv.reader([line], delimiter=delimiter, skipinitialspace=True)
            )
        except csv.Error:
            fields = [line]
    return [field.strip() for field in fields]


def _plain(field: str) -> str:
    return field.strip().lower().replace("\u2212", "-")


def is_missing(field: str) -> bool:
    return _plain(field) in MISSING


def is_number(field: str) -> bool:
    """Return whether a field is a number, with a decimal point or a decimal comma."""
    field = _plain(field)
    return bool(_NUMBER.fullmatch(field) or _DECIMAL_COMMA.fullmatch(field))


def is_mostly_numbers(row: Sequence[str]) -> bool:
    return 2 * sum(map(is_number, row)) > sum(map(bool, row))


def to_number(field: str, decimal: str) -> float | None:
    """Return a field's value: NaN if it is missing, and None if it is not a number."""
    field = _plain(field)
    if field in MISSING:
        return float("nan")
    if decimal == ",":
        field = field.translate({ord(","): ".", ord("."): ","})
    if not _NUMBER.fullmatch(field):
        return None
    if field in ("true", "false"):
        return float(field == "true")
    return float(_FORTRAN.sub("e", field))


def find_delimiter(sample: Sequence[str]) -> str:
    """Return the delimiter that makes the largest share of the fields numbers."""

    def score(delimiter: str) -> tuple[float, bool]:
        rows = [split(line, delimiter) for line in sample]
        shares = []
        for row in rows:
            filled = [field for field in row[:JUDGED] if field] or ["?"]
            shares.append(
                sum(is_number(f) or is_missing(f) for f in filled) / len(filled)
            )
        widths = sorted(len(row) for row in rows)
        usual = widths[len(widths) // 2]
        regular = usual > 1 and widths.count(usual) >= 0.75 * len(widths)
        return sorted(shares)[len(shares) // 2], regular

    return max(("\t", ";", "|", ",", WHITESPACE), key=score)


def find_decimal(lines: Sequence[str], delimiter: str) -> str:
    """Return the decimal mark.

    A comma that may also separate thousands does not decide it, unless the delimiter is
    a semicolon and the lines have no point.
    """
    marked = '"' if delimiter == "," else ","
    commas = (
        field
        for line in lines
        if marked in line
        for field in split(line, delimiter)
        if _DECIMAL_COMMA.fullmatch(_plain(field))
    )
    has_comma = False
    for field in commas:
        if not _THOUSANDS.fullmatch(_plain(field)):
            return ","
        has_comma = True
    by_custom = (
        has_comma and delimiter == ";" and not any("." in line for line in lines)
    )
    return "," if by_custom else "."
