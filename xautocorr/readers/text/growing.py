"""Follow text files that grow, and read only their new lines.

The *head* of a file is its start, with the header and the first rows. New lines are
appended to a copy of the head and parsed with it, so that they get the same columns.
The *seam* is the last few bytes that were read. If they have changed since, the file
was rewritten, and is read anew.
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

# The head has at most this many bytes. If parsing them does not give all the columns,
# the whole text serves as the head.
_HEAD_BYTES = 2**16
# The seam has this many bytes.
_SEAM_BYTES = 256


class _ReadSoFar(NamedTuple):
    """What is remembered of a file between two reads."""

    head: bytes
    """The start of the file, which gives later lines their meaning."""
    head_rows: int
    """The number of rows in the head."""
    offset: int
    """The number of bytes that were read, which end with a whole line."""
    seam: bytes
    run: xr.Dataset


class GrowingTexts:
    """A replacement for `open_text` that remembers what it has read.

    It reads a file anew unless each new line is one more row of the file's only table.
    """

    def __init__(self) -> None:
        self._progress: dict[str, _ReadSoFar] = {}

    def __call__(self, path: str, reading: Reading) -> Nodes:
        file = Path(path)
        is_too_large = file.stat().st_size > MAX_BYTES
        if is_too_large or sidecars.parameter_names(file) or sidecars.coda_index(file):
            return open_text(path, reading)
        with contextlib.suppress(KeyError, ValueError):
            self._progress[path] = progress = _with_new_rows(
                self._progress.pop(path), file, reading
            )
            return {"/": progress.run}
        text = _whole_lines(file.read_bytes())
        try:
            nodes = _parsed(text, file, reading)
        except ValueError:
            # The file may be compressed. If it is faulty, this call fails too, with a
            # message that names the file and not its temporary copy.
            return open_text(path, reading)
        if list(nodes) == ["/"] and len(nodes["/"].sizes) == 1:
            head = _head(text, nodes["/"], file, reading)
            self._progress[path] = _ReadSoFar(
                *head, len(text), text[-_SEAM_BYTES:], nodes["/"]
            )
        return nodes


def _head(
    text: bytes, run: xr.Dataset, file: Path, reading: Reading
) -> tuple[bytes, int]:
    """Return a start of the text that has all the columns, and its number of rows."""
    (dim,), head = run.sizes, _whole_lines(text[:_HEAD_BYTES])
    with contextlib.suppress(KeyError, ValueError):
        start = _parsed(head, file, reading)["/"] if head != text else run
        if set(start.variables) == set(run.variables):
            return head, start.sizes[dim]
    return text, run.sizes[dim]


def _with_new_rows(progress: _ReadSoFar, file: Path, reading: Reading) -> _ReadSoFar:
    """Append the file's new rows, or raise a ValueError if it must be read anew."""
    with file.open("rb") as stream:
        stream.seek(progress.offset - len(progress.seam))
        seam, new_lines = stream.read(len(progress.seam)), _whole_lines(stream.read())
    if seam != progress.seam:
        raise ValueError("the file was written anew")
    if not new_lines:
        return progress
    (run,), (dim,) = (
        _parsed(progress.head + new_lines, file, reading).values(),
        progress.run.sizes,
    )
    expected_sizes = {dim: progress.head_rows + new_lines.count(b"\n")}
    if run.sizes != expected_sizes or set(run.variables) != set(progress.run.variables):
        raise ValueError("the new lines are not just rows")
    parts = [progress.run, run.isel({dim: slice(progress.head_rows, None)})]
    return progress._replace(
        offset=progress.offset + len(new_lines),
        seam=(seam + new_lines)[-_SEAM_BYTES:],
        run=xr.concat(
            parts, dim, data_vars="minimal", coords="minimal", compat="override"
        ),
    )


def _whole_lines(text: bytes) -> bytes:
    return text[: text.rfind(b"\n") + 1]


def _parsed(text: bytes, file: Path, reading: Reading) -> Nodes:
    """Parse bytes as if they were the whole of `file`, by way of a temporary copy."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, file.name).write_bytes(text)
        return open_text(str(Path(folder, file.name)), reading.fresh_copy())
