"""Tabulate all the series of a run, one row each, from the states of their chains."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xautocorr.checks.evidence import threshold
from xautocorr.checks.records import Records, Request
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.spectra.curves.curve import MIN_ESS
from xautocorr.states.variable_state import VariableState
from xautocorr.status import HARMLESS, Status
from xautocorr.verdicts.named_series import (
    path_of,
    replica_names,
    results,
    series_names,
    subset,
)

# Chance does not make a squared error `_RISE` times the largest that the levels with at
# least `_MANY_BINS` bins give.
_RISE, _MANY_BINS = 12.0, 100
# From `_MANY_REPLICAS` replicas on, each is also tested by itself. A healthy run fails
# that test with the chance `_FALSE_STRAY`. `_SKEW` widens the limit for averages that
# are not quite Gaussian.
_MANY_REPLICAS, _FALSE_STRAY, _SKEW = 8, 1e-3, 1.15
_COLUMNS = ("average", "std_error", "variance", "n_samples", "tau_int", "n_required")


def series_table(variables: Sequence[VariableState]) -> pd.DataFrame:
    """Return a table with a row for each series, which has its `summary`.

    The columns `variable`, `path` and `index` locate the series. `certain` holds the
    flags that chance does not explain, even in one series among so many.
    """
    n_series = sum(len(series_names(variable)) for variable in variables)
    parts: list[Mapping[str, Any]] = []
    for k, variable in enumerate(variables):
        summary, index = results(variable), np.arange(len(series_names(variable)))
        stray = Status.REPLICAS_DISAGREE.value * _has_stray(variable, summary, n_series)
        certain = summary["status"].copy()
        if (doubtful := certain & ~HARMLESS.value > 0).any():
            flagged = subset(variable, doubtful)
            strict = results(flagged, Request(n_tests=n_series))["status"]
            certain[doubtful] &= np.where(
                _is_slow(flagged, summary[doubtful]), -1, strict
            )
        part = {
            "variable": k + 0 * index,
            "index": index,
            "name": series_names(variable),
        }
        part["path"] = np.full(len(index), path_of(variable), object)
        part["is_wide"] = np.full(
            len(index), variable.meta.n_replicas > variable.length
        )
        part["missing"] = _missing(variable, summary)
        flags = {"status": summary["status"] | stray, "certain": certain | stray}
        parts.append(part | {name: summary[name] for name in _COLUMNS} | flags)
    return pd.DataFrame(
        {k: np.concatenate([part[k] for part in parts]) for k in parts[0]}
    )


def _missing(variable: VariableState, summary: Records) -> Floats:
    """Return the share of each series that is NaN; 0 if it has weights or a period.

    A weight of zero would look the same as NaN.
    """
    room = pd.notna(replica_names(variable)).sum(1) * variable.length
    cut = (
        summary["n_discarded"]
        - variable.meta.skipped * replica_names(variable).shape[1]
    )
    used = (summary["n_samples"] + cut) / np.maximum(room, 1)
    return np.asarray((1 - used) * variable.meta.averaging.is_plain)


@np.errstate(all="ignore")
def _is_slow(variable: VariableState, summary: Records) -> Booleans:
    """Flag the series whose error bar is far wider than short bins suggest.

    The cause does not matter. The fit takes a trend for a slow mode, which then hides
    the trend from the stricter tests.
    """
    curve = results(variable, Request(summary=False, binning=True))
    short = curve["n_bins"] >= _MANY_BINS
    plateau = np.max(curve["tau_naive"], 1, where=short, initial=0.0)
    # Chance alone widens one of many error bars tenfold, for a possible transient.
    widened = summary["n_samples"] / summary["ess"] / summary["transient_widening"]
    return np.asarray(np.fmax(widened, summary["tau_int"]) > _RISE * plateau)


@np.errstate(all="ignore")
def _has_stray(variable: VariableState, summary: Records, n_tests: int) -> Booleans:
    """Flag the series in which one of many replicas is far from the average.

    One such replica hardly adds to the scatter of all, so it needs this separate test.
    """
    n_replicas = replica_names(variable).shape[1]
    if n_replicas < _MANY_REPLICAS:
        return np.zeros(len(summary), bool)
    replica, whole = results(variable, pooled=False), summary[:, None]
    error = whole["std_error"] * np.sqrt(whole["n_samples"] / replica["n_samples"])
    limit = _SKEW * threshold(_FALSE_STRAY, n_tests * n_replicas)
    is_long = replica["n_samples"] > MIN_ESS * whole["tau_int"]
    far = np.abs(replica["average"] - whole["average"]) > limit * error
    return np.asarray((far & is_long & (error > 0)).any(1))
