"""Fit a batch of series, and run every test that their states allow.

`examine` returns `Evidence`: `tau_int` and the other results of the fit, with one
`Check` from each test. It computes no final error bar. The caller passes the evidence
to `evidence.decide`, which does that and sets the status.

To add a test:

1. Write a function in this folder that returns a `Check` for the whole batch. It can
   widen the error bar (`factor`), set bits of the status (`flags`), and ask for more
   samples (`n_required`). `transient.check` and `gaps.unwritten` are examples.
2. Allow for the number of series that are judged together. Divide the false-alarm rate
   by `n_tests`, or relax a fixed limit by `lenience(n_tests)`.
3. List it under a new name in the dictionary `checks` at the end of `examine`. Where
   `is_fitted` is false, the fit holds NaN, and the test should pass the series.
4. If it needs a new flag, add that to `Status`. Then give its cure in
   `results/advice.py` and docs/status.md, and its cause in `verdicts/causes.py`. Search
   for `Status.DRIFT` to find the sets of flags that other results inherit.
5. Give its threshold in step 8 of docs/method.md.

A test sees no samples, only a `Series`: the moments of the bins at each level, and the
sums of up to 128 coarse bins along the chain. `log_binning/layout.py` lists them.
Anything else needs a new sum in the kernel, in the merge and in the stored format.

Other modules look up and replace checks by name, so search for a name before you change
it.
"""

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

# Outside this range of variances, a float cannot hold the fourth powers that several
# tests need. The series is then flagged as `ROUNDING`.
_VARIANCE_RANGE = (1e-140, 1e140)
# If only k of n pairs of neighbouring bins differ, the kurtosis of the differences is
# about n/k. So n/kurtosis estimates the number of *carriers*, the rare events that make
# up the variance. A series with fewer carriers than this gets `HEAVY_TAILS`: if the run
# has missed the rarest events, its average and its error bar are both too small.
_MIN_CARRIERS = 25.0
# In a function of several averages, long tails mostly come from a power of well-behaved
# samples, as in a Binder ratio. The runs that miss the truth are then the ones that saw
# no rare event, and no flag can single them out. So the error bar is widened instead:
# its square is multiplied by this number over the number of carriers, if that ratio
# exceeds 1.
_AMPLE_CARRIERS = 50.0
# A function of several averages gets `HEAVY_TAILS` only with fewer carriers than this.
_MIN_CARRIERS_OF_FUNCTION = 1.5
# This much kurtosis is subtracted before carriers are counted. It is the kurtosis of
# the differences in a squared Gaussian chain, whose exponential tails are harmless.
_BASELINE_KURTOSIS = 9.0

Fitter = Callable[[Curve], Fit]


class Series(NamedTuple):
    """A batch of series to be examined, each by the error of its plain average.

    A series is either the samples themselves, or a stand-in whose plain average has the
    same error as the wanted result. `checks/series.py` builds the stand-ins.
    """

    states: Floats
    """The binning states, of shape (series, replica, part, field). The parts are the
    real and, for complex samples, the imaginary part."""
    tally: Tally
    """The moments and the binning curve of each series, pooled over its replicas."""
    n_valid: Floats
    """The number of valid samples, as (series, replica). It does not count the zeros
    that a stand-in has in place of missing samples."""
    coarse_bins: Callable[[], CoarseBins]
    """A function that returns the coarse bins in the order of time. It is called only
    if the series are tested."""
    average: NDArray[Any]
    """The average of the original samples, which may differ from a stand-in's."""

    @classmethod
    def of(
        cls,
        states: Floats,
        n_valid: Floats | None = None,
        weights: Floats | None = None,
        average: NDArray[Any] | None = None,
    ) -> "Series":
        """Build a batch from states, and pool the replicas of each series.

        By default every sample is valid, and the weight of a coarse bin is the number
        of samples in it.
        """
        n_valid = states[:, :, 0, st.HEADER + st.BINS] if n_valid is None else n_valid
        sums = tally(states)
        average = sums.average if average is None else average
        return cls(states, sums, n_valid, partial(aligned, states, weights), average)


