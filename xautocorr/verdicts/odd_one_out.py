"""Find the one replica that differs from all the others."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from xautocorr.results.advice import advice
from xautocorr.states.variable_state import VariableState
from xautocorr.status import Status
from xautocorr.verdicts.causes import counted_flags
from xautocorr.verdicts.findings import Finding
from xautocorr.verdicts.named_series import (
    replica_names,
    results,
    series_names,
    subset,
    without,
)
from xautocorr.verdicts.series_table import series_table

# A replica stands out if it is this many times as far off as the next, or if the others
# agree without it.
_STANDS_OUT = 2.0
# It must also be more than this many standard errors from the median of the replicas.
_FAR = 4.0


def odd_one_out(
    variables: Sequence[VariableState], table: pd.DataFrame
) -> tuple[list[Finding], pd.DataFrame]:
    """Find the odd replica, and return its finding and the series table without it.

    If there is none, return no finding and the table as it is.
    """
    rows = _disagreeing(table)
    names, odd, leads = [], [], []
    for k, variable_rows in rows.groupby("variable"):
        variable = subset(variables[int(str(k))], variable_rows["index"].to_numpy())
        distances = _distances(variable)
        for name, replicas, row in zip(
            series_names(variable), replica_names(variable), distances, strict=True
        ):
            # Of two, either may be the odd one. Copies disagree, but none is far off.
            if np.count_nonzero(row >= 0) > 2 and row.max() > _FAR:
                *_, second, first = np.argsort(row)
                names.append(name)
                odd.append(replicas[first])
                leads.append(row[first] > _STANDS_OUT * row[second])
    if not odd:
        return [], table
    ((name, _),) = Counter(np.compress(leads, odd).tolist() or odd).most_common(1)
    odd_series = [series for series, x in zip(names, odd, strict=True) if x == name]
    table_without = series_table(
        [part for variable in variables for part in without(variable, name)]
    )
    agree = _disagreeing(table_without).empty
    if not agree and not np.compress(leads, np.equal(odd, name)).any():
        return [], table
    text = f"{name} differs from the other replicas in {len(odd_series)} series"
    about_others = "the others agree" if agree else "the others disagree too"
    cure = f"check its input and its seed, or leave it out: {about_others}"
    cause = "ODD_ONE_OUT"
    if set(odd_series) <= _unwritten(table) - _unwritten(table_without):
        cause, cure = "UNWRITTEN", advice(Status.UNWRITTEN, Status.UNWRITTEN)
    cure += ". What follows is without it"
    return [Finding(cause, True, text, cure, odd_series)], table_without


def _unwritten(table: pd.DataFrame) -> set[str]:
    return set(table["name"][table["status"] & Status.UNWRITTEN.value > 0])


def _disagreeing(table: pd.DataFrame) -> pd.DataFrame:
    flagged = counted_flags(table) & Status.REPLICAS_DISAGREE.value
    return table.iloc[np.flatnonzero(flagged)]


@np.errstate(all="ignore")
def _distances(variable: VariableState) -> np.ndarray[Any, Any]:
    """Return how far each replica is from the median replica, in standard errors.

    The larger of the distances in average and in variance counts. The shape is (series,
    replica), with −1 for a replica that has fewer than two samples.
    """
    summary = results(variable, pooled=False)
    average, variance, n = summary["average"], summary["variance"], summary["n_samples"]
    median_average, median_variance, tau_int = (
        pd.DataFrame(x).median(axis=1).to_numpy()[:, None]
        for x in (average.real, variance, summary["tau_int"])
    )
    squares = np.fmax(
        (average.real - median_average) ** 2 / median_variance,
        np.log(variance / median_variance) ** 2 / 2,
    )
    ess = n / np.nan_to_num(tau_int, nan=1.0)
    return np.where(n > 1, np.sqrt(ess * np.nan_to_num(squares, posinf=1e100)), -1.0)
