"""Estimates as text. Only the entries that are shown get their errors fitted."""

import numpy as np

from xautocorr.estimates.algebra.expansion import Expansion
from xautocorr.estimates.errors.error_bars import table_of
from xautocorr.formatting import MARK, is_marked, status_words, with_error
from xautocorr.status import Status

# The entries that are shown in full, and otherwise at each end of each axis.
_ALL, _EDGE = 100, 3
# The fewest characters that an entry takes.
_NARROWEST = 4


def in_full(x: Expansion) -> str:
    """Like numpy's, with a line that says what is wrong with the marked entries."""
    rows = x.rows
    for axis, n in enumerate(x.shape if rows.size > _ALL else ()):
        if n > 2 * _EDGE:
            rows = np.delete(rows, slice(_EDGE, -_EDGE), axis)
    words, flags = _words(x.take(rows.ravel()))
    shown = dict(zip(rows.ravel().tolist(), words, strict=True))
    body = np.array2string(
        x.rows,
        separator=", ",
        prefix="Estimates(",
        formatter={"int": lambda row: shown[int(row)]},
        threshold=_ALL,
        edgeitems=_EDGE,
    )
    return f"Estimates({body})" + f"\n{MARK} flagged: {status_words(flags)}" * bool(
        flags
    )


def in_one_line(x: Expansion, width: int) -> str:
    """As many of the first entries as fit."""
    words, _ = _words(x.take(x.rows.ravel()[: max(width // _NARROWEST, 1)]))
    while True:
        line = " ".join(words + ["..."] * (len(words) < x.value.size))
        if len(line) <= width or not words:
            return line
        words.pop()


def formatted(x: Expansion, spec: str) -> str:
    """One estimate as 0.1258(24); or in a format for numbers, as 0.126 ± 0.002."""
    if x.shape:
        return format(in_full(x), spec)
    if not spec[-1:].isalpha() or spec.endswith("s"):
        return format(_words(x.reshape(1))[0][0], spec)
    (row,), value = table_of(x.reshape(1)), x.value.item()
    mark = MARK * is_marked(value, row["status"])
    return f"{value:{spec}} ± {row['std_error']:{spec}}{mark}"


def _words(x: Expansion) -> tuple[list[str], Status]:
    """The entries of a flat expansion, and all the flags of those that are marked."""
    if np.iscomplexobj(x.points):
        (real, flags), (imag, more) = (_words(part) for _, part in x.parts())
        pairs = zip(real, imag, strict=True)
        return [f"{a}{'+' * (b[0] != '-')}{b}j" for a, b in pairs], flags | more
    words, flags = [], Status(0)
    for value, row in zip(x.value.tolist(), table_of(x), strict=True):
        marked = is_marked(value, row["status"])
        words.append(with_error(value, row["std_error"]) + MARK * marked)
        flags |= int(row["status"]) * marked
    return words, flags
