"""The package's one warning."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]


class AutocorrWarning(UserWarning):
    """A result needs a second look, or the input may not be what it seems."""


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AutocorrWarning, stacklevel=level)
