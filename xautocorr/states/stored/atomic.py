"""Replace a folder so that a killed process leaves either the old or the new one."""

import contextlib
import ctypes
import errno
import fnmatch
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

# These are Linux's constants for `renameat2`: relative paths, and swapping two paths.
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
# Where two folders cannot be swapped, the new one waits inside the old one under this
# name. Readers use it from there until it has been copied into place.
_PENDING_FOLDER = ".xautocorr-next"
# File managers and NFS leave files with these names in folders. Such *litter* holds no
# data, so it is ignored.
_LITTER_PATTERNS = (
    ".DS_Store",
    "._*",
    ".directory",
    "Thumbs.db",
    "desktop.ini",
    ".nfs*",
)
_ZARR_FILE = re.compile(r"\.z(array|attrs|group|metadata)|\d+(\.\d+)*")
# fsync gives these errors on a file system that does not support it.
_FSYNC_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)


def current(path: Path) -> Path:
    """Return the folder to read: `path`, unless a replacement is unfinished."""
    return path / _PENDING_FOLDER if (path / _PENDING_FOLDER).exists() else path


def files(folder: Path) -> list[str]:
    """Return the relative paths of the files below a folder, without litter."""
    paths = (f for f in folder.rglob("*") if not f.is_dir() and not _is_litter(f))
    return sorted(file.relative_to(folder).as_posix() for file in paths)


def contents(path: Path) -> set[str]:
    """Return a store's files, less those that an unfinished replacement supersedes."""
    pending_files = files(path / _PENDING_FOLDER)
    return {
        *pending_files,
        *(f for f in files(path) if not (pending_files and is_zarr_file(f))),
    }


def is_zarr_file(name: str) -> bool:
    """Return whether this is a name that zarr format 2 gives to metadata or a chunk."""
    return _ZARR_FILE.fullmatch(name.rpartition("/")[2]) is not None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to fill, which replaces `path` unless an exception is raised."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(
        ".partial", f".{path.name}.", path.parent, ignore_cleanup_errors=True
    ) as folder:
        new = Path(folder, "new", path.name)
        new.parent.mkdir()
        yield new
        _flush(new, *new.rglob("*"))
        if not (path.is_dir() and new.is_dir()):
            new.replace(path)
        elif not _exchange(new, path):
            _refill(path, new, Path(folder))
        _flush(path.parent)


def _refill(path: Path, new: Path, trash: Path) -> None:
    """Replace the contents of the folder `path`, where folders cannot be swapped.

    Moving `new` to `path / _PENDING_FOLDER` is the atomic step, after which readers see
    the new contents. An earlier replacement that was interrupted is finished first.
    """
    _finish_pending(path, trash / "unfinished")
    try:
        new.rename(path / _PENDING_FOLDER)
        _finish_pending(path, trash / "finished")
    except KeyboardInterrupt:
        _finish_pending(path, trash / "finished")
        raise


def _finish_pending(path: Path, trash: Path) -> None:
    """Copy the contents of any `_PENDING_FOLDER` into `path`, and move it to `trash`.

    This can be interrupted and run again. The root's metadata is removed first and
    written last, so that zarr never opens a mixture of the old and the new.
    """
    pending_folder = path / _PENDING_FOLDER
    if not pending_folder.exists():
        return
    _flush(path)
    for old in sorted(path.iterdir(), key=Path.is_dir):
        if old.is_file() and not _is_litter(old):
            old.unlink()
        elif old.is_dir() and old != pending_folder:
            old.rename(Path(tempfile.mkdtemp(dir=trash.parent), old.name))
    for new in sorted(
        pending_folder.iterdir(), key=lambda new: (new.is_file(), new.name)
    ):
        copy = path / new.name
        (shutil.copytree if new.is_dir() else shutil.copyfile)(new, copy)
        _flush(copy, *copy.rglob("*"))
    _flush(path)
    pending_folder.rename(trash)


def _is_litter(file: Path) -> bool:
    return any(fnmatch.fnmatchcase(file.name, pattern) for pattern in _LITTER_PATTERNS)


def _exchange(a: Path, b: Path) -> bool:
    """Swap two folders in one step. Only Linux can, and not on every file system."""
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    rename = getattr(libc, "renameat2", None)
    if rename is None:
        return False
    return bool(rename(_AT_FDCWD, bytes(a), _AT_FDCWD, bytes(b), _RENAME_EXCHANGE) == 0)


def _flush(*paths: Path) -> None:
    """Sync files and folders to the disk.

    On a full disk, the writes may seem to succeed, and only this sync fails.
    """
    is_windows = os.name == "nt"
    for path in paths:
        if path.is_dir() and (is_windows or not os.access(path, os.R_OK)):
            continue
        descriptor = os.open(path, os.O_RDWR if is_windows else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in _FSYNC_UNSUPPORTED:
                raise OSError(error.errno, error.strerror, str(path)) from None
        finally:
            os.close(descriptor)
