"""From a file, compressed or not and in any usual encoding, to its lines."""

import bz2
import codecs
import gzip
import lzma
import zipfile
import zlib
from pathlib import Path, PurePosixPath

# Text is parsed in memory, which takes about eight times its size.
MAX_BYTES = 256 * 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """The lines; the last is empty if the file ends with a line break.

    Bytes that are not UTF-8 become surrogates. They only matter in a column's name.
    """
    data = _read_bytes(path)
    marked = (name for mark, name in _MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding) or _unmarked_encoding(data[:1024])
    try:
        # A killed job can leave half a character, which this decoder holds back.
        text = codecs.getincrementaldecoder(encoding)("surrogateescape").decode(data)
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known encoding") from None
    except UnicodeError as error:
        raise ValueError(f"it is not valid {encoding}: {error}") from None
    # Marks also stand inside files that were joined; crashes leave zeros at the end.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError("it holds zero bytes, so it is damaged or is not a text table")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _unmarked_encoding(head: bytes) -> str:
    """In UTF-16, every other byte of a number is zero."""
    for name, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > 0.8 * len(high) and head.count(0) < 0.6 * len(head):
            return name
    return "utf-8"


def _read_bytes(path: Path) -> bytes:
    data = b""
    too_large = path.stat().st_size > MAX_BYTES
    if not too_large:
        data = _unpacked(path)
    if too_large or len(data) > MAX_BYTES:
        raise ValueError(
            f"it has more than {MAX_BYTES // 2**20} MiB of text; convert it to zarr, "
            "which is read in chunks and has no limit"
        )
    return data


def _unpacked(path: Path) -> bytes:
    with path.open("rb") as file:
        magic = file.peek(6)
        try:
            if magic.startswith(b"\x1f\x8b"):
                return gzip.GzipFile(fileobj=file).read(MAX_BYTES + 1)
            if magic.startswith(b"BZh") and magic[3:4].isdigit():
                return bz2.BZ2File(file).read(MAX_BYTES + 1)
            if magic.startswith(b"\xfd7zXZ"):
                return lzma.LZMAFile(file).read(MAX_BYTES + 1)
            if magic.startswith(b"PK\x03\x04"):
                return _only_member(zipfile.ZipFile(file))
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
        return file.read(MAX_BYTES + 1)


def zarr_root(archive: zipfile.ZipFile) -> str | None:
    """The folder of the one zarr store that a zip file holds, if it holds one."""
    members = map(PurePosixPath, archive.namelist())
    folders = {m.parent for m in members if m.name in ("zarr.json", ".zgroup")}
    if not folders:
        return None
    root = min(folders, key=lambda folder: len(folder.parts))
    if not all(folder.is_relative_to(root) for folder in folders):
        raise ValueError(f"{archive.filename} holds several zarr stores; unpack it")
    return "/".join(root.parts)


def _only_member(archive: zipfile.ZipFile) -> bytes:
    if zarr_root(archive) is not None:
        raise ValueError(
            "it is a zipped zarr store; open it with xarray.open_zarr and "
            "zarr.storage.ZipStore"
        )
    names = [
        n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n
    ]
    if len(names) != 1:
        raise ValueError(
            f"it is a zip file of {len(names)} files, as a spreadsheet is; save or "
            "unpack the table as CSV"
        )
    return archive.open(names[0]).read(MAX_BYTES + 1)
