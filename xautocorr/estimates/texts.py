"""Format estimates as text. Errors are fitted only for the entries that are shown."""

import numpy as np

from xautocorr.estimates.algebra.expansion import Expansion
from xautocorr.estimates.errors.error_bars import table_of
from xautocorr.formatting import MARK, is_marked, status_words, with_error
from xautocorr.status import Status

# An array of up to this many entries is printed in full.
_MAX_ENTRIES_IN_FULL = 100
# A larger array prints this many entries at each end of each axis.
_EDGE_ITEMS = 3
# An entry takes at least this many characters, which bounds how many fit in a line.
_MIN_ENTRY_CHARS = 4


def in_full(x: Expansion) -> str:
    """Format an array as numpy does, with a last line for the flags of its entries."""
    # `rows` holds the flat indices of the entries that numpy will print.
    rows = x.rows
    for axis, n in enumerate(x.shape if rows.size > _MAX_ENTRIES_IN_FULL else ()):
        if n > 2 * _EDGE_ITEMS:
            rows = np.delete(rows, slice(_EDGE_ITEMS, -_EDGE_ITEMS), axis)
    entry_texts, flags = _entry_texts(x.take(rows.ravel()))
    text_by_row = dict(zip(rows.ravel().tolist(), entry_texts, strict=True))
    body = np.array2string(
        x.rows,
        separator=", ",
        prefix="Estimates(",
        formatter={"int": lambda row: text_by_row[int(row)]},
        threshold=_MAX_ENTRIES_IN_FULL,
        edgeitems=_EDGE_ITEMS,
    )
    return f"Estimates({body})" + f"\n{MARK} flagged: {status_words(flags)}" * bool(
        flags
    )


def in_one_line(x: Expansion, width: int) -> str:
    """Format as many of the leading entries as fit in `width` characters."""
    entry_texts, _ = _entry_texts(
        x.take(x.rows.ravel()[: max(width // _MIN_ENTRY_CHARS, 1)])
    )
    while True:
        line = " ".join(entry_texts + ["..."] * (len(entry_texts) < x.value.size))
        if len(line) <= width or not entry_texts:
            return line
        entry_texts.pop()


def formatted(x: Expansion, spec: str) -> str:
    """Format an estimate as 0.1258(24), or with a numeric `spec` as 0.126 ± 0.002."""
    if x.shape:
        return format(in_full(x), spec)
    if not spec[-1:].isalpha() or spec.endswith("s"):
        return format(_entry_texts(x.reshape(1))[0][0], spec)
    (record,), value = table_of(x.reshape(1)), x.value.item()
    mark = MARK * is_marked(value, record["status"])
    return f"{value:{spec}} ± {record['std_error']:{spec}}{mark}"


def _entry_texts(x: Expansion) -> tuple[list[str], Status]:
    """Return each entry's text, and the union of the flags that got a `MARK`.

    `x` must be flat.
    """
    if np.iscomplexobj(x.points):
        (real, flags), (imag, imag_flags) = (
            _entry_texts(part) for _, part in x.parts()
        )
        pairs = zip(real, imag, strict=True)
        return [f"{a}{'+' * (b[0] != '-')}{b}j" for a, b in pairs], flags | imag_flags
    entry_texts, flags = [], Status(0)
    for value, record in zip(x.value.tolist(), table_of(x), strict=True):
        has_mark = is_marked(value, record["status"])
        entry_texts.append(with_error(value, record["std_error"]) + MARK * has_mark)
        flags |= int(record["status"]) * has_mark
    return entry_texts, flags