def data_flags(states: Floats, sums: Tally, skipna: bool = True) -> Integers:
    """Return the flags that describe the samples themselves, and so need no fit."""
    n_samples = sums.curve.n_samples
    is_finite = np.isfinite(sums.average) & (
        (n_samples < 2) | np.isfinite(sums.variance)
    )
    if not skipna:
        is_finite &= states[:, :, 0, st.MISSING].sum(1) == 0
    return np.asarray(
        Status.NO_DATA.value * (n_samples < 2)
        | Status.NON_FINITE.value * (~is_finite & (n_samples > 0))
        | Status.CONSTANT.value * (is_finite & (sums.variance == 0))
        | Status.GAPS.value * has_gaps(states).any(1)
    )


def describe(series: Series) -> Evidence:
    """Return the moments of the series and the check named "data", without a fit."""
    states, sums = series.states, series.tally
    mean_length = sums.curve.n_samples / sums.n_replicas
    columns = {
        "average": sums.average,
        "variance": sums.variance,
        "n_samples": sums.curve.n_samples,
        "n_bins": sums.curve.n_bins,
        "r_hat": np.sqrt(
            1 + (sums.between_variance / sums.within_variance - 1) / mean_length
        ),
        "n_discarded": states[:, :, 0, st.DISCARDED].sum(1),
    }
    return Evidence(columns, {"data": Check(flags=data_flags(states, sums))})


