"""Replacing a folder so that a killed process leaves either the old or the new."""

import contextlib
import ctypes
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def current(path: Path) -> Path:
    """Where the folder is: in its place, unless a replacement was cut short."""
    return _backup(path) if _backup(path).exists() and not path.exists() else path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to fill, which takes the place of `path` if no exception is raised."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(
        ".partial", f".{path.name}.", path.parent
    ) as folder:
        new = Path(folder, path.name)
        yield new
        for file in (new, *new.rglob("*")):
            _flush(file)
        if not (path.is_dir() and new.is_dir()):
            new.replace(path)
        elif not _exchange(new, path):
            shutil.rmtree(_backup(path), ignore_errors=True)
            path.rename(_backup(path))
            new.rename(path)
        _flush(path.parent)
        if _backup(path).exists():
            _backup(path).rename(Path(folder, _backup(path).name))


def _backup(path: Path) -> Path:
    return path.with_name(f".{path.name}.xautocorr-old")


def _exchange(a: Path, b: Path) -> bool:
    """Swap two folders in one step. Only Linux can, and not on every file system."""
    rename = (
        getattr(ctypes.CDLL(None), "renameat2", None)
        if sys.platform == "linux"
        else None
    )
    if rename is None:
        return False
    return bool(rename(_AT_FDCWD, bytes(a), _AT_FDCWD, bytes(b), _RENAME_EXCHANGE) == 0)


def _flush(path: Path) -> None:
    """Get a file or folder onto the disk, where the system has a way to."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
