"""Fit a batch of series, and put them to every test that their states allow."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from xautocorr.checks import (
    gaps,
    long_memory,
    replica_tests,
    slow_modes,
    stationarity,
    transient,
)
from xautocorr.checks.evidence import (
    MIN_VALID,
    Check,
    Columns,
    Evidence,
    length_check,
    lenience,
    with_tau_times,
)
from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.chain_sums import has_gaps
from xautocorr.log_binning.coarse_bins import CoarseBins, aligned
from xautocorr.log_binning.probes import turn_ends
from xautocorr.spectra.curves.curve import Curve, Fit
from xautocorr.spectra.curves.pooling import Tally, scaled, tally
from xautocorr.status import Status

# Beyond these variances a float cannot hold the fourth powers that several tests need.
_VARIANCES = (1e-140, 1e140)
# If k pairs of bins differ and the others do not, their kurtosis is 1/k of their
# number. With fewer than this, a run that missed the rarest events has too small an
# average and too small an error bar at once.
_MIN_CARRIERS = 25.0
# In a function of several averages, long tails mostly come from a power of samples that
# are well behaved, as in a Binder ratio. The runs that miss are then those that saw no
# rare event, and no flag picks them. So the squared error grows by the first of these
# over the number of carriers, and the flag is kept for fewer carriers than the second.
_AMPLE_CARRIERS, _FEWEST_CARRIERS = 50.0, 1.5
# The kurtosis that is not counted: that of the square of a Gaussian chain, whose tails
# are exponential and harmless.
_HARMLESS = 9.0

Fitter = Callable[[Curve], Fit]


class Series(NamedTuple):
    """A batch of series whose plain averages have the errors that are wanted."""

    states: Floats
    """(series, replica, part, field)"""
    tally: Tally
    n_valid: Floats
    """(series, replica) Their samples, without the zeros that bridge gaps."""
    coarse_bins: Callable[[], CoarseBins]
    """They are put in order only if a check needs them."""
    average: NDArray[Any]
    """That of the samples, for which the series may stand in."""

    @classmethod
    def of(
        cls,
        states: Floats,
        n_valid: Floats | None = None,
        weights: Floats | None = None,
        average: NDArray[Any] | None = None,
    ) -> "Series":
        """By default each sample is valid, and each coarse bin weighs what it holds."""
        n_valid = states[:, :, 0, st.HEADER + st.BINS] if n_valid is None else n_valid
        sums = tally(states)
        average = sums.average if average is None else average
        return cls(states, sums, n_valid, partial(aligned, states, weights), average)


def data_flags(states: Floats, sums: Tally, skipna: bool = True) -> Integers:
    """The flags that need no fit."""
    n_samples = sums.curve.n_samples
    finite = np.isfinite(sums.average) & ((n_samples < 2) | np.isfinite(sums.variance))
    if not skipna:
        finite &= states[:, :, 0, st.MISSING].sum(1) == 0
    return np.asarray(
        Status.NO_DATA.value * (n_samples < 2)
        | Status.NON_FINITE.value * (~finite & (n_samples > 0))
        | Status.CONSTANT.value * (finite & (sums.variance == 0))
        | Status.GAPS.value * has_gaps(states).any(1)
    )


def describe(series: Series) -> Evidence:
    """The moments of the series, and what they show without a fit."""
    states, sums = series.states, series.tally
    mean_length = sums.curve.n_samples / sums.n_replicas
    columns = {
        "average": sums.average,
        "variance": sums.variance,
        "n_samples": sums.curve.n_samples,
        "n_bins": sums.curve.n_bins,
        "r_hat": np.sqrt(1 + (sums.between / sums.within - 1) / mean_length),
        "n_discarded": states[:, :, 0, st.DISCARDED].sum(1),
    }
    return Evidence(columns, {"data": Check(flags=data_flags(states, sums))})


def examine(series: Series, fitter: Fitter, n_tests: int = 1) -> Evidence:
    """Add the fit and all checks. They are more lenient if `n_tests` is large."""
    evidence, states, sums = describe(series), series.states, series.tally
    curve, n_samples = sums.curve, sums.curve.n_samples
    varies = evidence.flags() & ~Status.GAPS.value == 0
    fitted = varies & (curve.pairs[:, 0] > 0)
    fit = _fit_some(fitter, curve, sums.variance, fitted)

    # Most gaps are bridged before they get here. Bins that hold another are left out.
    gapped = fitted & evidence.has(Status.GAPS)
    hidden = gapped & gaps.hide_levels(series.n_valid, curve, fit["tau_int"])
    thinning = gaps.thinning(curve, sums.n_replicas, fit["tau_int"])
    fit = with_tau_times(fit, np.where(gapped, thinning, 1.0), ("tau_int",))

    bins = series.coarse_bins().only(fitted & ~gapped)
    shared, shared_without_trend = replica_tests.shared_noise(bins, fit["tau_int"])
    doubt = slow_modes.doubt(curve, fit, shared, n_tests)
    falling = fitted & doubt.falling
    fit["tau_int_lower"] = np.minimum(fit["tau_int_lower"], doubt.tau_int_floor)
    fit["tau_int"] = np.minimum(fit["tau_int"], doubt.tau_int_ceiling)
    memory = np.where(
        gapped | falling, 1.0, long_memory.error_factor(curve, fit["tau_int"])
    )
    unresolved = hidden | (fitted & doubt.unresolved) | (varies & ~fitted)

    fit["tau_int_fitted"] = fit["tau_int"]
    stops, frozen = stationarity.stuck(states, curve)
    disagree, inside = np.zeros(len(states), bool), fit["tau_int"]
    if states.shape[1] > 1:
        fit, apart, inside = _compare_replicas(fitter, sums, fit, fitted, n_tests)
        unequal = replica_tests.unequal_variances(
            states, series.n_valid, curve, inside, n_tests
        )
        dependent = replica_tests.duplicated(states) | replica_tests.follow_each_other(
            states, sums, fit["tau_int"], shared, n_tests
        )
        disagree = fitted & (apart | frozen | unequal | dependent)

    tau_int = fit["tau_int"]
    unsettled = stops | stationarity.has_odd_end_or_trend(
        states,
        sums.variance,
        tau_int,
        doubt.overdispersed,
        shared_without_trend,
        n_tests,
    )
    std_error = np.sqrt(sums.variance / n_samples) * np.sqrt(tau_int * shared)
    residual = states[:, :, 0, st.RESIDUAL].max(1)
    in_range = (_VARIANCES[0] <= sums.variance) & (sums.variance <= _VARIANCES[1])
    fit["n_carriers"] = _n_carriers(curve, inside)
    checks = {
        "length": length_check(
            n_samples, np.maximum(fit["n_required"], MIN_VALID), n_tests
        ),
        "slow_modes": Check(
            # They do not widen a bar from the replicas' scatter.
            np.where(disagree, 1.0, np.fmax(doubt.widening, memory)),
            Status.TOO_SHORT.value * unresolved,
            2 * n_samples * unresolved,
        ),
        "falling_curve": Check.flagging(Status.UPPER_LIMIT, falling),
        "replicas": Check(
            1.0, Status.REPLICAS_DISAGREE.value * disagree, n_samples * disagree
        ),
        "ends": Check.flagging(Status.DRIFT, fitted & unsettled),
        "transient": transient.check(bins, std_error, residual, n_tests),
        "tails": Check.flagging(
            Status.HEAVY_TAILS,
            fitted & (lenience(n_tests) * fit["n_carriers"] < _MIN_CARRIERS),
        ),
        "unwritten": gaps.unwritten(
            states, series.n_valid.sum(1), series.average, std_error, n_tests
        ),
        "wrapping": Check.flagging(
            Status.WRAPS,
            turn_ends.wraps(st.turn_ends(states[:, :, 0]), n_samples / tau_int),
        ),
        "scale": Check.flagging(Status.ROUNDING, fitted & ~in_range),
    }
    return Evidence(
        fit | evidence.columns, {**evidence.checks, **checks}, shared, n_tests
    )


def _compare_replicas(
    fitter: Fitter, sums: Tally, fit: Columns, fitted: Booleans, n_tests: int
) -> tuple[Columns, Booleans, Floats]:
    """Return the fit, whether the replicas scatter too much, and tau_int inside them.

    No chain shows how slow the mode is that keeps replicas apart. Their scatter still
    measures the error, each counting as one sample, so the fit is moved towards that.
    """
    several = fitted & (sums.n_replicas > 1)
    curve = sums.curve._replace(scatter_dof=np.zeros_like(sums.curve.scatter_dof))
    inside = _fit_some(fitter, curve, sums.within, several & (sums.within > 0))
    # A short anticorrelated chain has not come down to tau_int at its own length.
    top = np.maximum(np.frexp(curve.length)[1] - 1, 0)
    tau = np.fmax(inside["tau_int"], inside["tau_fit"][np.arange(len(top)), top])
    excess = replica_tests.excess_scatter(
        sums.between,
        tau * sums.within,
        inside["tau_int_error"] / tau,
        sums.n_replicas,
        n_tests,
    )
    excess = np.where(sums.within == 0, np.inf, excess)
    apart = several & (excess > 1)
    share = np.where(apart, replica_tests.takeover(excess), 0.0)
    dof = sums.n_replicas - 1
    lower, upper = (dof / special.chdtri(dof, chance) for chance in (0.025, 0.975))
    relative: dict[str, Floats | int] = {
        "": 1,
        "_error": np.sqrt(2 / dof),
        "_lower": lower,
        "_upper": upper,
    }
    growth = (sums.between / sums.variance / fit["tau_int"]) ** share
    tau_int, moved = growth * fit["tau_int"], {}
    for end, ratio in relative.items():
        grown = growth * fit[f"tau_int{end}"]
        moved[f"tau_int{end}"] = grown * (ratio * tau_int / grown) ** share
    return fit | moved, apart, np.where(several, inside["tau_int"], tau_int)


def _fit_some(
    fitter: Fitter, curve: Curve, variance: Floats, chosen: Booleans
) -> Columns:
    """Fit the chosen series, and leave NaN or False for the others."""
    columns = {}
    for name, values in fitter(scaled(curve, variance, chosen))._asdict().items():
        blank = False if values.dtype == bool else np.nan
        columns[name] = np.full((len(chosen), *values.shape[1:]), blank)
        columns[name][chosen] = values
    return columns


def _n_carriers(curve: Curve, tau_int: Floats) -> Floats:
    """The fewest pairs of bins that carry the variance, at any level up to tau_int.

    A rare event can last that long.
    """
    judged = 2.0 ** np.arange(curve.pairs.shape[1]) <= np.fmax(tau_int, 1)[:, None]
    judged &= curve.kurtosis > _HARMLESS
    carriers = curve.pairs / (curve.kurtosis - _HARMLESS)
    return np.asarray(np.min(carriers, 1, where=judged, initial=np.inf))


def widened_for_skewness(evidence: Evidence) -> Evidence:
    """Allow for the events that a run has missed, in a function of averages.

    Among rare events, one at an end of the run is no sign of a transient.
    """
    n_carriers, ends = evidence.columns["n_carriers"], evidence.checks["ends"]
    return evidence.with_checks(
        tails=Check(
            np.fmax(_AMPLE_CARRIERS / n_carriers, 1.0),
            Status.HEAVY_TAILS.value * (n_carriers < _FEWEST_CARRIERS),
        ),
        ends=Check(flags=ends.flags * (n_carriers >= _MIN_CARRIERS)),
    )
