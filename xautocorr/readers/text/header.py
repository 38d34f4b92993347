"""The names of the columns, from the lines above the first row."""

import re
from collections.abc import Sequence

from xautocorr.readers.text.fields import WHITESPACE, is_number, split

# A spreadsheet may have quoted the comment. Its own error values also start with #.
COMMENT = re.compile(r'\s*("?#(?!N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?)|[@%!]|//)')

_MARKER = re.compile(r'^\s*("?)(?:[#%!]+|//)\s*(?:FIELDS\s)?')
_UNIT = re.compile(r"[(\[].*[)\]]|-|")
_LEGEND = re.compile(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"')
_ERROR_BARS = re.compile(r"@\s*type\s+(?:xy|bar)((?:d[xy])+)\s*$", re.IGNORECASE)
_AXIS = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"')
_SYMBOL_FONT = str.maketrans(
    "abcdefghiklmnopqrstuwxyzDFGLOPQSWXY", "αβχδεφγηικλμνοπθρστυωξψζΔΦΓΛΟΠΘΣΩΞΨ"
)


def find_names(above: Sequence[str], delimiter: str, width: int) -> list[str] | None:
    """Names for `width` columns. A header beats a comment, and the nearest wins."""
    if names := _grace_names(above, width):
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


def is_declaration(line: str) -> bool:
    """Whether this is PLUMED's list of the columns."""
    return line.split()[:2] == ["#!", "FIELDS"]


def names_in(line: str, delimiter: str, width: int) -> list[str] | None:
    """The names in one line, if it has as many as there are columns."""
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
    """The axis labels and legends of an xvg file."""
    axes = {m[1]: _plain(m[2]) for line in above if (m := _AXIS.match(line))}
    legends = grace_legends(above, width - 1)
    if not (axes or legends):
        return None
    if width == 2 and not legends:
        legends[0] = axes.get("y", "")
    return [axes.get("x", ""), *(legends.get(i, "") for i in range(width - 1))]


def grace_legends(lines: Sequence[str], count: int) -> dict[int, str]:
    """Names for `count` columns of values. A set's error bars follow it."""
    found = filter(None, map(_LEGEND.match, lines))
    legends = {int(match[1] or match[2]): _plain(match[3]) for match in found}
    kind = next(filter(None, map(_ERROR_BARS.match, lines)), None)
    bars = re.findall("..", kind[1].lower()) if kind else []
    ends = ["", *(f"_{bar}" + "2" * (bar in bars[:i]) for i, bar in enumerate(bars))]
    if count % len(ends) or (max(legends, default=0) + 1) * len(ends) > count:
        return legends  # They name columns, whatever the type says.
    return {
        k * len(ends) + i: legend and legend + end
        for k, legend in legends.items()
        for i, end in enumerate(ends)
    }


def _plain(label: str) -> str:
    """Without Grace's markup."""
    greek = re.sub(r"\\x(.*?)\\f\{\}", lambda m: m[1].translate(_SYMBOL_FONT), label)
    return re.sub(r"\\[sSN]", "", greek)
