"""Follow text files that grow, and read only their new lines.

New lines are parsed behind the file's *head*: its start, which has the header. The
*seam* is the last bytes that were read. If they have changed, the file was rewritten.
"""

import contextlib
import tempfile
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from xautocorr.readers.series.reading import Nodes, Reading
from xautocorr.readers.text import sidecars
from xautocorr.readers.text.decoding import MAX_BYTES
from xautocorr.readers.text.text_runs import open_text

# These are the sizes of the head and of the seam, in bytes.
_HEAD, _SEAM = 2**16, 256


class _ReadSoFar(NamedTuple):
    head: bytes
    """The start of the file, which gives later lines their meaning."""
    head_rows: int
    offset: int
    seam: bytes
    run: xr.Dataset


class GrowingTexts:
    """A replacement for `open_text` that remembers what it has read.

    It reads a file anew unless each new line is one more row of the file's only table.
    """

    def __init__(self) -> None:
        self._known: dict[str, _ReadSoFar] = {}

    def __call__(self, path: str, reading: Reading) -> Nodes:
        file = Path(path)
        is_too_large = file.stat().st_size > MAX_BYTES
        if is_too_large or sidecars.parameter_names(file) or sidecars.coda_index(file):
            return open_text(path, reading)
        with contextlib.suppress(KeyError, ValueError):
            self._known[path] = known = _extended(self._known.pop(path), file, reading)
            return {"/": known.run}
        text = _whole_lines(file.read_bytes())
        try:
            nodes = _parsed(text, file, reading)
        except ValueError:  # It may be compressed; if not, the error gets its name.
            return open_text(path, reading)
        if list(nodes) == ["/"] and len(nodes["/"].sizes) == 1:
            head = _head(text, nodes["/"], file, reading)
            self._known[path] = _ReadSoFar(*head, len(text), text[-_SEAM:], nodes["/"])
        return nodes


def _head(
    text: bytes, run: xr.Dataset, file: Path, reading: Reading
) -> tuple[bytes, int]:
    """Return a start of the text that has all the columns, and its number of rows."""
    (dim,), head = run.sizes, _whole_lines(text[:_HEAD])
    with contextlib.suppress(KeyError, ValueError):
        start = _parsed(head, file, reading)["/"] if head != text else run
        if set(start.variables) == set(run.variables):
            return head, start.sizes[dim]
    return text, run.sizes[dim]


def _extended(known: _ReadSoFar, file: Path, reading: Reading) -> _ReadSoFar:
    """Append the file's new rows, or raise a ValueError if it must be read anew."""
    with file.open("rb") as stream:
        stream.seek(known.offset - len(known.seam))
        seam, new = stream.read(len(known.seam)), _whole_lines(stream.read())
    if seam != known.seam:
        raise ValueError("the file was written anew")
    if not new:
        return known
    (run,), (dim,) = _parsed(known.head + new, file, reading).values(), known.run.sizes
    expected = {dim: known.head_rows + new.count(b"\n")}
    if run.sizes != expected or set(run.variables) != set(known.run.variables):
        raise ValueError("the new lines are not just rows")
    parts = [known.run, run.isel({dim: slice(known.head_rows, None)})]
    return known._replace(
        offset=known.offset + len(new),
        seam=(seam + new)[-_SEAM:],
        run=xr.concat(
            parts, dim, data_vars="minimal", coords="minimal", compat="override"
        ),
    )


def _whole_lines(text: bytes) -> bytes:
    return text[: text.rfind(b"\n") + 1]


def _parsed(text: bytes, file: Path, reading: Reading) -> Nodes:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, file.name).write_bytes(text)
        return open_text(str(Path(folder, file.name)), reading.afresh())