def examine(series: Series, fitter: Fitter, n_tests: int = 1) -> Evidence:
    """Fit the series and run all tests, and return the evidence for `decide`.

    `n_tests` is the number of series that are judged together. The larger it is, the
    more lenient the tests are.

    Three steps adjust the fitted `tau_int` itself. They allow for bins that were left
    out because of missing samples, for a binning curve that is still falling because
    an oscillation cancels in long bins, and for replicas whose averages disagree.
    Correlated replicas enter the error bar through `Evidence.shared`, and every other
    doubt through a `Check`.
    """
    evidence, states, sums = describe(series), series.states, series.tally
    curve, n_samples = sums.curve, sums.curve.n_samples
    # A series is fitted if it is finite, varies, and has a pair of valid samples.
    is_varying = evidence.flags() & ~Status.GAPS.value == 0
    is_fitted = is_varying & (curve.pairs[:, 0] > 0)
    fit = _fit_selected(fitter, curve, sums.variance, is_fitted)

    # Most gaps have been *bridged*, that is, filled with zeros in a stand-in series. In
    # the other series, the bins that hold a gap are left out of the curve, and tau_int
    # is corrected for that.
    has_open_gaps = is_fitted & evidence.has(Status.GAPS)
    gaps_hide_levels = has_open_gaps & gaps.hide_levels(
        series.n_valid, curve, fit["tau_int"]
    )
    thinning = gaps.thinning(curve, sums.n_replicas, fit["tau_int"])
    fit = with_tau_times(fit, np.where(has_open_gaps, thinning, 1.0), ("tau_int",))

    # Measure the correlation between the replicas, and test the longest bins for slow
    # modes that the fit may have missed.
    bins = series.coarse_bins().only(is_fitted & ~has_open_gaps)
    shared, shared_without_trend = replica_tests.shared_noise(bins, fit["tau_int"])
    doubt = slow_modes.doubt(curve, fit, shared, n_tests)
    is_falling = is_fitted & doubt.is_falling
    fit["tau_int_lower"] = np.minimum(fit["tau_int_lower"], doubt.tau_int_floor)
    fit["tau_int"] = np.minimum(fit["tau_int"], doubt.tau_int_ceiling)
    long_memory_factor = np.where(
        has_open_gaps | is_falling, 1.0, long_memory.error_factor(curve, fit["tau_int"])
    )
    is_unresolved = (
        gaps_hide_levels | (is_fitted & doubt.is_unresolved) | (is_varying & ~is_fitted)
    )

    # Compare the replicas. That may raise tau_int, so the fitted value is kept too.
    fit["tau_int_fitted"] = fit["tau_int"]
    freezes_early, has_constant_replica = stationarity.stuck(states, curve)
    replicas_disagree, tau_int_within = np.zeros(len(states), bool), fit["tau_int"]
    if states.shape[1] > 1:
        fit, has_unequal_averages, tau_int_within = _compare_replicas(
            fitter, sums, fit, is_fitted, n_tests
        )
        has_unequal_variances = replica_tests.unequal_variances(
            states, series.n_valid, curve, tau_int_within, n_tests
        )
        has_dependent_replicas = replica_tests.duplicated(
            states
        ) | replica_tests.follow_each_other(
            states, sums, fit["tau_int"], shared, n_tests
        )
        replicas_disagree = is_fitted & (
            has_unequal_averages
            | has_constant_replica
            | has_unequal_variances
            | has_dependent_replicas
        )

    # Test for drift, and collect the checks. The `std_error` here is not yet widened,
    # and only serves the tests as a scale for biases.
    tau_int = fit["tau_int"]
    is_unsettled = freezes_early | stationarity.has_odd_end_or_trend(
        states,
        sums.variance,
        tau_int,
        doubt.is_overdispersed,
        shared_without_trend,
        n_tests,
    )
    std_error = np.sqrt(sums.variance / n_samples) * np.sqrt(tau_int * shared)
    residual_bias = states[:, :, 0, st.RESIDUAL].max(1)
    is_in_range = (_VARIANCE_RANGE[0] <= sums.variance) & (
        sums.variance <= _VARIANCE_RANGE[1]
    )
    fit["n_carriers"] = _n_carriers(curve, tau_int_within)
    checks = {
        "length": length_check(
            n_samples, np.maximum(fit["n_required"], MIN_VALID), n_tests
        ),
        "slow_modes": Check(
            # An error bar that comes from the scatter of the replicas already includes
            # the slow modes, and is not widened for them again.
            np.where(
                replicas_disagree, 1.0, np.fmax(doubt.widening, long_memory_factor)
            ),
            Status.TOO_SHORT.value * is_unresolved,
            2 * n_samples * is_unresolved,
        ),
        "falling_curve": Check.flagging(Status.UPPER_LIMIT, is_falling),
        "replicas": Check(
            1.0,
            Status.REPLICAS_DISAGREE.value * replicas_disagree,
            n_samples * replicas_disagree,
        ),
        "ends": Check.flagging(Status.DRIFT, is_fitted & is_unsettled),
        "transient": transient.check(bins, std_error, residual_bias, n_tests),
        "tails": Check.flagging(
            Status.HEAVY_TAILS,
            is_fitted & (lenience(n_tests) * fit["n_carriers"] < _MIN_CARRIERS),
        ),
        "unwritten": gaps.unwritten(
            states, series.n_valid.sum(1), series.average, std_error, n_tests
        ),
        "wrapping": Check.flagging(
            Status.WRAPS,
            turn_ends.wraps(st.turn_ends(states[:, :, 0]), n_samples / tau_int),
        ),
        "scale": Check.flagging(Status.ROUNDING, is_fitted & ~is_in_range),
    }
    return Evidence(
        fit | evidence.columns, {**evidence.checks, **checks}, shared, n_tests
    )


