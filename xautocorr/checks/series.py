"""Reduce every kind of average to a series whose plain average has the same error.

That series is called the *stand-in*. The functions here examine it, and convert its
evidence to that of the samples.

For weighted samples, the stand-in is the linearised series w (x − average)/⟨w⟩. For
angles it is w sin(x − average)/⟨w cos(x − average)⟩; see `log_binning/linearised.py`.
The mean that divides each is its *denominator*. A missing sample is a zero in such a
series, which is said to *bridge* the gap. For a function of averages, and for weights
that are complex phases, the stand-in is what each bin of samples adds to the result.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from xautocorr.checks.evidence import (
    CLEAR_OF_ZERO,
    Check,
    Evidence,
    decide,
    samples_needed,
    with_tau_times,
)
from xautocorr.checks.examination import Series, data_flags
from xautocorr.compiling.compiled import Booleans, Floats, Integers
from xautocorr.log_binning import bin_sums, coarse_bins, linearised
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.chain_sums import ChainSums
from xautocorr.log_binning.combining import combination
from xautocorr.log_binning.samples import states_of
from xautocorr.status import OF_THE_SAMPLES, Status

# Weighted samples get `HEAVY_TAILS` if Kish's effective sample size (Σw)²/Σw² is below
# this, and below a quarter of their number. The average then lies so close to the
# heaviest samples that their deviations no longer show in its error.
_MIN_KISH_ESS = 50
# A ratio inherits these flags from its denominator.
_DENOMINATOR_FLAGS = Status.DRIFT | Status.REPLICAS_DISAGREE
# `_DENOMINATOR_FLAGS` are inherited only if the denominator's relative error exceeds
# this. A more precise denominator cannot move the ratio much, and average signs that
# are nearly always +1 would be mistaken for a stuck chain.
_MIN_DENOMINATOR_ERROR = 0.02

Examiner: TypeAlias = Callable[[Series], Evidence]


class _Linearised(NamedTuple):
    """The stand-in for weighted samples or angles, and the moments of the samples."""

    series: Series
    coarse_weights: Floats
    """The number of samples that each coarse bin counts for, as (series, replica,
    slot). `log_binning/layout.py` explains the coarse bins and their slots."""
    denominator_states: Floats
    """The states of the series w, or w cos(x − average) for angles. Its average is the
    denominator, which must differ clearly from zero."""
    has_negative_weight: Booleans
    """Whether each series has a negative weight."""
    average: NDArray[Any]
    variance: Floats
    flags: Integers


def of_plain(sums: ChainSums, examiner: Examiner, skipna: bool) -> Evidence:
    """Examine plain chains (series, replica, ...), with their gaps bridged."""
    samples = series = Series.of(sums.levels)
    is_bridged = sums.is_bridged().any(1) & ~sums.lacks_bridge().any(1)
    if is_bridged.any():
        stand_in = _linearise(sums.select(is_bridged).as_linearised(), None, True)
        states, weights = sums.levels.copy(), st.coarse_counts(sums.levels[:, :, 0])
        states[is_bridged], weights[is_bridged] = (
            stand_in.series.states,
            stand_in.coarse_weights,
        )
        series = Series.of(states, samples.n_valid, weights, samples.average)
    moments = samples.tally
    return (
        examiner(series)
        .of_samples(moments.average, moments.variance, moments.curve.n_samples)
        .with_checks(data=Check(flags=data_flags(sums.levels, moments, skipna)))
    )


def of_weighted(
    packed: Floats,
    examiner: Examiner,
    skipna: bool,
    period: float | None,
    denominator_examiner: Examiner | None,
) -> Evidence:
    """Examine weighted chains or angles, from sums (series, replica, part, field)."""
    stand_in = _linearise(packed, period, skipna)
    evidence, flags = examiner(stand_in.series), stand_in.flags
    may_vanish = stand_in.has_negative_weight | (period is not None)
    if denominator_examiner and may_vanish.any():
        denominator = denominator_examiner(
            Series.of(stand_in.denominator_states[may_vanish])
        )
        flag_near_zero = Status.TOO_SHORT if period is None else Status.NONLINEAR
        flags[may_vanish] |= _denominator_flags(denominator, flag_near_zero)
    # With negative weights the samples have no variance, so the variance of the
    # linearised series is reported.
    variance = np.where(
        stand_in.has_negative_weight, evidence.columns["variance"], stand_in.variance
    )
    n_samples = stand_in.series.n_valid.sum(1)
    evidence = evidence.of_samples(stand_in.average, variance, n_samples)
    return evidence.with_checks(weights=Check(flags=flags))


def of_phases(
    phases: Evidence, bins: NDArray[Any], start: int, examiner: Examiner
) -> Evidence:
    """Examine averages whose weights are complex phases.

    `phases` is the evidence for the average phase, which is the denominator. `bins`
    holds the fine bins of `log_binning/bin_sums.py`, which begin at the step `start`.
    """
    _, average, excess, scrambled = bin_sums.pooled(bins, start)
    n_samples = phases.columns["n_samples"]
    evidence = of_bins(excess, scrambled, n_samples, examiner)
    flags = phases.flags() & OF_THE_SAMPLES.value
    flags |= Status.NON_FINITE.value * ((n_samples > 0) & ~np.isfinite(average))
    evidence.columns.update(average=average, n_discarded=phases.columns["n_discarded"])
    has_average = flags & ~Status.GAPS.value == 0
    return evidence.with_checks(
        unwritten=phases.checks.get("unwritten", Check()),
        wrapping=phases.checks.get("wrapping", Check()),
        data=Check(flags=flags | has_average * evidence.checks["data"].flags),
        weights=Check(flags=_denominator_flags(phases, Status.TOO_SHORT)),
    )


def _denominator_flags(denominator: Evidence, flag_near_zero: Status) -> Integers:
    """Return the flags that a ratio gets from its denominator.

    The denominator is the average sign, or for angles the length of the mean unit
    vector. `flag_near_zero` is set where it is within `CLEAR_OF_ZERO` standard errors
    of zero.
    """
    result = decide(denominator)
    is_near_zero = abs(result["average"]) <= CLEAR_OF_ZERO * result["std_error"]
    is_imprecise = result["std_error"] > _MIN_DENOMINATOR_ERROR * abs(result["average"])
    inherited_flags = is_imprecise * result["status"]
    return np.asarray(
        flag_near_zero.value * is_near_zero | inherited_flags & _DENOMINATOR_FLAGS.value
    )


def of_bins(
    excess: NDArray[Any],
    scrambled: NDArray[Any],
    n_samples: NDArray[Any],
    examiner: Examiner,
) -> Evidence:
    """Examine values that are known through the contributions of their bins.

    `excess` has the shape (series, replica, bin), and holds what each bin adds to the
    deviation of the value. `scrambled` is the same with a random sign on each sample.
    The signs remove the autocorrelation, so its squares give the error that independent
    samples would have. The `average` is left at zero.
    """
    unit = np.abs(excess).max((1, 2), keepdims=True, initial=0.0)
    unit[unit == 0] = 1.0
    series = bins_as_samples(excess / unit)
    n_bins = series.tally.curve.n_samples
    evidence = examiner(series)
    bin_columns = evidence.columns
    # The value is the sum of the bins, which is their average times `n_bins`. So the
    # variance of the bins is multiplied by the square of `n_bins`.
    naive_squared_error = (
        (np.abs(scrambled / unit) ** 2).sum((1, 2)) * n_bins / (n_bins - 1)
    )
    columns = bin_columns | {"variance": bin_columns["variance"] * n_bins**2}

    # Neighbouring bins are slightly correlated even if they are much longer than the
    # timescale. Let τ be the variance of a bin of M samples over that for independent
    # samples. A single decay then gives the series of bins a tau_int of 1 + (τ −
    # 1/τ)/2M, and several decays give more. The fit cannot detect so small an excess,
    # so tau_int is raised to this bound, but not beyond the fit's interval.
    tau_within_bin, tau_int = (
        n_bins * bin_columns["variance"] / naive_squared_error,
        bin_columns["tau_int"],
    )
    min_tau_int = 1 + (tau_within_bin - 1 / tau_within_bin) * n_bins / (2 * n_samples)
    tau_correction = np.minimum(
        min_tau_int / np.fmax(tau_int, 1), bin_columns["tau_int_upper"] / tau_int
    )
    columns = with_tau_times(columns, np.fmax(tau_correction, 1))

    # Bins that are empty or have no weight enter the series as zeros. They do not count
    # towards the number of bins that the fit needs.
    n_bins_needed = samples_needed(tau_int)
    shortfall = n_bins_needed / np.count_nonzero(excess, axis=(1, 2))
    bin_count_check = Check(
        1.0, Status.TOO_SHORT.value * (shortfall > 1), shortfall * n_bins
    )
    # The number of bins hardly depends on the length of the run, as a shorter run has
    # shorter bins. So a check that passes cannot say how many samples would suffice,
    # and only checks that fail keep their `n_required`.
    checks = {
        name: check._replace(n_required=np.where(check.flags, check.n_required, 0.0))
        for name, check in {**evidence.checks, "filled_bins": bin_count_check}.items()
    }
    evidence = evidence._replace(columns=columns, checks=checks)
    evidence = evidence.of_samples(
        np.zeros(len(excess)), naive_squared_error * n_samples, n_samples
    )
    return evidence._replace(unit=unit[:, 0, 0])


def bins_as_samples(excess: NDArray[Any]) -> Series:
    """Treat bins (series, replica, bin) as samples. Zeros at the ends are padding."""
    is_filled = excess != 0
    is_inside = np.logical_or.accumulate(is_filled, -1)
    is_inside &= np.logical_or.accumulate(is_filled[..., ::-1], -1)[..., ::-1]
    is_inside |= ~is_filled.any((-2, -1), keepdims=True)
    series = Series.of(states_of(np.where(is_inside, excess, np.nan), 0))
    return series._replace(
        coarse_bins=functools.partial(coarse_bins.from_fine_bins, excess)
    )


def _linearise(packed: Floats, period: float | None, skipna: bool) -> _Linearised:
    """Build the stand-in from packed sums (series, replica, part, field).

    `linearised.Sums` describes the fields of the sums.
    """
    sums = linearised.unpack(packed.swapaxes(0, 1))
    sums = linearised.centred(sums, period is not None)
    header = sums.five[..., 0, :]
    span = header[..., st.END] - header[..., st.FIRST]
    n_valid, weight, denominator_sum = (
        x.sum(0) for x in (sums.n_valid, sums.weight, sums.first[..., 1])
    )
    radian = 1.0 if period is None else period / (2 * np.pi)
    scale = np.where(
        n_valid > 0, radian * sums.size * span.sum(0) / denominator_sum, 0.0
    )
    components = [combination(sums.five, scale, 0 * scale), sums.five[..., 1, :].copy()]
    # Zeros in the gaps would hide a chain that is stuck. So the constant stretch at the
    # end of each chain is taken from the original samples.
    constant_length = np.where(sums.n_steady == sums.n_valid, span, sums.n_steady)
    for states in components:
        states[..., st.STEADY] = header[..., st.END] - constant_length
    states, denominator_states = (x.swapaxes(0, 1) for x in components)

    # A coarse bin is weighted by its share of the denominator. Negative weights or
    # widely spread angles can make a share negative, and then the bins of that series
    # are weighted by their lengths instead.
    weights = (
        st.coarse_sums(denominator_states[:, :, 0])
        * (span.sum(0) / denominator_sum)[:, :1, None]
    )
    has_usable_weights = (weights > -1e-6).all((1, 2), keepdims=True)
    weights = np.where(
        has_usable_weights, weights.round(6), st.coarse_counts(states[:, :, 0])
    )

    average = np.where(n_valid > 0, sums.centre[0], np.nan)
    if period is not None:
        # Shift the mean angle by whole turns, towards the middle of the samples' range.
        middle = (sums.lowest.min(0) + sums.highest.max(0)) / 2
        average += 2 * np.pi * np.round((middle - average) / (2 * np.pi))
    squares = sums.second[..., 0, 0].sum(0) * weight * (radian / denominator_sum) ** 2
    kish_ess = weight**2 / sums.weight_2.sum(0)
    flags = (
        Status.GAPS.value * (sums.holes[..., 1].sum(0) > 0)
        | Status.NON_FINITE.value * ((not skipna) & (sums.holes.sum((0, -1)) > 0))
        | Status.HEAVY_TAILS.value * (kish_ess < np.minimum(_MIN_KISH_ESS, n_valid / 4))
    )
    average = st.from_parts(radian * average)
    return _Linearised(
        series=Series.of(states, sums.n_valid[..., 0].T, weights, average),
        coarse_weights=weights,
        denominator_states=denominator_states,
        has_negative_weight=np.asarray(sums.has_negative_weight[..., 0].any(0)),
        average=average,
        variance=(squares * n_valid / (n_valid - 1)).sum(-1),
        flags=flags[:, 0],
    )
