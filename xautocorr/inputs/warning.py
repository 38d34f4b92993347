"""Issue the package's one kind of warning, and spell options for messages."""

import contextlib
import inspect
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

from xautocorr.formatting import listed

_PACKAGE = Path(__file__).parents[1]
_FLAGS: ContextVar[Mapping[str, str]] = ContextVar("flags")
_GATHERED: ContextVar[list[str]] = ContextVar("gathered")
_REPORTED_LATER: ContextVar[bool] = ContextVar("reported later")


class AutocorrWarning(UserWarning):
    """A result needs a second look, or the input may not be what it seems."""


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    if (gathered := _GATHERED.get(None)) is not None:
        gathered.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and _is_ours(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AutocorrWarning, stacklevel=level)


def _is_ours(file: str) -> bool:
    return file == contextlib.__file__ or Path(file).is_relative_to(_PACKAGE)


@contextlib.contextmanager
def saying_each_thing_once() -> Iterator[None]:
    """Gather the warnings, and join those that say the same of different files."""
    messages: list[str] = []
    token = _GATHERED.set(messages)
    try:
        yield
    finally:
        _GATHERED.reset(token)
        by_wording: dict[str, dict[str, str]] = {}
        for message in messages:
            # Counts and line numbers may differ, but not the names in quotes.
            file, _, rest = message.partition(": ")
            if not os.path.exists(file):
                file, rest = "", message
            by_wording.setdefault(re.sub(r"('.*?')|\d+", r"\1", rest), {}).setdefault(
                file, message
            )
        for by_file in by_wording.values():
            first, *others = by_file
            warn(by_file[first] + f". Likewise {listed(others)}" * bool(others))


@contextlib.contextmanager
def naming(file: str) -> Iterator[None]:
    """Within `saying_each_thing_once`, begin each warning with this file."""
    messages = _GATHERED.get([])
    first = len(messages)
    yield
    messages[first:] = [x if file in x else f"{file}: {x}" for x in messages[first:]]


def warn_of_results(message: str) -> None:
    """Warn of flags that a result also shows, unless within `reporting_later`."""
    if not _REPORTED_LATER.get(False):
        warn(message)


@contextlib.contextmanager
def reporting_later() -> Iterator[None]:
    """Silence `warn_of_results`, so that the caller can give one warning for all."""
    token = _REPORTED_LATER.set(True)
    try:
        yield
    finally:
        _REPORTED_LATER.reset(token)


def option(keyword: str, value: str | bool | None = None) -> str:
    """Spell an option as the user would type it, for a message that names a cure.

    >>> option("discard", "auto"), option("col")
    ('discard="auto"', 'col=')
    >>> with spelt_as({"discard": "--discard"}):
    ...     option("discard", "auto")
    '--discard auto'
    """
    flag = _FLAGS.get({}).get(keyword)
    if value is True:
        return flag or f"{keyword}=True"
    if value is False:
        return f"{flag} none" if flag else f"{keyword}=False"
    if flag is None:
        return f"{keyword}=" if value is None else f'{keyword}="{value}"'
    if value is None:
        return flag
    return f"{flag} {value}" if value.isalnum() else f'{flag} "{value}"'


@contextlib.contextmanager
def spelt_as(flags: Mapping[str, str]) -> Iterator[None]:
    """Make `option` spell these keywords as their command-line flags."""
    token = _FLAGS.set(flags)
    try:
        yield
    finally:
        _FLAGS.reset(token)
