"""Split lines into fields, and recognise the numbers among them."""

import csv
import re
from collections.abc import Sequence

# As a delimiter, this stands for any run of spaces and tabs.
WHITESPACE = " "
# The layout of a table is inferred from at most this many fields of each row.
MAX_EXAMINED_FIELDS = 200
# A field that is one of these, in any case, is a missing value.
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
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(d|(?=[+-]\d{3}$))")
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


def _normalised_field(field: str) -> str:
    return field.strip().lower().replace("\u2212", "-")


def is_missing(field: str) -> bool:
    return _normalised_field(field) in MISSING


def is_number(field: str) -> bool:
    """Return whether a field is a number, with a decimal point or a decimal comma."""
    field = _normalised_field(field)
    return bool(_NUMBER.fullmatch(field) or _DECIMAL_COMMA.fullmatch(field))


def is_mostly_numbers(row: Sequence[str]) -> bool:
    return 2 * sum(map(is_number, row)) > sum(map(bool, row))


def to_number(field: str, decimal: str) -> float | None:
    """Return a field's value: NaN if it is missing, and None if it is not a number."""
    field = _normalised_field(field)
    if field in MISSING:
        return float("nan")
    if decimal == ",":
        field = field.translate({ord(","): ".", ord("."): ","})
    if not _NUMBER.fullmatch(field):
        return None
    if field in ("true", "false"):
        return float(field == "true")
    return float(_FORTRAN_EXPONENT.sub("e", field))


def find_delimiter(sample: Sequence[str]) -> str:
    """Return the delimiter that makes the largest share of the fields numbers.

    The share is the median over the sampled lines. In a tie, a delimiter wins if it
    gives most lines the same number of fields.
    """

    def score(delimiter: str) -> tuple[float, bool]:
        rows = [split(line, delimiter) for line in sample]
        shares = []
        for row in rows:
            nonempty_fields = [
                field for field in row[:MAX_EXAMINED_FIELDS] if field
            ] or ["?"]
            shares.append(
                sum(is_number(f) or is_missing(f) for f in nonempty_fields)
                / len(nonempty_fields)
            )
        widths = sorted(len(row) for row in rows)
        median_width = widths[len(widths) // 2]
        is_regular = median_width > 1 and widths.count(median_width) >= 0.75 * len(
            widths
        )
        return sorted(shares)[len(shares) // 2], is_regular

    return max(("\t", ";", "|", ",", WHITESPACE), key=score)


def find_decimal(lines: Sequence[str], delimiter: str) -> str:
    """Return the decimal mark, which is a comma if any field clearly has one.

    In a field such as 1,234 the comma may separate thousands. Such fields count as
    decimal only if the delimiter is a semicolon and no line has a point.
    """
    # Between comma delimiters, a number with a decimal comma must be quoted.
    telltale = '"' if delimiter == "," else ","
    comma_fields = (
        field
        for line in lines
        if telltale in line
        for field in split(line, delimiter)
        if _DECIMAL_COMMA.fullmatch(_normalised_field(field))
    )
    has_comma = False
    for field in comma_fields:
        if not _THOUSANDS.fullmatch(_normalised_field(field)):
            return ","
        has_comma = True
    is_european_csv = (
        has_comma and delimiter == ";" and not any("." in line for line in lines)
    )
    return "," if is_european_csv else "."