def _compare_replicas(
    fitter: Fitter, sums: Tally, fit: Columns, is_fitted: Booleans, n_tests: int
) -> tuple[Columns, Booleans, Floats]:
    """Test whether the replicas' averages scatter more than their tau_int allows.

    Return the updated fit, whether they scatter too much, and the tau_int within the
    replicas. If they do, a mode is at work that is too slow for any single chain to
    measure. The scatter of the averages still gives the error, with each replica as one
    sample. So `tau_int` and its interval are interpolated, in logarithms, towards the
    values that the scatter implies.
    """
    has_replicas = is_fitted & (sums.n_replicas > 1)
    curve = sums.curve._replace(scatter_dof=np.zeros_like(sums.curve.scatter_dof))
    fit_within = _fit_selected(
        fitter, curve, sums.within_variance, has_replicas & (sums.within_variance > 0)
    )
    # The binning curve of a short anticorrelated chain is still above tau_int at the
    # length of the chain, so its average scatters more than tau_int says.
    top_level = np.maximum(np.frexp(curve.length)[1] - 1, 0)
    tau = np.fmax(
        fit_within["tau_int"],
        fit_within["tau_fit"][np.arange(len(top_level)), top_level],
    )
    excess_scatter = replica_tests.excess_scatter(
        sums.between_variance,
        tau * sums.within_variance,
        fit_within["tau_int_error"] / tau,
        sums.n_replicas,
        n_tests,
    )
    excess_scatter = np.where(sums.within_variance == 0, np.inf, excess_scatter)
    has_unequal_averages = has_replicas & (excess_scatter > 1)
    scatter_weight = np.where(
        has_unequal_averages, replica_tests.takeover(excess_scatter), 0.0
    )
    dof = sums.n_replicas - 1
    lower, upper = (dof / special.chdtri(dof, chance) for chance in (0.025, 0.975))
    scatter_interval: dict[str, Floats | int] = {
        "": 1,
        "_error": np.sqrt(2 / dof),
        "_lower": lower,
        "_upper": upper,
    }
    tau_factor = (
        sums.between_variance / sums.variance / fit["tau_int"]
    ) ** scatter_weight
    tau_int, updated_columns = tau_factor * fit["tau_int"], {}
    for suffix, ratio in scatter_interval.items():
        scaled_column = tau_factor * fit[f"tau_int{suffix}"]
        updated_columns[f"tau_int{suffix}"] = (
            scaled_column * (ratio * tau_int / scaled_column) ** scatter_weight
        )
    return (
        fit | updated_columns,
        has_unequal_averages,
        np.where(has_replicas, fit_within["tau_int"], tau_int),
    )


def _fit_selected(
    fitter: Fitter, curve: Curve, variance: Floats, is_selected: Booleans
) -> Columns:
    """Fit the chosen series, and leave NaN or False for the others."""
    columns = {}
    for name, values in fitter(scaled(curve, variance, is_selected))._asdict().items():
        blank = False if values.dtype == bool else np.nan
        columns[name] = np.full((len(is_selected), *values.shape[1:]), blank)
        columns[name][is_selected] = values
    return columns


def _n_carriers(curve: Curve, tau_int: Floats) -> Floats:
    """Return the least number of carriers (see `_MIN_CARRIERS`) at any level.

    Bin sizes up to tau_int are judged, because a rare event can last that long.
    """
    is_judged = 2.0 ** np.arange(curve.pairs.shape[1]) <= np.fmax(tau_int, 1)[:, None]
    is_judged &= curve.kurtosis > _BASELINE_KURTOSIS
    carriers = curve.pairs / (curve.kurtosis - _BASELINE_KURTOSIS)
    return np.asarray(np.min(carriers, 1, where=is_judged, initial=np.inf))


def widened_for_skewness(evidence: Evidence) -> Evidence:
    """Widen the error of a function of averages for rare events that the run missed.

    This replaces the check named "tails"; see `_AMPLE_CARRIERS`. Where carriers are
    few, it also clears the check named "ends", because an outlier in the first or last
    bin is then likely to be a rare event, and not a transient.
    """
    n_carriers, ends = evidence.columns["n_carriers"], evidence.checks["ends"]
    return evidence.with_checks(
        tails=Check(
            np.fmax(_AMPLE_CARRIERS / n_carriers, 1.0),
            Status.HEAVY_TAILS.value * (n_carriers < _MIN_CARRIERS_OF_FUNCTION),
        ),
        ends=Check(flags=ends.flags * (n_carriers >= _MIN_CARRIERS)),
    )
