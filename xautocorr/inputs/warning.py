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
_FLAG_BY_KEYWORD: ContextVar[Mapping[str, str]] = ContextVar("flags")
_HELD_MESSAGES: ContextVar[list[str]] = ContextVar("gathered")
_IS_REPORTED_LATER: ContextVar[bool] = ContextVar("reported later")


class AutocorrWarning(UserWarning):
    """A result needs a second look, or the input may not be what it seems."""


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    if (held_messages := _HELD_MESSAGES.get(None)) is not None:
        held_messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and _is_internal_file(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AutocorrWarning, stacklevel=level)


def _is_internal_file(file: str) -> bool:
    return file == contextlib.__file__ or Path(file).is_relative_to(_PACKAGE)


@contextlib.contextmanager
def saying_each_thing_once() -> Iterator[None]:
    """Hold back the warnings, and on exit issue each distinct one once.

    Warnings of the form "file: text" that differ only in the file and in numbers become
    one warning, which lists the other files.
    """
    messages: list[str] = []
    token = _HELD_MESSAGES.set(messages)
    try:
        yield
    finally:
        _HELD_MESSAGES.reset(token)
        by_wording: dict[str, dict[str, str]] = {}
        for message in messages:
            # Numbers are removed before the texts are compared, except within quotes.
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
    """Within `saying_each_thing_once`, prefix this file to warnings that lack it."""
    messages = _HELD_MESSAGES.get([])
    first = len(messages)
    yield
    messages[first:] = [x if file in x else f"{file}: {x}" for x in messages[first:]]


def warn_of_results(message: str) -> None:
    """Warn of flags in the status of a result, unless within `reporting_later`."""
    if not _IS_REPORTED_LATER.get(False):
        warn(message)


@contextlib.contextmanager
def reporting_later() -> Iterator[None]:
    """Silence `warn_of_results`, so that the caller can give one warning for all."""
    token = _IS_REPORTED_LATER.set(True)
    try:
        yield
    finally:
        _IS_REPORTED_LATER.reset(token)


def option(keyword: str, value: str | bool | None = None) -> str:
    """Spell an option as the user would type it, for a message that names a cure.

    >>> option("discard", "auto"), option("col")
    ('discard="auto"', 'col=')
    >>> with spelt_as({"discard": "--discard"}):
    ...     option("discard", "auto")
    '--discard auto'
    """
    flag = _FLAG_BY_KEYWORD.get({}).get(keyword)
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
    token = _FLAG_BY_KEYWORD.set(flags)
    try:
        yield
    finally:
        _FLAG_BY_KEYWORD.reset(token)
