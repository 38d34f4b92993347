"""Tabulate all the series of a run, one row each, from the states of their chains.

Each variable is a grid of series and replicas, as in `named_series.py`.
"""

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

# A series is slow beyond doubt if its squared error is more than this many times the
# largest that short bins give. Chance does not produce such a ratio.
_MIN_SLOW_RATIO = 12.0
# A level of binning counts as short if it has at least this many bins.
_MIN_BINS = 100
# With at least this many replicas, each one is also tested for straying from the pooled
# average.
_MIN_REPLICAS = 8
# This is the chance that a healthy run fails that test in any replica of any series.
_FALSE_ALARM_RATE = 1e-3
# The limit of that test is widened by this factor, for averages that are not quite
# Gaussian.
_NON_GAUSSIAN_MARGIN = 1.15
# These results of `summary` are copied into the table.
_COLUMNS = ("average", "std_error", "variance", "n_samples", "tau_int", "n_required")


def series_table(variables: Sequence[VariableState]) -> pd.DataFrame:
    """Return a table with a row for each series, which has its `summary`.

    `variable` is the position of the series' grid in `variables`, `path` is the grid's
    name, and `index` is the series' position in the grid. `missing` is the share of
    NaN, and `is_wide` says whether there are more replicas than steps.

    `certain` has those flags of `status` that remain when the tests are repeated with
    stricter limits, which allow for the number of series. A series that `_is_slow`
    keeps all its flags.
    """
    n_series = sum(len(series_names(variable)) for variable in variables)
    parts: list[Mapping[str, Any]] = []
    for k, variable in enumerate(variables):
        summary, index = results(variable), np.arange(len(series_names(variable)))
        stray_flag = Status.REPLICAS_DISAGREE.value * _has_stray(
            variable, summary, n_series
        )
        certain_flags = summary["status"].copy()
        if (is_doubtful := certain_flags & ~HARMLESS.value > 0).any():
            flagged_grid = subset(variable, is_doubtful)
            strict_flags = results(flagged_grid, Request(n_tests=n_series))["status"]
            certain_flags[is_doubtful] &= np.where(
                _is_slow(flagged_grid, summary[is_doubtful]), -1, strict_flags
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
        part["missing"] = _missing_share(variable, summary)
        flags = {
            "status": summary["status"] | stray_flag,
            "certain": certain_flags | stray_flag,
        }
        parts.append(part | {name: summary[name] for name in _COLUMNS} | flags)
    return pd.DataFrame(
        {k: np.concatenate([part[k] for part in parts]) for k in parts[0]}
    )


def _missing_share(variable: VariableState, summary: Records) -> Floats:
    """Return the share of each series that is NaN.

    It is 0 for a series with weights or a period, where a weight of zero would look the
    same as NaN.
    """
    n_possible = pd.notna(replica_names(variable)).sum(1) * variable.length
    n_burn_in = (
        summary["n_discarded"]
        - variable.meta.skipped * replica_names(variable).shape[1]
    )
    valid_share = (summary["n_samples"] + n_burn_in) / np.maximum(n_possible, 1)
    return np.asarray((1 - valid_share) * variable.meta.averaging.is_plain)


@np.errstate(all="ignore")
def _is_slow(variable: VariableState, summary: Records) -> Booleans:
    """Flag the series whose error bar is far wider than short bins suggest.

    The cause may be a slow mode or a trend. The fit takes a trend for a slow mode,
    which hides it from the stricter tests, so such a series must keep its flags.
    """
    curve = results(variable, Request(summary=False, binning=True))
    is_short_level = curve["n_bins"] >= _MIN_BINS
    plateau = np.max(curve["tau_naive"], 1, where=is_short_level, initial=0.0)
    # This is the `tau_int` that the error bar implies, without its widening for a
    # possible transient. By chance, that can be tenfold in one of many series.
    tau_of_error_bar = (
        summary["n_samples"] / summary["ess"] / summary["transient_widening"]
    )
    return np.asarray(
        np.fmax(tau_of_error_bar, summary["tau_int"]) > _MIN_SLOW_RATIO * plateau
    )


@np.errstate(all="ignore")
def _has_stray(variable: VariableState, summary: Records, n_tests: int) -> Booleans:
    """Flag the series in which one of many replicas is far from the average.

    One such replica hardly adds to the scatter of all, so it needs this separate test.
    """
    n_replicas = replica_names(variable).shape[1]
    if n_replicas < _MIN_REPLICAS:
        return np.zeros(len(summary), bool)
    replica_summary, pooled_summary = results(variable, pooled=False), summary[:, None]
    replica_error = pooled_summary["std_error"] * np.sqrt(
        pooled_summary["n_samples"] / replica_summary["n_samples"]
    )
    limit = _NON_GAUSSIAN_MARGIN * threshold(_FALSE_ALARM_RATE, n_tests * n_replicas)
    is_long = replica_summary["n_samples"] > MIN_ESS * pooled_summary["tau_int"]
    is_far = (
        np.abs(replica_summary["average"] - pooled_summary["average"])
        > limit * replica_error
    )
    return np.asarray((is_far & is_long & (replica_error > 0)).any(1))
