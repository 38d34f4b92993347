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
3. List it under a new name in the dictionary `checks` at the end of `examine`. Series
   that are not `fitted` have NaN in the fit, and the test should pass them.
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
# tests need.
_VARIANCES = (1e-140, 1e140)
# If only k pairs of bins differ, the kurtosis of the differences is the number of pairs
# over k. So the kurtosis gives k, the number of *carriers* of the variance. With fewer
# carriers than this, a run that missed the rarest events has too small an average and
# too small an error bar at once.
_MIN_CARRIERS = 25.0
# In a function of several averages, long tails mostly come from a power of samples that
# are well behaved, as in a Binder ratio. The runs that miss the truth are then those
# that saw no rare event, and no flag can single them out. So the squared error is
# multiplied by the first of these numbers over the number of carriers, and the flag is
# set only for fewer carriers than the second.
_AMPLE_CARRIERS, _FEWEST_CARRIERS = 50.0, 1.5
# This much kurtosis is subtracted before carriers are counted. It is the kurtosis for
# the square of a Gaussian chain, whose tails are exponential and harmless.
_HARMLESS = 9.0

Fitter = Callable[[Curve], Fit]


class Series(NamedTuple):
    """A batch of series to be examined, each by the error of its plain average.

    A series is either the samples themselves, or a stand-in whose plain average has the
    same error as the wanted result. `checks/series.py` builds the stand-ins.
    """

    states: Floats
    """The binning states, of shape (series, replica, part, field)."""
    tally: Tally
    """The moments and the binning curve of each series, pooled over its replicas."""
    n_valid: Floats
    """The samples of each (series, replica), without the zeros that bridge gaps."""
    coarse_bins: Callable[[], CoarseBins]
    """A function that puts the coarse bins in the order of time, when needed."""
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
    """Return the moments of the series and the check named "data", without a fit."""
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
    """Fit the series and run all tests, and return the evidence for `decide`.

    `n_tests` is the number of series that are judged together. The larger it is, the
    more lenient the tests are.

    Three steps adjust the fitted `tau_int` itself: for gaps that are not bridged, for
    an oscillation that is still cancelling, and for replicas whose averages disagree.
    Correlated replicas enter the error bar through `Evidence.shared`, and every other
    doubt through a `Check`.
    """
    evidence, states, sums = describe(series), series.states, series.tally
    curve, n_samples = sums.curve, sums.curve.n_samples
    # A series is fitted if it is finite, varies, and has a pair of valid samples.
    varies = evidence.flags() & ~Status.GAPS.value == 0
    fitted = varies & (curve.pairs[:, 0] > 0)
    fit = _fit_some(fitter, curve, sums.variance, fitted)

    # Most gaps are bridged before they get here. For the others, the bins that hold a
    # gap are left out of the curve, and tau_int is corrected for that.
    gapped = fitted & evidence.has(Status.GAPS)
    gaps_hide_levels = gapped & gaps.hide_levels(series.n_valid, curve, fit["tau_int"])
    thinning = gaps.thinning(curve, sums.n_replicas, fit["tau_int"])
    fit = with_tau_times(fit, np.where(gapped, thinning, 1.0), ("tau_int",))

    # Measure how far the replicas are correlated, and what slow modes the longest bins
    # leave open.
    bins = series.coarse_bins().only(fitted & ~gapped)
    shared, shared_without_trend = replica_tests.shared_noise(bins, fit["tau_int"])
    doubt = slow_modes.doubt(curve, fit, shared, n_tests)
    falling = fitted & doubt.falling
    fit["tau_int_lower"] = np.minimum(fit["tau_int_lower"], doubt.tau_int_floor)
    fit["tau_int"] = np.minimum(fit["tau_int"], doubt.tau_int_ceiling)
    long_memory_factor = np.where(
        gapped | falling, 1.0, long_memory.error_factor(curve, fit["tau_int"])
    )
    unresolved = gaps_hide_levels | (fitted & doubt.unresolved) | (varies & ~fitted)

    # Compare the replicas. That may raise tau_int, so the fitted value is kept too.
    fit["tau_int_fitted"] = fit["tau_int"]
    stops, frozen = stationarity.stuck(states, curve)
    disagree, tau_int_within = np.zeros(len(states), bool), fit["tau_int"]
    if states.shape[1] > 1:
        fit, averages_differ, tau_int_within = _compare_replicas(
            fitter, sums, fit, fitted, n_tests
        )
        variances_differ = replica_tests.unequal_variances(
            states, series.n_valid, curve, tau_int_within, n_tests
        )
        dependent = replica_tests.duplicated(states) | replica_tests.follow_each_other(
            states, sums, fit["tau_int"], shared, n_tests
        )
        disagree = fitted & (averages_differ | frozen | variances_differ | dependent)

    # Test for drift, and collect the checks. The `std_error` here is not yet widened,
    # and only serves the tests as a scale for biases.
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
    fit["n_carriers"] = _n_carriers(curve, tau_int_within)
    checks = {
        "length": length_check(
            n_samples, np.maximum(fit["n_required"], MIN_VALID), n_tests
        ),
        "slow_modes": Check(
            # An error bar that comes from the scatter of the replicas already includes
            # the slow modes, and is not widened for them again.
            np.where(disagree, 1.0, np.fmax(doubt.widening, long_memory_factor)),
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
    """Test whether the replicas' averages scatter more than their tau_int allows.

    Return the updated fit, whether they do, and the tau_int within the replicas. No
    chain shows how slow the mode is that keeps replicas apart. Their scatter still
    measures the error, with each replica as one sample, so `tau_int` and its interval
    are moved towards what the scatter gives.
    """
    has_replicas = fitted & (sums.n_replicas > 1)
    curve = sums.curve._replace(scatter_dof=np.zeros_like(sums.curve.scatter_dof))
    fit_within = _fit_some(fitter, curve, sums.within, has_replicas & (sums.within > 0))
    # The binning curve of a short anticorrelated chain is still above tau_int at the
    # length of the chain, so its average scatters more than tau_int says.
    top_level = np.maximum(np.frexp(curve.length)[1] - 1, 0)
    tau = np.fmax(
        fit_within["tau_int"],
        fit_within["tau_fit"][np.arange(len(top_level)), top_level],
    )
    excess = replica_tests.excess_scatter(
        sums.between,
        tau * sums.within,
        fit_within["tau_int_error"] / tau,
        sums.n_replicas,
        n_tests,
    )
    excess = np.where(sums.within == 0, np.inf, excess)
    averages_differ = has_replicas & (excess > 1)
    share = np.where(averages_differ, replica_tests.takeover(excess), 0.0)
    dof = sums.n_replicas - 1
    lower, upper = (dof / special.chdtri(dof, chance) for chance in (0.025, 0.975))
    scatter_interval: dict[str, Floats | int] = {
        "": 1,
        "_error": np.sqrt(2 / dof),
        "_lower": lower,
        "_upper": upper,
    }
    growth = (sums.between / sums.variance / fit["tau_int"]) ** share
    tau_int, moved = growth * fit["tau_int"], {}
    for suffix, ratio in scatter_interval.items():
        grown = growth * fit[f"tau_int{suffix}"]
        moved[f"tau_int{suffix}"] = grown * (ratio * tau_int / grown) ** share
    return (
        fit | moved,
        averages_differ,
        np.where(has_replicas, fit_within["tau_int"], tau_int),
    )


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
    """Return the fewest pairs of bins that carry the variance of any level.

    Only bin sizes up to tau_int are judged, because a rare event can last that long.
    """
    judged = 2.0 ** np.arange(curve.pairs.shape[1]) <= np.fmax(tau_int, 1)[:, None]
    judged &= curve.kurtosis > _HARMLESS
    carriers = curve.pairs / (curve.kurtosis - _HARMLESS)
    return np.asarray(np.min(carriers, 1, where=judged, initial=np.inf))


def widened_for_skewness(evidence: Evidence) -> Evidence:
    """Widen the error of a function of averages for rare events that the run missed.

    This replaces the check of the tails. It also drops the check of the ends where
    carriers are few, because a rare event at an end of the run is no sign of a
    transient.
    """
    n_carriers, ends = evidence.columns["n_carriers"], evidence.checks["ends"]
    return evidence.with_checks(
        tails=Check(
            np.fmax(_AMPLE_CARRIERS / n_carriers, 1.0),
            Status.HEAVY_TAILS.value * (n_carriers < _FEWEST_CARRIERS),
        ),
        ends=Check(flags=ends.flags * (n_carriers >= _MIN_CARRIERS)),
    )
