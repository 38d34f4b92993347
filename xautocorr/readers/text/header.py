"""Find the names of a table's columns in the lines above its first row.

Those lines are called `above`. A *header* is one of them that is not a comment, and a
*declaration* is PLUMED's comment "#! FIELDS", which lists the columns. Grace is the
plotting program whose xvg format GROMACS writes.
"""

import itertools
import re
from collections.abc import Iterable, Sequence

from xautocorr.readers.series.tables import is_step_name
from xautocorr.readers.text.fields import WHITESPACE, is_number, split

# This matches the start of a comment, which a spreadsheet may have put in quotes. A
# spreadsheet's error values, such as #N/A, are not comments.
COMMENT = re.compile(r'\s*("?#(?!N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?)|[@%!]|//)')

# A quoted name may run over at most this many lines.
_MAX_NAME_LINES = 50
# Names with line breaks are looked for in this many first lines of a file.
_MAX_HEADER_LINES = 200
_COMMENT_MARKER = re.compile(r'^\s*("?)(?:[#%!]+|//)\s*(?:FIELDS\s)?')
# This matches a field in a line of units: "(ps)", "[K]", "-" or nothing.
_UNIT = re.compile(r"[(\[].*[)\]]|-|")
_LEGEND = re.compile(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"')
_ERROR_BARS = re.compile(r"@\s*type\s+(?:xy|bar)((?:d[xy])+)\s*$", re.IGNORECASE)
_AXIS = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"')
_SYMBOL_FONT = str.maketrans(
    "abcdefghiklmnopqrstuwxyzDFGLOPQSWXY", "αβχδεφγηικλμνοπθρστυωξψζΔΦΓΛΟΠΘΣΩΞΨ"
)


def find_names(above: Sequence[str], delimiter: str, width: int) -> list[str] | None:
    """Find names for `width` columns, or return None if no line has them.

    Grace's legends and headers of several rows are tried first. Then come declarations,
    headers and other comments, and within each kind the line nearest to the rows.
    """
    if names := _grace_names(above, width) or _stacked_names(above, delimiter, width):
        return names
    headers = [line for line in above if not COMMENT.match(line)]
    comments = [line for line in above if COMMENT.match(line)]
    declarations = [line for line in comments if is_declaration(line)]
    for line in [*declarations[::-1], *headers[::-1], *comments[::-1]]:
        names = names_in(line, delimiter, width)
        if names and not all(_UNIT.fullmatch(name) for name in names):
            is_prose = any(is_number(n) or n.endswith((":", "=")) for n in names)
            if line in declarations or line in headers or not is_prose:
                return names
    return None


def _stacked_names(
    above: Sequence[str], delimiter: str, width: int
) -> list[str] | None:
    """Read the names in a header of several rows, as pandas and spreadsheets write.

    If one row has a different name for every column, that row is used. Otherwise each
    column's cells are joined with dots, as in "energy.mean".
    """
    rows_from_below = (
        split(line, delimiter) for line in above[::-1] if not COMMENT.match(line)
    )
    rows = list(itertools.takewhile(lambda row: len(row) == width, rows_from_below))[
        ::-1
    ]
    if delimiter == WHITESPACE or len(rows) < 2:
        return None
    # pandas names the columns of its index in a last row, and leaves them empty above.
    n_index = max((k + 1 for k, name in enumerate(rows[-1]) if name), default=width)
    has_index_row = n_index < width and not any(rows[-2][1:n_index])
    index_names = rows.pop()[:n_index] if has_index_row else [""] * (not rows[-1][0])
    levels = [row[len(index_names) :] for row in rows if any(row[1:])]
    naming_rows = [row for row in levels if all(row) and len(set(row)) == len(row)]
    naming_rows = [row for row in naming_rows if not all(map(_UNIT.fullmatch, row))]
    if naming_rows:
        # Prefer the last row that names the steps, and otherwise take the first. Later
        # rows hold units or further levels of pandas. A title above the names has empty
        # cells, and so is not among these rows.
        rows_with_steps = [row for row in naming_rows if any(map(is_step_name, row))]
        return index_names + (
            rows_with_steps[-1] if rows_with_steps else naming_rows[0]
        )
    if len(levels) < 2:
        return index_names + levels[0] if has_index_row and levels else None
    # A merged cell of a spreadsheet also stands for the empty ones to its right.
    upper_levels: list[Iterable[str]] = [
        itertools.accumulate(row, lambda a, b: b or a) for row in levels[:-1]
    ]
    columns = zip(*upper_levels, levels[-1], strict=True)
    return index_names + [".".join(filter(None, cells)) for cells in columns]


def with_names_unbroken(head: str) -> str:
    """Join the lines of a header whose quoted names hold line breaks.

    Empty lines take their place, so that later lines keep their numbers.
    """
    lines = head.split("\n", _MAX_HEADER_LINES)
    for i in range(len(lines) - 1):
        line = lines[i]
        if is_number(re.split(r"[,;\t ]", line.strip(), maxsplit=1)[0]):
            break
        if line.count('"') % 2 and not line.startswith(("#", "@")):
            parts = lines[i:-1][:_MAX_NAME_LINES]
            quotes = itertools.accumulate(part.count('"') for part in parts)
            if n := next((k for k, count in enumerate(quotes) if count % 2 == 0), 0):
                lines[i : i + n + 1] = [" ".join(parts[: n + 1]), *[""] * n]
    return "\n".join(lines)


def is_declaration(line: str) -> bool:
    """Return whether a line is PLUMED's list of the columns."""
    return line.split()[:2] == ["#!", "FIELDS"]


def names_in(line: str, delimiter: str, width: int) -> list[str] | None:
    """Return the names in one line if there are `width` of them, and otherwise None."""
    uncommented = _COMMENT_MARKER.sub(r"\1", line)
    splits = [split(uncommented, delimiter)]
    if delimiter in (WHITESPACE, "\t") or uncommented != line:
        # Names may hold spaces, and a comment need not be separated as the rows are.
        splits += [
            re.split(r"\t+\s*|\s{2,}", uncommented.strip()),
            split(uncommented, ","),
        ]
        splits += [split(uncommented, WHITESPACE)] * (
            delimiter not in uncommented.strip()
        )
    for names in splits:
        while len(names) > width and not names[-1]:
            names.pop()
        # A title that a spreadsheet padded with delimiters has the right width too, but
        # most of its fields are empty.
        if len(names) == width and 2 * sum(map(bool, names[1:])) >= width - 1:
            return names
    return None


def _grace_names(above: Sequence[str], width: int) -> list[str] | None:
    """Return names from the axis labels and legends of an xvg file, if it has any."""
    axes = {m[1]: _without_markup(m[2]) for line in above if (m := _AXIS.match(line))}
    legends = grace_legends(above, width - 1)
    if not (axes or legends):
        return None
    if width == 2 and not legends:
        legends[0] = axes.get("y", "")
    return [axes.get("x", ""), *(legends.get(i, "") for i in range(width - 1))]


def grace_legends(lines: Sequence[str], count: int) -> dict[int, str]:
    """Map the indices of up to `count` value columns to names from Grace's legends.

    A type such as xydy says that columns of error bars follow each set's values. Those
    columns get the legend with a suffix, such as "energy_dy".
    """
    matches = filter(None, map(_LEGEND.match, lines))
    legends = {
        int(match[1] or match[2]): _without_markup(match[3]) for match in matches
    }
    type_match = next(filter(None, map(_ERROR_BARS.match, lines)), None)
    error_bar_kinds = re.findall("..", type_match[1].lower()) if type_match else []
    suffixes = [
        "",
        *(
            f"_{bar}" + "2" * (bar in error_bar_kinds[:i])
            for i, bar in enumerate(error_bar_kinds)
        ),
    ]
    if count % len(suffixes) or (max(legends, default=0) + 1) * len(suffixes) > count:
        # The declared type does not fit the columns, so each legend names one column.
        return legends
    return {
        k * len(suffixes) + i: legend and legend + suffix
        for k, legend in legends.items()
        for i, suffix in enumerate(suffixes)
    }


def _without_markup(label: str) -> str:
    """Remove Grace's markup from a label, and turn its symbol font into Greek."""
    greek = re.sub(r"\\x(.*?)\\f\{\}", lambda m: m[1].translate(_SYMBOL_FONT), label)
    return re.sub(r"\\[sSN]", "", greek)
