"""Reduce every kind of average to a series whose plain average has the same error.

For weighted samples, angles and samples with gaps, this stand-in is the linearised
series of `log_binning/linearised.py`. For a function of averages, and for samples with
complex phases, it is a series of bins. The functions here examine the stand-in, and
convert its evidence to that of the samples.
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

# The weights must spread over this many samples, by Kish's count (Σw)²/Σw². With fewer,
# the average lies so close to the heaviest samples that those no longer show in its
# error.
_MIN_KISH_ESS = 50
# A ratio inherits these flags from its denominator.
_OF_A_DENOMINATOR = Status.DRIFT | Status.REPLICAS_DISAGREE
# It inherits them only if the relative error of the denominator exceeds this. Below it
# such faults cannot move the ratio, and rare negative signs would pass for a stuck
# chain.
_UNSTEADY_DENOMINATOR = 0.02

Examiner: TypeAlias = Callable[[Series], Evidence]


class _Linearised(NamedTuple):
    """The stand-in for weighted samples or angles, and the moments of the samples."""

    series: Series
    coarse_weights: Floats
    """The weight of each coarse bin in samples, of shape (series, replica, slot)."""
    along: Floats
    """The states of the denominator w·along, whose average must be clear of zero."""
    signed: Booleans
    """Whether each series has a negative weight."""
    average: NDArray[Any]
    variance: Floats
    flags: Integers


def of_plain(sums: ChainSums, examiner: Examiner, skipna: bool) -> Evidence:
    """Examine plain chains (series, replica, ...), with their gaps bridged."""
    samples = series = Series.of(sums.levels)
    bridged = sums.is_bridged().any(1) & ~sums.lacks_bridge().any(1)
    if bridged.any():
        filled = _linearise(sums.select(bridged).as_linearised(), None, True)
        states, weights = sums.levels.copy(), st.coarse_counts(sums.levels[:, :, 0])
        states[bridged], weights[bridged] = filled.series.states, filled.coarse_weights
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
    may_vanish = stand_in.signed | (period is not None)
    if denominator_examiner and may_vanish.any():
        denominator = denominator_examiner(Series.of(stand_in.along[may_vanish]))
        if_unclear = Status.TOO_SHORT if period is None else Status.NONLINEAR
        flags[may_vanish] |= _denominator_flags(denominator, if_unclear)
    # With negative weights the samples have no variance, so the variance of the
    # linearised series is reported.
    variance = np.where(
        stand_in.signed, evidence.columns["variance"], stand_in.variance
    )
    n_samples = stand_in.series.n_valid.sum(1)
    evidence = evidence.of_samples(stand_in.average, variance, n_samples)
    return evidence.with_checks(weights=Check(flags=flags))


def of_phases(
    phases: Evidence, bins: NDArray[Any], start: int, examiner: Examiner
) -> Evidence:
    """Examine averages with complex phases, from the phases' evidence and fine bins."""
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


def _denominator_flags(denominator: Evidence, if_unclear: Status) -> Integers:
    """Return the flags that a ratio gets from its denominator.

    The denominator is the average sign, or the length of a mean direction. The flag
    `if_unclear` is set where it is not clear of zero.
    """
    result = decide(denominator)
    unclear = abs(result["average"]) <= CLEAR_OF_ZERO * result["std_error"]
    matters = result["std_error"] > _UNSTEADY_DENOMINATOR * abs(result["average"])
    inherited = matters * result["status"]
    return np.asarray(if_unclear.value * unclear | inherited & _OF_A_DENOMINATOR.value)


