"""The advice that goes with each status."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from xautocorr.core.status import Status
from xautocorr.labels.inputs.warning import option, warn

ADVICE = {
    Status.TOO_SHORT: "run longer",
    Status.CONSTANT: "check that it is meant to be constant",
    Status.NO_DATA: "check that its samples were written",
    Status.NON_FINITE: "look for infinite or NaN samples",
    Status.GAPS: "check why samples are missing",
    Status.POOR_FIT: "use tau_int but not the spectrum",
    Status.DRIFT: "try {auto}, or cut off an unwritten tail",
    Status.REPLICAS_DISAGREE: "compare the replicas one by one, and run longer",
}


def warn_if_flagged(statuses: Iterable[xr.DataArray]) -> None:
    """Give one warning for all flagged series. Lazy results are not looked at."""
    known = [status.values.ravel() for status in statuses if status.chunks is None]
    status = np.concatenate([np.zeros(0, int), *known])
    if status.any():
        causes = "; ".join(
            f"{count} {flag.name} ({advice.format(auto=option('discard', 'auto'))})"
            for flag, advice in ADVICE.items()
            if (count := np.count_nonzero(status & flag))
        )
        warn(f"{np.count_nonzero(status)} of {status.size} series flagged: {causes}")
