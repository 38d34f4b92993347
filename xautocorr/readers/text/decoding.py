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

# A text of more bytes is refused, since its numbers take several times as much memory.
MAX_BYTES = 256 * 2**20
# A block is collected until it has at least this many bytes.
BLOCK_BYTES = 2**21
# A block grows until it has this many lines, so that the fixed cost of a call of the
# parser is small even for a wide table.
_MIN_BLOCK_LINES = 1024
# A block stops growing at this many bytes, however few lines it has.
_MAX_BLOCK_BYTES = 2**23
# A line of more characters is refused. It would have over 10⁵ columns, and inferring
# their layout would take seconds.
_MAX_LINE_CHARS = 2**22
# The compression and the encoding are inferred from this many first bytes.
_HEAD_BYTES = 4096
# Only these encodings are detected. Code pages such as cp1252 are left out, because a
# few column names cannot tell them apart.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_CURE_FOR_SIZE = (
    "make an archive of it, which has no limit: "
    "xautocorr convert PATH --output run.zarr"
)


def read_blocks(path: Path, encoding: str | None, is_limited: bool) -> Iterator[str]:
    """Yield blocks of whole lines, at least one. The last may lack its line break.

    If `is_limited`, a text beyond `MAX_BYTES` is refused. Bytes that are not UTF-8
    become surrogate characters, which are refused later if they are in a column's name.
    """
    pending_text = ""
    chunks = (
        chunks_within_limit(path, _CURE_FOR_SIZE)
        if is_limited
        else unpacked_chunks(path)
    )
    for text in _decoded_chunks(chunks, encoding):
        if len(pending_text) >= BLOCK_BYTES and (
            len(pending_text) >= _MAX_BLOCK_BYTES
            or len(pending_text.split("\n", _MIN_BLOCK_LINES)) > _MIN_BLOCK_LINES
        ):
            end = pending_text.rfind("\n") + 1
            if end:
                yield _require_no_nul(pending_text[:end])
            pending_text = pending_text[end:]
        line_start = pending_text.rfind("\n") + 1
        pending_text += text
        if pending_text.endswith(
            "\0"
        ):  # A crash can leave any number of NULs at the end.
            pending_text = pending_text.rstrip("\0") + "\0"
        line_limit = line_start + _MAX_LINE_CHARS
        if (
            len(pending_text) > line_limit
            and pending_text.find("\n", line_start, line_limit + 1) < 0
        ):
            refuse_text(_require_no_nul(pending_text.rstrip("\0")))
            raise ValueError(
                f"it has a line of over {_MAX_LINE_CHARS // 2**20} MiB; write a sample "
                "a line"
            )
    yield _require_no_nul(pending_text.rstrip("\0\x1a"))


def _require_no_nul(text: str) -> str:
    if "\0" in text:
        raise ValueError(
            "it holds zero bytes, so it is damaged or is not a text table. If it is "
            f"UTF-16, say so, as in {option('encoding', 'utf-16-le')}"
        )
    return text


def _decoded_chunks(chunks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    """Decode the chunks, with any kind of line break turned into a newline."""
    data = next(chunks, b"")
    refuse_binary(data)
    # A multiple of four bytes does not split a code unit of UTF-16 or UTF-32.
    head = data[: min(_HEAD_BYTES, len(data) // 4 * 4)]
    if encoding is None and 0 in head:  # A table in UTF-8 has no zero bytes.
        matches = charset_normalizer.from_bytes(head, cp_isolation=_ENCODINGS)
        encoding = next((match.encoding for match in matches), None)
    try:
        # A killed job can leave half a character, which this decoder holds back.
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")("surrogateescape")
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known encoding") from None
    newline_decoder = io.IncrementalNewlineDecoder(None, translate=True)
    while data:
        try:
            text = decoder.decode(data)
        except UnicodeError as error:
            raise ValueError(
                f"it is not valid {encoding}: {error}; pass another "
                f"{option('encoding')}"
            ) from None
        data = next(chunks, b"")
        # Files that were concatenated have byte-order marks in the middle too.
        yield newline_decoder.decode(text.replace("\ufeff", ""), final=not data)


def chunks_within_limit(path: Path, cure: str) -> Iterator[bytes]:
    """Yield the unpacked bytes. Beyond `MAX_BYTES`, raise an error that gives `cure`.

    A regular file is read twice: the first pass only measures it, so that nothing is
    parsed in vain. A pipe can be read only once, and is refused when it reaches the
    limit.
    """
    for is_last_pass in (False, True) if path.is_file() else (True,):
        n_bytes = 0
        for data in unpacked_chunks(path):
            n_bytes += len(data)
            if n_bytes > MAX_BYTES:
                raise ValueError(
                    f"it has more than {MAX_BYTES // 2**20} MiB of text; {cure}"
                )
            if is_last_pass:
                yield data


def unpacked_chunks(path: Path, chunk_bytes: int | None = None) -> Iterator[bytes]:
    """Yield the bytes of a file in chunks, with any compression undone."""
    with path.open("rb") as file:
        kind = filetype.archive_match(file.peek(_HEAD_BYTES))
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
