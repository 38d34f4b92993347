"""From a file, compressed or not and in any usual encoding, to blocks of its lines."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from xautocorr.readers.text.foreign import refuse_binary

# More text than this is not kept in memory.
MAX_BYTES = 256 * 2**20
# A block has this many bytes or more. It grows to the lines that make it worth a call
# of the parser, but only so far.
BLOCK_BYTES, _BLOCK_LINES, _LARGEST_BLOCK = 2**21, 1024, 2**23
_LONGEST_LINE = 2**25

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_blocks(path: Path, encoding: str | None, limited: bool) -> Iterator[str]:
    """Blocks of whole lines, at least one. Only the last may lack its line break.

    Bytes that are not UTF-8 become surrogates. They only matter in a column's name.
    """
    rest = ""
    for text in _decoded(_unpacked(path, limited), encoding):
        if len(rest) >= BLOCK_BYTES and (
            len(rest) >= _LARGEST_BLOCK
            or len(rest.split("\n", _BLOCK_LINES)) > _BLOCK_LINES
        ):
            end = rest.rfind("\n") + 1
            if end:
                yield _without_zeros(rest[:end])
            elif len(rest) > _LONGEST_LINE and rest.strip("\0"):
                raise ValueError("it has a line of over 32 MiB; write a sample a line")
            rest = rest[end:]
        rest += text
    yield _without_zeros(rest.rstrip("\0\x1a"))  # Crashes leave zeros at the end.


def _without_zeros(text: str) -> str:
    if "\0" in text:
        raise ValueError("it holds zero bytes, so it is damaged or is not a text table")
    return text


def _decoded(chunks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    data = next(chunks, b"")
    refuse_binary(data)
    marked = (name for mark, name in _MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding) or _unmarked_encoding(data[:1024])
    try:
        # A killed job can leave half a character, which this decoder holds back.
        decoder = codecs.getincrementaldecoder(encoding)("surrogateescape")
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known encoding") from None
    breaks = io.IncrementalNewlineDecoder(None, translate=True)
    while data:
        try:
            text = decoder.decode(data)
        except UnicodeError as error:
            raise ValueError(f"it is not valid {encoding}: {error}") from None
        data = next(chunks, b"")
        # Marks also stand inside files that were joined.
        yield breaks.decode(text.replace("\ufeff", ""), final=not data)


def _unmarked_encoding(head: bytes) -> str:
    """In UTF-16, every other byte of a number is zero."""
    for name, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > 0.8 * len(high) and head.count(0) < 0.6 * len(head):
            return name
    return "utf-8"


def _unpacked(path: Path, limited: bool) -> Iterator[bytes]:
    total = 0
    _check_size(path.stat().st_size * limited)
    with path.open("rb") as file:
        try:
            stream = _stream(file)
            while data := stream.read(BLOCK_BYTES):
                total += len(data)
                _check_size(total * limited)
                yield data
        except (
            EOFError,
            OSError,
            zlib.error,
            lzma.LZMAError,
            zipfile.BadZipFile,
        ) as error:
            raise ValueError(
                f"its compression is damaged or cut off: {error}"
            ) from None


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it has more than {MAX_BYTES // 2**20} MiB of text; make an archive of "
            "it, which has no limit: xautocorr convert PATH --output run.zarr"
        )


def _stream(file: io.BufferedReader) -> Any:
    magic = file.peek(6)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if magic.startswith(b"BZh") and magic[3:4].isdigit():
        return bz2.BZ2File(file)
    if magic.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(file)
    if magic.startswith(b"PK\x03\x04"):
        return _only_member(zipfile.ZipFile(file))
    return file


def _only_member(archive: zipfile.ZipFile) -> Any:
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
