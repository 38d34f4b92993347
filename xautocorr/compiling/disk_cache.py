"""This module gives numba's disk cache separate files for each source and processor.

numba's cache has two faults. It checks a function only against the file that defines
it, so an edit to a callee or a constant in another file leaves stale code. And if two
kinds of processor compile at the same moment, both may write to one file. numba names
its files after the function. So a *key*, made of digests of the source and of the
processor, is appended to the function's name, which prevents both faults.
"""

import contextlib
import functools
import gc
import hashlib
import inspect
import pickle
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding as llvm

from xautocorr import __version__

# Compiled code may use what these folders and its own folder define, so the key covers
# the source of all of them.
_SHARED_FOLDERS = tuple(
    Path(__file__).parents[1] / name for name in ("compiling", "log_binning", "spectra")
)
# numba raises these for a file that it cannot read or write, or that was cut short.
_FILE_ERRORS = (OSError, EOFError, pickle.UnpicklingError)
_LOCK = threading.Lock()


class CachedFunction:
    """This wrapper loads a function from the cache, or compiles it, on first use."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.dispatcher: Any = None
        self.cache_folder: Path | None = None
        self._jit = functools.partial(numba.njit, function, **options)
        file = Path(inspect.getfile(function))
        self._sources = *_SHARED_FOLDERS, file.parent
        self._source_key = _key_of(map(_digest_at_import, self._sources))
        self._prefix = f"{file.stem}.{function.__qualname__}"
        self._key = f"{self._source_key}.{_processor_key()}"
        function.__qualname__ += f".{self._key}"

    def __call__(self, *args: Any) -> Any:
        if self.dispatcher is None:
            with _LOCK, _garbage_collection_paused():
                if self.dispatcher is None:
                    signature = tuple(numba.typeof(arg) for arg in args)
                    self.dispatcher = self._load_or_compile(signature)
        return self.dispatcher(*args)

    def _load_or_compile(self, signature: tuple[Any, ...]) -> Any:
        # A damaged file is removed at the first attempt, and replaced at the second.
        for _ in range(2):
            if (dispatcher := self._through_cache(signature)) is not None:
                return dispatcher
        _say_compiling()
        dispatcher = self._jit()
        dispatcher.compile(signature)
        return dispatcher

    def _through_cache(self, signature: tuple[Any, ...]) -> Any:
        """Return a dispatcher that is ready to run, or None if the cache fails."""
        try:
            dispatcher = self._jit(cache=True)
        except RuntimeError:  # No folder is writable.
            return None
        folder = Path(dispatcher.stats.cache_path)
        cache_pattern = f"{self._prefix}.{self._key}*.nb[ic]"
        if not any(folder.glob(cache_pattern)):
            # If the files have changed since import, as in an upgrade, this process may
            # hold both old and new modules. Its compiled code must not be cached.
            if _key_of(map(_digest, self._sources)) != self._source_key:
                return None
            _say_compiling()
            files = folder.glob(f"{self._prefix}.*")
            _remove(file for file in files if self._source_key not in file.name)
        try:
            dispatcher.compile(signature)
        except _FILE_ERRORS:
            _remove(folder.glob(cache_pattern))
            # On a full disk the code has been compiled, and only its saving failed.
            return dispatcher if dispatcher.signatures else None
        self.cache_folder = folder
        return dispatcher


def _key_of(digests: Iterable[str]) -> str:
    return hashlib.sha256("".join(digests).encode()).hexdigest()[:12]


def _digest(folder: Path) -> str:
    """Digest the version that was imported, and the modules below a folder."""
    digest = hashlib.sha256(__version__.encode())
    for file in sorted(folder.rglob("*.py")):
        with contextlib.suppress(OSError):  # An editor's lock file is a broken link.
            digest.update(file.read_bytes())
    return digest.hexdigest()


# Each folder is digested once, at the first import that needs it. If its files change
# later, the old code in memory must not get the key of the new source.
_digest_at_import = functools.cache(_digest)


def _processor_key() -> str:
    """Digest the kind of processor for which numba compiles."""
    name = numba.config.CPU_NAME or llvm.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    if features is None:
        with contextlib.suppress(RuntimeError):  # LLVM cannot tell on every system.
            features = llvm.get_host_cpu_features().flatten(), numba.config.ENABLE_AVX
    processor = llvm.get_process_triple(), name, features
    return hashlib.sha256(repr(processor).encode()).hexdigest()[:8]


def _remove(files: Iterable[Path]) -> None:
    for file in list(files):
        with contextlib.suppress(OSError):
            file.unlink()


@contextlib.contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Pause the garbage collector, which would visit the compiler's objects often."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.cache
def _say_compiling() -> None:
    """Explain the wait once, if a person is watching who might take it for a hang."""
    if "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty()):
        print("xautocorr: compiling, once, for some seconds", file=sys.stderr)
