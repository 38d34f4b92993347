"""Condense the flags and errors of all series into one finding for each cause.

`table` is the result of `series_table`, with a row for each series. Among many series
some are flagged by chance, so a flag *counts* against the run only if it is too common
to be a false alarm, or is *certain*: it remains under the stricter limits that
`series_table` describes.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from xautocorr.checks.evidence import CLEAR_OF_ZERO
from xautocorr.formatting import listed, with_error
from xautocorr.inputs.chain_labels import Discard
from xautocorr.inputs.warning import option
from xautocorr.results.advice import advice, cures_after
from xautocorr.status import HARMLESS, Status
from xautocorr.verdicts.findings import Finding

Precision: TypeAlias = float | Mapping[Any, float] | None

# The worst cause comes first. A series is listed only under its worst flag, which often
# causes its other flags.
_CAUSES = {
    Status.NO_DATA: "no samples",
    Status.NON_FINITE: "samples that are not finite",
    Status.ROUNDING: "an error that is lost in rounding",
    Status.UNWRITTEN: "samples that seem unwritten",
    Status.WRAPS: "an angle that wraps around",
    Status.DRIFT: "a transient, a jump or a trend",
    Status.REPLICAS_DISAGREE: "replicas that disagree",
    Status.GAPS: "missing samples",
    Status.TOO_SHORT: "too few independent samples",
    Status.HEAVY_TAILS: "heavy tails",
    Status.NONLINEAR: "angles too spread out to have a mean",
}
# At most this share of healthy series get any one flag.
_FALSE_ALARM_RATE = 0.015
# A flag is too common to be a false alarm if the binomial chance that at least as many
# healthy series get it is below this.
_SIGNIFICANCE_LEVEL = 0.02
# The factor by which a run must be longer is capped here, as JSON has no infinity.
_MAX_LENGTH_FACTOR = 1e99


def counted_flags(table: pd.DataFrame) -> np.ndarray[Any, Any]:
    """Return each series' flags that are certain, or too common to be false alarms."""
    status, counted_bits = (
        table["status"].to_numpy(),
        table["certain"].to_numpy().copy(),
    )
    for flag in Status:
        n_flagged = np.count_nonzero(status & flag.value)
        if (
            n_flagged
            and special.bdtrc(n_flagged - 1, len(table), _FALSE_ALARM_RATE)
            < _SIGNIFICANCE_LEVEL
        ):
            counted_bits |= status & flag.value
    return counted_bits


def of_flags(table: pd.DataFrame, discard: Discard) -> Iterator[Finding]:
    """Yield a finding for each cause, and notes on the flags that do not count."""
    counted_bits, is_unlisted = counted_flags(table), np.ones(len(table), bool)
    table = table.assign(longer=(table["n_required"] / table["n_samples"]).fillna(1.0))
    for flag, description in _CAUSES.items():
        has_cause = is_unlisted & (counted_bits & flag.value > 0)
        if not has_cause.any():
            continue
        is_unlisted &= ~has_cause
        rows = table[has_cause].sort_values("longer", ascending=False, kind="stable")
        cure, length_factor = advice(flag, flag, cures_after(discard)), 1.0
        if flag == Status.TOO_SHORT:
            length_factor = max(float(rows["longer"].max()), 1.0)
            cure += f", at least {times_as_long(length_factor)}" * (length_factor > 1)
            if not discard:  # In a short run, a transient passes for a slow mode.
                cure += ". If it began out of equilibrium, first try "
                cure += option("discard", "auto")
        if flag == Status.REPLICAS_DISAGREE and rows["is_wide"].all():
            cure = (
                "there are more replicas than steps, so check that the two were not "
                f"swapped; if not, {cure}"
            )
        yield Finding(
            str(flag.name),
            True,
            f"{description} in {len(rows)} series",
            cure,
            [*rows["name"]],
            length_factor,
        )

    is_constant = (table["status"] & Status.CONSTANT.value > 0).to_numpy()
    if len(rows := table[is_unlisted & is_constant]):
        cure = advice(Status.CONSTANT, Status.CONSTANT)
        text = f"no change in {len(rows)} series"
        yield Finding("CONSTANT", bool(is_constant.all()), text, cure, [*rows["name"]])
    if len(rows := table[is_unlisted & (table["missing"] > 0)]):
        text = (
            f"up to {rows['missing'].max():.0%} NaN at the ends of {len(rows)} series"
        )
        cure = (
            "that is fine for padding and for steps that were never written; "
            "otherwise, look whether the simulation wrote NaN"
        )
        yield Finding("PADDING", False, text, cure, [*rows["name"]])
    if len(
        rows := table[is_unlisted & (table["status"] & Status.UPPER_LIMIT.value > 0)]
    ):
        text = f"error bars that may be too wide in {len(rows)} series"
        cure = advice(Status.UPPER_LIMIT, Status.UPPER_LIMIT)
        yield Finding("UPPER_LIMIT", False, text, cure, [*rows["name"]])
    if len(rows := table[is_unlisted & (table["status"] & ~HARMLESS.value > 0)]):
        text = f"flags on {len(rows)} series, as chance explains among so many"
        cure = "see the summary of one before you publish it by itself"
        yield Finding("CHANCE", False, text, cure, [*rows["name"]])


def of_precision(table: pd.DataFrame, precision: Precision) -> Iterator[Finding]:
    """Yield a finding if any error bars are wider than `precision` asks for."""
    if isinstance(precision, Mapping):
        target_error = pd.Series(np.nan, table.index)
        for name, error in precision.items():
            is_named = ("/" + table["path"]).str.endswith(f"/{name}")
            if not is_named.any():
                paths = listed([*table["path"].unique()])
                raise ValueError(
                    f"precision names {name!r}, but the variables are {paths}"
                )
            target_error[is_named] = error
    else:
        target_error = (precision or np.nan) * table["average"].abs()
    length_factors = ((table["std_error"] / target_error) ** 2).sort_values(
        ascending=False
    )
    if len(length_factors := length_factors[length_factors > 1]):
        rows, largest_factor = (
            table.loc[length_factors.index],
            min(float(length_factors.iloc[0]), _MAX_LENGTH_FACTOR),
        )
        name, average, error = rows[["name", "average", "std_error"]].iloc[0]
        text = f"error bars wider than asked for in {len(rows)} series"
        estimate = with_error(average, error)
        cure = f"run about {times_as_long(largest_factor)}, since {name} is {estimate}"
        if abs(average) < CLEAR_OF_ZERO * error and not isinstance(precision, Mapping):
            cure += "; for averages near zero, ask for absolute errors by name"
        yield Finding("PRECISION", True, text, cure, [*rows["name"]], largest_factor)


def require_precision(precision: Precision) -> None:
    target_errors = (
        precision.values() if isinstance(precision, Mapping) else [precision]
    )
    if precision is not None and not all(
        isinstance(x, int | float | np.number) and x > 0 for x in target_errors
    ):
        raise ValueError(
            "precision must be a positive relative error, or a mapping of variables to "
            f"absolute ones, not {precision!r}"
        )


def times_as_long(factor: float) -> str:
    """Write "N times as long", with the factor rounded up to two digits."""
    unit = 10.0 ** (math.floor(math.log10(factor)) - 1)
    return f"{math.ceil(factor / unit) * unit:g} times as long"
