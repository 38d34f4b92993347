"""All the series of a run as rows of one table, from the states of their chains."""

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

# Chance does not make a squared error this many times that of so many bins.
_RISE, _MANY_BINS = 12.0, 100
# With this many replicas each is also tested by itself. Then the chance that a
# healthy run fails so, and a margin for averages that are not quite Gaussian.
_MANY_REPLICAS, _FALSE_STRAY, _SKEW = 8, 1e-3, 1.15
_COLUMNS = ("average", "std_error", "variance", "n_samples", "tau_int", "n_required")


def series_table(variables: Sequence[VariableState]) -> pd.DataFrame:
    """A row for each series, with its `summary`.

    `variable`, `path` and `index` say where it is. `certain` has those of its flags
    that chance does not explain in one series among so many.
    """
    n_series = sum(len(series_names(variable)) for variable in variables)
    parts: list[Mapping[str, Any]] = []
    for k, variable in enumerate(variables):
        found, index = results(variable), np.arange(len(series_names(variable)))
        stray = Status.REPLICAS_DISAGREE.value * _has_stray(variable, found, n_series)
        certain = found["status"].copy()
        if (doubtful := certain & ~HARMLESS.value > 0).any():
            some = subset(variable, doubtful)
            strict = results(some, Request(n_tests=n_series))["status"]
            certain[doubtful] &= np.where(_is_slow(some, found[doubtful]), -1, strict)
        own = {
            "variable": k + 0 * index,
            "index": index,
            "name": series_names(variable),
        }
        own["path"] = np.full(len(index), path_of(variable), object)
        own["is_wide"] = np.full(len(index), variable.meta.n_replicas > variable.length)
        own["missing"] = _missing(variable, found)
        flags = {"status": found["status"] | stray, "certain": certain | stray}
        parts.append(own | {name: found[name] for name in _COLUMNS} | flags)
    return pd.DataFrame(
        {k: np.concatenate([own[k] for own in parts]) for k in parts[0]}
    )


def _missing(variable: VariableState, summary: Records) -> Floats:
    """The share of each series that is NaN. A weight of zero would look the same."""
    room = pd.notna(replica_names(variable)).sum(1) * variable.length
    cut = (
        summary["n_discarded"]
        - variable.meta.skipped * replica_names(variable).shape[1]
    )
    used = (summary["n_samples"] + cut) / np.maximum(room, 1)
    return np.asarray((1 - used) * variable.meta.averaging.is_plain)


@np.errstate(all="ignore")
def _is_slow(variable: VariableState, summary: Records) -> Booleans:
    """Whether the error bar is far wider than short bins say, whatever the cause.

    The fit takes a trend for a slow mode, which then hides it from the stricter tests.
    """
    curve = results(variable, Request(summary=False, binning=True))
    short = curve["n_bins"] >= _MANY_BINS
    plateau = np.max(curve["tau_naive"], 1, where=short, initial=0.0)
    # Chance alone widens one of many error bars tenfold, for a possible transient.
    widened = summary["n_samples"] / summary["ess"] / summary["transient_widening"]
    return np.asarray(np.fmax(widened, summary["tau_int"]) > _RISE * plateau)


@np.errstate(all="ignore")
def _has_stray(variable: VariableState, summary: Records, n_tests: int) -> Booleans:
    """Whether one of many replicas is far off. It hardly adds to their scatter."""
    n_replicas = replica_names(variable).shape[1]
    if n_replicas < _MANY_REPLICAS:
        return np.zeros(len(summary), bool)
    each, whole = results(variable, pooled=False), summary[:, None]
    error = whole["std_error"] * np.sqrt(whole["n_samples"] / each["n_samples"])
    limit = _SKEW * threshold(_FALSE_STRAY, n_tests * n_replicas)
    is_long = each["n_samples"] > MIN_ESS * whole["tau_int"]
    far = np.abs(each["average"] - whole["average"]) > limit * error
    return np.asarray((far & is_long & (error > 0)).any(1))
