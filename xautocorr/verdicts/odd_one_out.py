"""Find the one replica that differs from all the others.

Each series whose replicas disagree names its farthest replica, which has a *clear lead*
if it is much farther off than the next. The suspect is the replica with the most clear
leads, or else the one named most often. It is reported if it has a clear lead, or if
the others agree without it. `variables` are grids, as in `named_series.py`, and `table`
is their `series_table`.
"""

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
    without_replica,
)
from xautocorr.verdicts.series_table import series_table

# The farthest replica of a series has a clear lead if it is more than this many times
# as far from the median as the second farthest.
_MIN_LEAD_RATIO = 2.0
# A series names its farthest replica only if that is more than this many standard
# errors from the median of the replicas.
_MIN_DISTANCE = 4.0


def odd_one_out(
    variables: Sequence[VariableState], table: pd.DataFrame
) -> tuple[list[Finding], pd.DataFrame]:
    """Find the odd replica, and return its finding and the series table without it.

    If there is none, return no finding and the table as it is.
    """
    rows = _disagreeing_rows(table)
    naming_series, farthest_replicas, has_clear_lead = [], [], []
    for k, variable_rows in rows.groupby("variable"):
        variable = subset(variables[int(str(k))], variable_rows["index"].to_numpy())
        distances = _distances(variable)
        for name, replicas, row in zip(
            series_names(variable), replica_names(variable), distances, strict=True
        ):
            # At least three replicas are needed to tell which is the odd one. It must
            # also be far off, as replicas that copy each other get the same flag.
            if np.count_nonzero(row >= 0) > 2 and row.max() > _MIN_DISTANCE:
                *_, second_farthest, farthest = np.argsort(row)
                naming_series.append(name)
                farthest_replicas.append(replicas[farthest])
                has_clear_lead.append(
                    row[farthest] > _MIN_LEAD_RATIO * row[second_farthest]
                )
    if not farthest_replicas:
        return [], table
    ((name, _),) = Counter(
        np.compress(has_clear_lead, farthest_replicas).tolist() or farthest_replicas
    ).most_common(1)
    odd_series = [
        series
        for series, x in zip(naming_series, farthest_replicas, strict=True)
        if x == name
    ]
    table_without = series_table(
        [part for variable in variables for part in without_replica(variable, name)]
    )
    do_others_agree = _disagreeing_rows(table_without).empty
    if (
        not do_others_agree
        and not np.compress(has_clear_lead, np.equal(farthest_replicas, name)).any()
    ):
        return [], table
    text = f"{name} differs from the other replicas in {len(odd_series)} series"
    about_others = "the others agree" if do_others_agree else "the others disagree too"
    cure = f"check its input and its seed, or leave it out: {about_others}"
    cause = "ODD_ONE_OUT"
    if set(odd_series) <= _unwritten_series(table) - _unwritten_series(table_without):
        cause, cure = "UNWRITTEN", advice(Status.UNWRITTEN, Status.UNWRITTEN)
    cure += ". What follows is without it"
    return [Finding(cause, True, text, cure, odd_series)], table_without


def _unwritten_series(table: pd.DataFrame) -> set[str]:
    return set(table["name"][table["status"] & Status.UNWRITTEN.value > 0])


def _disagreeing_rows(table: pd.DataFrame) -> pd.DataFrame:
    flagged = counted_flags(table) & Status.REPLICAS_DISAGREE.value
    return table.iloc[np.flatnonzero(flagged)]


@np.errstate(all="ignore")
def _distances(variable: VariableState) -> np.ndarray[Any, Any]:
    """Return how far each replica is from the median replica, in standard errors.

    The distance is the larger of those in the average and in the logarithm of the
    variance. Their standard errors are √(variance / ess) and √(2 / ess), as for
    Gaussian samples. The shape is (series, replica), with −1 for a replica that has
    fewer than two samples.
    """
    summary = results(variable, pooled=False)
    average, variance, n_samples = (
        summary["average"],
        summary["variance"],
        summary["n_samples"],
    )
    median_average, median_variance, tau_int = (
        pd.DataFrame(x).median(axis=1).to_numpy()[:, None]
        for x in (average.real, variance, summary["tau_int"])
    )
    squared_deviations = np.fmax(
        (average.real - median_average) ** 2 / median_variance,
        np.log(variance / median_variance) ** 2 / 2,
    )
    ess = n_samples / np.nan_to_num(tau_int, nan=1.0)
    return np.where(
        n_samples > 1,
        np.sqrt(ess * np.nan_to_num(squared_deviations, posinf=1e100)),
        -1.0,
    )
