"""numba's cache on disk, kept from running stale or damaged code.

numba stamps a function's cache with that function's own file, though it also holds the
callees and constants of other files, and it trusts whatever bytes it finds there.
"""

import contextlib
import enum
import functools
import gc
import hashlib
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import is_jitted


def cache_on_disk(dispatcher: Any) -> None:
    """Make a compiled function use the cache, from the moment that it is first needed.

    Only then are all the functions that it calls defined.
    """
    compile_or_load = dispatcher.compile

    def checked(signature: Any) -> Any:
        with global_compiler_lock, _without_collection():
            if tuple(signature) in dispatcher.signatures:
                return compile_or_load(signature)
            function = dispatcher.py_func
            family = f"{function.__qualname__}.{sys.implementation.cache_tag}"
            key = fingerprint(dispatcher)
            try:
                folder = _enable(dispatcher, f"{family}.{key}")
            except RuntimeError:  # No folder is writable, so each process compiles.
                _say_compiling()
                return compile_or_load(signature)
            prefix = f"{Path(inspect.getfile(function)).stem}.{family}."
            seal = folder / f"{prefix}{key}.sha256"
            if not _is_intact(seal):
                _say_compiling()
                for file in folder.glob(f"{prefix}*"):
                    with contextlib.suppress(OSError):
                        file.unlink()
            with contextlib.suppress(OSError):  # A full disk costs only the cache.
                compile_or_load(signature)
                if dispatcher.stats.cache_misses:
                    seal.write_bytes(_checksum(seal))
            return compile_or_load(signature)

    dispatcher.compile = checked


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """The collector would visit the compiler's many objects again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@functools.cache
def _say_compiling() -> None:
    """Once, and only to a person, who would take the wait for a hang."""
    if "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty()):
        print("xautocorr: compiling, once, for some seconds", file=sys.stderr)


def _enable(dispatcher: Any, name: str) -> Path:
    """Turn the cache on, with `name` in its files' names, and give their folder."""
    function = dispatcher.py_func
    own_name, function.__qualname__ = function.__qualname__, name
    try:
        dispatcher.enable_caching()
    finally:
        function.__qualname__ = own_name
    return Path(dispatcher.stats.cache_path)


def _is_intact(seal: Path) -> bool:
    try:
        return seal.read_bytes() == _checksum(seal)
    except OSError:
        return False


def _checksum(seal: Path) -> bytes:
    """Of the index and the machine code that lie beside a seal."""
    files = sorted(seal.parent.glob(f"{seal.stem}*.nb[ic]"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def fingerprint(dispatcher: Any) -> str:
    """A hash of all code and constants that go into a compiled function.

    They are taken from memory, because an upgrade may have changed their files since.
    """
    function = dispatcher.py_func
    package = function.__module__.partition(".")[0]
    seen: dict[int, Any] = {}

    def is_ours(value: Any) -> bool:
        home = value.__name__ if isinstance(value, ModuleType) else value.__module__
        return bool(str(home).partition(".")[0] == package)

    def describe(value: Any, names: tuple[str, ...] = ()) -> Any:
        """Plain data. Of a module, only the attributes in `names` can matter."""
        if isinstance(value, np.ndarray):
            return value.dtype.descr, value.shape, value.tobytes()
        if isinstance(value, tuple | list):
            return getattr(value, "_fields", ()), [describe(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(describe(item)) for item in value)
        if isinstance(value, dict):
            return [(describe(k), describe(item)) for k, item in value.items()]
        if isinstance(value, int | float | complex | str | bytes | np.generic | None):
            return repr(value)
        if isinstance(value, np.dtype | enum.EnumType):
            return repr(getattr(value, "__members__", value))
        if isinstance(value, CodeType):
            uses = value.co_names, value.co_varnames, value.co_consts
            return value.co_code, describe(uses)
        if not (isinstance(value, ModuleType) or callable(value)):
            return describe(type(value))
        if not (inspect.ismodule(value) or hasattr(value, "__module__")):
            return getattr(value, "__name__", None)
        if isinstance(value, ModuleType) and is_ours(value):
            rest = {n: v for n, v in vars(value).items() if n in names}
            return [
                (name, describe(rest[name], tuple(n for n in names if n != name)))
                for name in sorted(rest)
            ]
        if not is_ours(value) or id(value) in seen:
            return getattr(value, "__name__", type(value).__name__)
        seen[id(value)] = value
        if is_jitted(value):
            return describe(value.targetoptions), describe_function(value.py_func)
        if isinstance(value, type):
            methods = [v for v in vars(value).values() if isinstance(v, FunctionType)]
            return value.__name__, getattr(value, "_fields", ()), describe(methods)
        # What extends numba is registered by other code in its module.
        home = sys.modules[value.__module__]
        beside = [v for v in vars(home).values() if isinstance(v, FunctionType | type)]
        plain = inspect.unwrap(value)
        own = describe_function(plain) if isinstance(plain, FunctionType) else None
        return own, describe(beside), _source(home)

    def describe_function(function: FunctionType) -> Any:
        names = tuple(dict.fromkeys(_names(function.__code__)))
        reached = [function.__globals__.get(name) for name in names]
        reached += [cell.cell_contents for cell in function.__closure__ or ()]
        own = function.__code__, function.__defaults__, function.__kwdefaults__
        return describe(own), [describe(value, names) for value in reached]

    # numba names files by the line too, and those of another line must be cleared away.
    whole = function.__code__.co_firstlineno, describe(dispatcher)
    return hashlib.sha256(repr(whole).encode()).hexdigest()[:16]


def _source(module: ModuleType) -> bytes:
    """A module's statements, which are gone from memory once they have run."""
    try:
        return hashlib.sha256(Path(inspect.getfile(module)).read_bytes()).digest()
    except OSError:
        return b""


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that code names, also in its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