def of_bins(
    excess: NDArray[Any],
    scrambled: NDArray[Any],
    n_samples: NDArray[Any],
    examiner: Examiner,
) -> Evidence:
    """Examine values that are known through the contributions of their bins.

    `excess` has the shape (series, replica, bin), and holds what each bin adds to the
    value. `scrambled` is what it would add if each step had a random sign, which gives
    the variance of single samples. The `average` is left at zero.
    """
    unit = np.abs(excess).max((1, 2), keepdims=True, initial=0.0)
    unit[unit == 0] = 1.0
    series = bins_as_samples(excess / unit)
    n_bins = series.tally.curve.n_samples
    evidence = examiner(series)
    bin_columns = evidence.columns
    # The average of the bins times their number is the value.
    naive_squared_error = (
        (np.abs(scrambled / unit) ** 2).sum((1, 2)) * n_bins / (n_bins - 1)
    )
    columns = bin_columns | {"variance": bin_columns["variance"] * n_bins**2}

    # Let the samples in a bin of size M have the naive tau_int τ. A single decay then
    # gives the series of bins a tau_int of 1 + (τ − 1/τ)/2M, and several decays give
    # more. That correlation is too weak to fit, so it is added here, as far as the
    # fit's interval allows.
    tau_within_bin, tau_int = (
        n_bins * bin_columns["variance"] / naive_squared_error,
        bin_columns["tau_int"],
    )
    least_tau_int = 1 + (tau_within_bin - 1 / tau_within_bin) * n_bins / (2 * n_samples)
    missed_factor = np.minimum(
        least_tau_int / np.fmax(tau_int, 1), bin_columns["tau_int_upper"] / tau_int
    )
    columns = with_tau_times(columns, np.fmax(missed_factor, 1))

    # Bins that are empty or have no weight bridge gaps, but do not count as samples.
    n_bins_needed = samples_needed(tau_int)
    shortfall = n_bins_needed / np.count_nonzero(excess, axis=(1, 2))
    too_few = Check(1.0, Status.TOO_SHORT.value * (shortfall > 1), shortfall * n_bins)
    # A shorter run would have shorter bins, so a number of bins that suffices says
    # nothing about the samples needed. Only a check that fails asks for any.
    checks = {
        name: check._replace(n_required=np.where(check.flags, check.n_required, 0.0))
        for name, check in {**evidence.checks, "filled_bins": too_few}.items()
    }
    evidence = evidence._replace(columns=columns, checks=checks)
    evidence = evidence.of_samples(
        np.zeros(len(excess)), naive_squared_error * n_samples, n_samples
    )
    return evidence._replace(unit=unit[:, 0, 0])


def bins_as_samples(excess: NDArray[Any]) -> Series:
    """Treat bins (series, replica, bin) as samples. Zeros at the ends are padding."""
    filled = excess != 0
    inside = np.logical_or.accumulate(filled, -1)
    inside &= np.logical_or.accumulate(filled[..., ::-1], -1)[..., ::-1]
    inside |= ~filled.any((-2, -1), keepdims=True)
    series = Series.of(states_of(np.where(inside, excess, np.nan), 0))
    return series._replace(
        coarse_bins=functools.partial(coarse_bins.from_fine_bins, excess)
    )


def _linearise(packed: Floats, period: float | None, skipna: bool) -> _Linearised:
    """Centre packed sums (series, replica, part, field) on each series' average."""
    sums = linearised.unpack(packed.swapaxes(0, 1))
    sums = linearised.centred(sums, period is not None)
    header = sums.five[..., 0, :]
    span = header[..., st.END] - header[..., st.FIRST]
    n_valid, weight, along = (
        x.sum(0) for x in (sums.n_valid, sums.weight, sums.first[..., 1])
    )
    radian = 1.0 if period is None else period / (2 * np.pi)
    scale = np.where(n_valid > 0, radian * sums.size * span.sum(0) / along, 0.0)
    components = [combination(sums.five, scale, 0 * scale), sums.five[..., 1, :].copy()]
    run = np.where(sums.n_steady == sums.n_valid, span, sums.n_steady)
    for states in components:
        states[..., st.STEADY] = header[..., st.END] - run
    states, of_along = (x.swapaxes(0, 1) for x in components)

    # Coarse bins count by their weight, unless signs or wide angles make one negative.
    weights = st.coarse_sums(of_along[:, :, 0]) * (span.sum(0) / along)[:, :1, None]
    is_weight = (weights > -1e-6).all((1, 2), keepdims=True)
    weights = np.where(is_weight, weights.round(6), st.coarse_counts(states[:, :, 0]))

    average = np.where(n_valid > 0, sums.centre[0], np.nan)
    if period is not None:  # Of the equivalent angles, take one among the samples.
        middle = (sums.lowest.min(0) + sums.highest.max(0)) / 2
        average += 2 * np.pi * np.round((middle - average) / (2 * np.pi))
    squares = sums.second[..., 0, 0].sum(0) * weight * (radian / along) ** 2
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
        along=of_along,
        signed=np.asarray(sums.has_negative_weight[..., 0].any(0)),
        average=average,
        variance=(squares * n_valid / (n_valid - 1)).sum(-1),
        flags=flags[:, 0],
    )
