"""Unpack and decode a text file, and yield its lines in blocks."""

import codecs
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import charset_normalizer
import filetype
import fsspec.compression
import fsspec.utils

from xautocorr.inputs.warning import option
from xautocorr.readers.text.foreign import refuse_binary, refuse_text

# A longer text is refused, since its numbers take several times as much memory.
MAX_BYTES = 256 * 2**20
# A block has at least `BLOCK_BYTES`. It grows until it has `_BLOCK_LINES`, which make a
# call of the parser worthwhile, or until it reaches `_LARGEST_BLOCK`.
BLOCK_BYTES, _BLOCK_LINES, _LARGEST_BLOCK = 2**21, 1024, 2**23
# A line of this many characters has over 10⁵ columns, and takes seconds to lay out.
_LONGEST_LINE = 2**22
# The compression and the encoding are inferred from this many bytes.
_HEAD = 4096
# Code pages are left out, because a few column names cannot tell them apart.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_CONVERT = (
    "make an archive of it, which has no limit: "
    "xautocorr convert PATH --output run.zarr"
)


def read_blocks(path: Path, encoding: str | None, limited: bool) -> Iterator[str]:
    """Yield blocks of whole lines, at least one. The last may lack its line break.

    Bytes that are not UTF-8 become surrogates. They only matter in a column's name.
    """
    pending = ""
    chunks = within_limit(path, _CONVERT) if limited else unpacked(path)
    for text in _decoded(chunks, encoding):
        if len(pending) >= BLOCK_BYTES and (
            len(pending) >= _LARGEST_BLOCK
            or len(pending.split("\n", _BLOCK_LINES)) > _BLOCK_LINES
        ):
            end = pending.rfind("\n") + 1
            if end:
                yield _without_zeros(pending[:end])
            pending = pending[end:]
        start = pending.rfind("\n") + 1
        pending += text
        if pending.endswith("\0"):  # Crashes leave any number of zeros at the end.
            pending = pending.rstrip("\0") + "\0"
        stop = start + _LONGEST_LINE
        if len(pending) > stop and pending.find("\n", start, stop + 1) < 0:
            refuse_text(_without_zeros(pending.rstrip("\0")))
            raise ValueError(
                f"it has a line of over {_LONGEST_LINE // 2**20} MiB; write a sample "
                "a line"
            )
    yield _without_zeros(pending.rstrip("\0\x1a"))


def _without_zeros(text: str) -> str:
    if "\0" in text:
        raise ValueError(
            "it holds zero bytes, so it is damaged or is not a text table. If it is "
            f"UTF-16, say so, as in {option('encoding', 'utf-16-le')}"
        )
    return text


def _decoded(chunks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    data = next(chunks, b"")
    refuse_binary(data)
    head = data[: min(_HEAD, len(data) // 4 * 4)]  # It ends with a whole character.
    if encoding is None and 0 in head:  # A table in UTF-8 has no zero bytes.
        matches = charset_normalizer.from_bytes(head, cp_isolation=_ENCODINGS)
        encoding = next((match.encoding for match in matches), None)
    try:
        # A killed job can leave half a character, which this decoder holds back.
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")("surrogateescape")
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known encoding") from None
    breaks = io.IncrementalNewlineDecoder(None, translate=True)
    while data:
        try:
            text = decoder.decode(data)
        except UnicodeError as error:
            raise ValueError(
                f"it is not valid {encoding}: {error}; pass another "
                f"{option('encoding')}"
            ) from None
        data = next(chunks, b"")
        # Byte-order marks also stand inside files that were joined.
        yield breaks.decode(text.replace("\ufeff", ""), final=not data)


def within_limit(path: Path, cure: str) -> Iterator[bytes]:
    """Yield the unpacked bytes. Beyond `MAX_BYTES`, raise an error that gives `cure`.

    A file is read twice, to measure it before anything is kept. A pipe can be read only
    once, so it is refused when it reaches the limit.
    """
    for is_kept in (False, True) if path.is_file() else (True,):
        n_bytes = 0
        for data in unpacked(path):
            n_bytes += len(data)
            if n_bytes > MAX_BYTES:
                raise ValueError(
                    f"it has more than {MAX_BYTES // 2**20} MiB of text; {cure}"
                )
            if is_kept:
                yield data


def unpacked(path: Path, chunk_bytes: int | None = None) -> Iterator[bytes]:
    """Yield the bytes of a file in chunks, with any compression undone."""
    with path.open("rb") as file:
        kind = filetype.archive_match(file.peek(_HEAD))
        compression = kind and fsspec.utils.infer_compression(f"x.{kind.extension}")
        try:
            if compression == "zip":
                stream = _only_member(file)
            else:
                stream = fsspec.compression.compr[compression](file, mode="rb")
            while data := stream.read(chunk_bytes or BLOCK_BYTES):
                yield data
        except (ValueError, MemoryError):
            raise
        except Exception as error:  # Each library reports damage in its own way.
            raise ValueError(
                f"its compression is damaged or cut off: {error}. Copy the file again, "
                "or unpack what is left of it"
            ) from None


def _only_member(file: io.BufferedReader) -> Any:
    """Open the one file in a zip file. fsspec would take the first of several."""
    archive = zipfile.ZipFile(file)
    names = [
        n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n
    ]
    if any(name.endswith(("zarr.json", ".zgroup")) for name in names):
        raise ValueError("it is a zipped zarr store; open it with open_run")
    if names and all(name.endswith(".npy") for name in names):
        raise ValueError("it is an npz file; open it with open_run")
    if len(names) != 1:
        raise ValueError(
            f"it is a zip file of {len(names)} files, as a spreadsheet is; save or "
            "unpack the table as CSV"
        )
    return archive.open(names[0])
