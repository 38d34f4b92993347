"""Find the names of a table's columns in the lines above its first row."""

import itertools
import re
from collections.abc import Iterable, Sequence

from xautocorr.readers.series.tables import is_step_name
from xautocorr.readers.text.fields import WHITESPACE, is_number, split

# A spreadsheet may have quoted the comment. Its own error values also start with #.
COMMENT = re.compile(r'\s*("?#(?!N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?)|[@%!]|//)')

# A quoted name may span `_NAME_LINES` lines, within the first `_HEADER_LINES` lines.
_NAME_LINES, _HEADER_LINES = 50, 200
_MARKER = re.compile(r'^\s*("?)(?:[#%!]+|//)\s*(?:FIELDS\s)?')
_UNIT = re.compile(r"[(\[].*[)\]]|-|")
_LEGEND = re.compile(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"')
_ERROR_BARS = re.compile(r"@\s*type\s+(?:xy|bar)((?:d[xy])+)\s*$", re.IGNORECASE)
_AXIS = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"')
_SYMBOL_FONT = str.maketrans(
    "abcdefghiklmnopqrstuwxyzDFGLOPQSWXY", "αβχδεφγηικλμνοπθρστυωξψζΔΦΓΛΟΠΘΣΩΞΨ"
)


def find_names(above: Sequence[str], delimiter: str, width: int) -> list[str] | None:
    """Find names for `width` columns. A header beats a comment; the nearest wins."""
    if names := _grace_names(above, width) or _stacked_names(above, delimiter, width):
        return names
    headers = [line for line in above if not COMMENT.match(line)]
    comments = [line for line in above if COMMENT.match(line)]
    declared = [line for line in comments if is_declaration(line)]
    for line in [*declared[::-1], *headers[::-1], *comments[::-1]]:
        names = names_in(line, delimiter, width)
        if names and not all(_UNIT.fullmatch(name) for name in names):
            prose = any(is_number(n) or n.endswith((":", "=")) for n in names)
            if line in declared or line in headers or not prose:
                return names
    return None


def _stacked_names(
    above: Sequence[str], delimiter: str, width: int
) -> list[str] | None:
    """Read the names in a header of several rows, as pandas and spreadsheets write.

    One row gives them if it tells all columns apart. Otherwise the rows are joined.
    """
    upwards = (
        split(line, delimiter) for line in above[::-1] if not COMMENT.match(line)
    )
    rows = list(itertools.takewhile(lambda row: len(row) == width, upwards))[::-1]
    if delimiter == WHITESPACE or len(rows) < 2:
        return None
    # pandas names the columns of its index in a last row, and leaves them empty above.
    n_index = max((k + 1 for k, name in enumerate(rows[-1]) if name), default=width)
    has_index_row = n_index < width and not any(rows[-2][1:n_index])
    index = rows.pop()[:n_index] if has_index_row else [""] * (not rows[-1][0])
    levels = [row[len(index) :] for row in rows if any(row[1:])]
    complete = [row for row in levels if all(row) and len(set(row)) == len(row)]
    complete = [row for row in complete if not all(map(_UNIT.fullmatch, row))]
    if complete:
        # The names are in the row that names the steps, and else in the first that is
        # complete. Units and further levels of pandas follow, and a title has gaps.
        with_steps = [row for row in complete if any(map(is_step_name, row))]
        return index + (with_steps[-1] if with_steps else complete[0])
    if len(levels) < 2:
        return index + levels[0] if has_index_row and levels else None
    # A merged cell of a spreadsheet also stands for the empty ones to its right.
    filled: list[Iterable[str]] = [
        itertools.accumulate(row, lambda a, b: b or a) for row in levels[:-1]
    ]
    columns = zip(*filled, levels[-1], strict=True)
    return index + [".".join(filter(None, cells)) for cells in columns]


def with_names_unbroken(head: str) -> str:
    """Join the lines of a header whose quoted names hold line breaks.

    Empty lines take their place, so that later lines keep their numbers.
    """
    lines = head.split("\n", _HEADER_LINES)
    for i in range(len(lines) - 1):
        line = lines[i]
        if is_number(re.split(r"[,;\t ]", line.strip(), maxsplit=1)[0]):
            break
        if line.count('"') % 2 and not line.startswith(("#", "@")):
            parts = lines[i:-1][:_NAME_LINES]
            quotes = itertools.accumulate(part.count('"') for part in parts)
            if n := next((k for k, count in enumerate(quotes) if count % 2 == 0), 0):
                lines[i : i + n + 1] = [" ".join(parts[: n + 1]), *[""] * n]
    return "\n".join(lines)


def is_declaration(line: str) -> bool:
    """Return whether a line is PLUMED's list of the columns."""
    return line.split()[:2] == ["#!", "FIELDS"]


def names_in(line: str, delimiter: str, width: int) -> list[str] | None:
    """Return the names in one line, if it has as many as there are columns."""
    bare = _MARKER.sub(r"\1", line)
    splits = [split(bare, delimiter)]
    if delimiter in (WHITESPACE, "\t") or bare != line:
        # Names may hold spaces, and a comment need not be separated as the rows are.
        splits += [re.split(r"\t+\s*|\s{2,}", bare.strip()), split(bare, ",")]
        splits += [split(bare, WHITESPACE)] * (delimiter not in bare.strip())
    for names in splits:
        while len(names) > width and not names[-1]:
            names.pop()
        # A title that a spreadsheet padded with delimiters is mostly empty.
        if len(names) == width and 2 * sum(map(bool, names[1:])) >= width - 1:
            return names
    return None


def _grace_names(above: Sequence[str], width: int) -> list[str] | None:
    """Return names from the axis labels and legends of an xvg file, if it has any."""
    axes = {m[1]: _plain(m[2]) for line in above if (m := _AXIS.match(line))}
    legends = grace_legends(above, width - 1)
    if not (axes or legends):
        return None
    if width == 2 and not legends:
        legends[0] = axes.get("y", "")
    return [axes.get("x", ""), *(legends.get(i, "") for i in range(width - 1))]


def grace_legends(lines: Sequence[str], count: int) -> dict[int, str]:
    """Name up to `count` columns of values after Grace's legends, by their index.

    The columns of a set's error bars follow its values, and get names such as `x_dy`.
    """
    matches = filter(None, map(_LEGEND.match, lines))
    legends = {int(match[1] or match[2]): _plain(match[3]) for match in matches}
    kind = next(filter(None, map(_ERROR_BARS.match, lines)), None)
    bars = re.findall("..", kind[1].lower()) if kind else []
    suffixes = [
        "",
        *(f"_{bar}" + "2" * (bar in bars[:i]) for i, bar in enumerate(bars)),
    ]
    if count % len(suffixes) or (max(legends, default=0) + 1) * len(suffixes) > count:
        return legends  # The legends name single columns, whatever the type says.
    return {
        k * len(suffixes) + i: legend and legend + suffix
        for k, legend in legends.items()
        for i, suffix in enumerate(suffixes)
    }


def _plain(label: str) -> str:
    """Remove Grace's markup from a label, and turn its symbol font into Greek."""
    greek = re.sub(r"\\x(.*?)\\f\{\}", lambda m: m[1].translate(_SYMBOL_FONT), label)
    return re.sub(r"\\[sSN]", "", greek)
