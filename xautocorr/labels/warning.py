"""The package's one warning, and the advice that goes with each status."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import xarray as xr

from xautocorr.core.status import Status

_PACKAGE = Path(__file__).parents[1]

ADVICE = {
    Status.TOO_SHORT: "run longer",
    Status.CONSTANT: "check that it is meant to be constant",
    Status.NO_DATA: "check that its samples were written",
    Status.NON_FINITE: "look for infinite or NaN samples",
    Status.GAPS: "check why samples are missing",
    Status.POOR_FIT: "use tau_int but not the spectrum",
    Status.DRIFT: 'try discard="auto", or cut off an unwritten tail',
    Status.REPLICAS_DISAGREE: "compare the replicas one by one, and run longer",
}


class AutocorrWarning(UserWarning):
    """A result needs a second look, or the input may not be what it seems."""


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AutocorrWarning, stacklevel=level)


def warn_if_flagged(statuses: Iterable[xr.DataArray]) -> None:
    """Give one warning for all flagged series. Lazy results are not looked at."""
    known = [status.values.ravel() for status in statuses if status.chunks is None]
    status = np.concatenate([np.zeros(0, int), *known])
    if status.any():
        causes = "; ".join(
            f"{count} {flag.name} ({advice})"
            for flag, advice in ADVICE.items()
            if (count := np.count_nonzero(status & flag))
        )
        warn(f"{np.count_nonzero(status)} of {status.size} series flagged: {causes}")
