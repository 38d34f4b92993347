"""Format estimates as text. Errors are fitted only for the entries that are shown."""

import numpy as np

from xautocorr.estimates.algebra.expansion import Expansion
from xautocorr.estimates.errors.error_bars import table_of
from xautocorr.formatting import MARK, is_marked, status_words, with_error
from xautocorr.status import Status

# An array of up to `_MOST_SHOWN` entries is shown in full. A larger one shows
# `_EDGE_ITEMS` entries at each end of each axis.
_MOST_SHOWN, _EDGE_ITEMS = 100, 3
# An entry takes at least this many characters.
_NARROWEST = 4


def in_full(x: Expansion) -> str:
    """Format an array as numpy does, and add a line that names any marked flags."""
    rows = x.rows
    for axis, n in enumerate(x.shape if rows.size > _MOST_SHOWN else ()):
        if n > 2 * _EDGE_ITEMS:
            rows = np.delete(rows, slice(_EDGE_ITEMS, -_EDGE_ITEMS), axis)
    words, flags = _words(x.take(rows.ravel()))
    shown = dict(zip(rows.ravel().tolist(), words, strict=True))
    body = np.array2string(
        x.rows,
        separator=", ",
        prefix="Estimates(",
        formatter={"int": lambda row: shown[int(row)]},
        threshold=_MOST_SHOWN,
        edgeitems=_EDGE_ITEMS,
    )
    return f"Estimates({body})" + f"\n{MARK} flagged: {status_words(flags)}" * bool(
        flags
    )


def in_one_line(x: Expansion, width: int) -> str:
    """Format as many of the leading entries as fit in `width` characters."""
    words, _ = _words(x.take(x.rows.ravel()[: max(width // _NARROWEST, 1)]))
    while True:
        line = " ".join(words + ["..."] * (len(words) < x.value.size))
        if len(line) <= width or not words:
            return line
        words.pop()


def formatted(x: Expansion, spec: str) -> str:
    """Format an estimate as 0.1258(24), or with a numeric `spec` as 0.126 ± 0.002."""
    if x.shape:
        return format(in_full(x), spec)
    if not spec[-1:].isalpha() or spec.endswith("s"):
        return format(_words(x.reshape(1))[0][0], spec)
    (row,), value = table_of(x.reshape(1)), x.value.item()
    mark = MARK * is_marked(value, row["status"])
    return f"{value:{spec}} ± {row['std_error']:{spec}}{mark}"


def _words(x: Expansion) -> tuple[list[str], Status]:
    """Return each entry's text, and the flags of all marked entries, for a flat `x`."""
    if np.iscomplexobj(x.points):
        (real, flags), (imag, imag_flags) = (_words(part) for _, part in x.parts())
        pairs = zip(real, imag, strict=True)
        return [f"{a}{'+' * (b[0] != '-')}{b}j" for a, b in pairs], flags | imag_flags
    words, flags = [], Status(0)
    for value, row in zip(x.value.tolist(), table_of(x), strict=True):
        marked = is_marked(value, row["status"])
        words.append(with_error(value, row["std_error"]) + MARK * marked)
        flags |= int(row["status"]) * marked
    return words, flags
