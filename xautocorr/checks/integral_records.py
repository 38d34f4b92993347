"""Compute the Green-Kubo integral of each series, with its interval and its status.

The integral is Δt/2 times `total`, the sum of the autocovariance over all positive and
negative lags. That sum equals variance × tau_int, the plateau of the binning curve.
"""

import functools

import numpy as np

from xautocorr import variables
from xautocorr.checks.evidence import Check, Columns, Evidence, decide, ramp
from xautocorr.checks.examination import Series, data_flags, examine
from xautocorr.checks.records import Records, Request, as_records
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.log_binning import layout as st
from xautocorr.spectra.constants import TUNED
from xautocorr.spectra.curves import estimators
from xautocorr.spectra.curves.curve import Curve
from xautocorr.spectra.curves.pooling import about_mean
from xautocorr.spectra.fit import likelihood
from xautocorr.status import Status

# The average may miss a known mean by this many standard errors. The error is itself
# estimated, so about one healthy series in a thousand exceeds the limit by chance.
_MAX_MEAN_Z_SCORE = 4.0
# Samples that are too far apart make `total` too large. The series is `UNDETERMINED` if
# `_aliased_excess`, an upper limit on that bias, exceeds this share of `total`. At this
# threshold the true bias is about 7% for an exponential decay, and less for a liquid's
# stress. With samples twice as far apart it is 20 to 30%, and for independent samples
# it has no bound.
_MAX_ALIASED_SHARE = 0.25
# The interval's lower side matches the scatter of healthy runs, and the upper one adds
# room for a weak slow decay. In runs that have such a decay, the upper side is mostly
# several times longer. So the error bar moves from the lower side to the upper one as
# the ratio of their lengths goes from the first of these values to the second.
_LOPSIDED = (1.25, 3.0)
# A replica must last this many times as long as the curve takes to come down to its
# plateau. For a particle in a cage, the bias is about 2% if the replica lasts twice as
# long as required, and 40% if it lasts only one settling time.
_SETTLING_TIMES = 16.0
# A level counts as above the plateau if it is higher by 3 errors. With fewer than 8
# bins, its error is too uncertain to tell.
_ABOVE_PLATEAU, _FEWEST_BINS = 3.0, 8
# A particle that rattles in a *cage* of its neighbours has anticorrelated
# displacements. The fit's model for that is off by default, by an infinite penalty.
# These constants turn it on, with about the same penalty as the model of white noise.
_FOR_DISPLACEMENTS = TUNED._replace(cage=26.0)
# If no spectrum describes the curve, as with two oscillations at once, the fit's errors
# omit the error of its model. They are then multiplied by this factor.
_MISFIT_WIDENING = 1.3
# Steps with a kurtosis above this have rare jumps; a Gaussian's is 3.
_JUMPY_KURTOSIS = 9.0
# Positions count as wrapped into a periodic box only if every mean squared displacement
# is below this many times the squared jump across the box. The factor exceeds 1 because
# the jump is estimated from all steps, and the ordinary ones lower that estimate.
_JUMP_MARGIN = 2.0


def integral_dtype(request: Request) -> np.dtype[np.void]:
    """Return the structured dtype that holds the results of one series."""
    return variables.record(variables.INTEGRAL, {"bin_size": request.n_levels})


@np.errstate(all="ignore")  # Series without an answer get NaN and a status.
def integrate(
    request: Request,
    spacing: float,
    mean: complex | None,
    averaged: bool,
    states: Floats,
) -> Records:
    """Return one record of results for each series, from samples `spacing` apart.

    The shape of `states` is (series, replica, part, field).
    """
    if states.shape[1] == 0:
        states = st.empty((len(states), 1, states.shape[-2]), 0, 0)
    series = Series.of(states)
    data_check = Check(flags=data_flags(states, series.tally, request.skipna))
    fitter = functools.partial(
        likelihood.fit,
        timescales=request.timescales(),
        constants=_FOR_DISPLACEMENTS if averaged else TUNED,
    )
    evidence = examine(series, fitter)
    if mean is not None:
        series = series._replace(tally=about_mean(series.tally, states, mean))
        evidence = _with_known_mean(examine(series, fitter), evidence, mean)

    tally, fit = series.tally, evidence.columns
    # A variance about the average is too low by the share tau_int/N, and the fit has
    # shrunk tau_int by that share. The last factor undoes this.
    total = tally.variance * fit["tau_int"] * (1 + fit["tau_int"] / fit["n_samples"])
    # With `averaged`, each sample is the average over the interval up to the next one,
    # as a displacement over its time is. `total` is then free of aliasing.
    aliased = np.zeros_like(total) if averaged else _aliased_excess(tally.curve)
    needed_length = _SETTLING_TIMES * _settling_time(
        tally.curve, total, evidence.shared
    )
    shortfall = needed_length / tally.curve.length
    falling = evidence.has(Status.UPPER_LIMIT) | (shortfall > 1)
    evidence = evidence.with_checks(
        data=data_check,
        aliasing=Check.flagging(
            Status.UNDETERMINED, aliased > _MAX_ALIASED_SHARE * total
        ),
        box=Check.flagging(Status.WRAPS, averaged & _is_wrapped(states, tally.curve)),
        # The integral is the plateau, so a curve that still falls needs a longer run.
        plateau=Check(
            flags=(Status.TOO_SHORT | Status.UPPER_LIMIT).value * falling,
            n_required=np.fmax(shortfall, 2) * fit["n_samples"] * falling,
        ),
    )
    result = decide(evidence)

    # Correlated replicas make the sum less certain to either side, and so does a
    # transient. Slow modes that the fit may have missed can only make it larger.
    variance_inflation = evidence.shared * result["transient_widening"]
    # Displacements (`averaged`) are not widened for `poor_fit`. That judges the
    # spectrum, which has no negative weights and so cannot describe a cage. Their
    # tau_int comes from another fit, which can.
    misfit_factor = np.where(fit["poor_fit"] & (not averaged), _MISFIT_WIDENING, 1.0)
    below, above = (
        _log_errors(fit, tally.curve) * np.sqrt(variance_inflation) * misfit_factor
    )
    slow_mode_factor = np.fmax(evidence.checks["slow_modes"].factor, 1)
    lower = np.maximum(total * np.exp(-2 * below) - aliased, 0)
    upper = total * np.fmax(np.exp(2 * above), slow_mode_factor)
    upper_share = ramp(np.log(upper / total) / (2 * below), _LOPSIDED)
    noise = (1 - upper_share) * total * below + upper_share * (upper - total) / 2
    running, running_error = estimators.running_sum(tally.curve)
    in_samples = {
        "value": total,
        "std_error": np.hypot(noise, aliased / 2),
        "value_lower": lower,
        "value_upper": upper,
        "running_integral": running,
        "running_integral_error": running_error,
    }
    result |= {name: x * spacing / 2 for name, x in in_samples.items()}
    return as_records(result, integral_dtype(request))


def _with_known_mean(
    about_known: Evidence, about_average: Evidence, mean: complex
) -> Evidence:
    """Return the evidence about the known mean, with a test of that mean added.

    A wrong mean looks like a slow mode. So the fit about the samples' average judges
    the mean, and supplies the other flags wherever the mean is refuted.
    """
    result = decide(about_average)
    is_off = np.abs(result["average"] - mean) > _MAX_MEAN_Z_SCORE * result["std_error"]
    checks = {
        name: check._replace(
            flags=np.where(is_off, about_average.checks[name].flags, check.flags)
        )
        for name, check in about_known.checks.items()
    }
    return about_known.with_checks(
        **checks, mean=Check.flagging(Status.BAD_MODEL, is_off)
    )


def _settling_time(curve: Curve, total: Floats, shared: Floats | float) -> Floats:
    """Return the time, in samples, that the curve takes to fall to `total`, or else 0.

    The curve is M times the variance of bins of M samples. For a particle in a cage it
    is `total` + c/M, and the time is c/`total`, where the two terms are equal. For a
    curve that falls more slowly, it is the largest M at which `running_sum` is still
    above `total`. The longer time counts, and only a significant excess is used.
    """
    size = 2.0 ** np.arange(curve.n_bins.shape[1])
    margin = _ABOVE_PLATEAU * np.sqrt(np.reshape(shared, (-1, 1)))
    naive_error = np.hypot(*estimators.errors_of_variances(curve))
    excess = (size * curve.bin_variance - margin * naive_error) / total[:, None] - 1
    running, running_error = estimators.running_sum(curve)
    times = size * np.fmax(excess, running - margin * running_error > total[:, None])
    return np.asarray(np.max(times, 1, where=curve.n_bins >= _FEWEST_BINS, initial=0))


def _is_wrapped(states: Floats, curve: Curve) -> Booleans:
    """Mark the series whose steps look like those of positions in a periodic box.

    A wrapped position jumps by the width of the box when it crosses a wall, and never
    gets further from its start than one such jump. A particle that really hops also
    has rare jumps, but travels further, unless the run is too short for several hops.
    """
    levels = st.by_level(states)
    size = 2.0 ** np.arange(levels.shape[-2])
    mean_square = levels[..., st.SQUARES] / levels[..., st.BINS]
    mean_square += levels[..., st.MEAN] ** 2
    squared_reach = np.fmax.reduce(size**2 * mean_square, (1, 2, 3))
    # The fourth moment over the second is dominated by the largest steps.
    moment_ratio = levels[..., 0, st.PAIR_4] / levels[..., 0, st.PAIR_2]
    squared_jump = np.fmax.reduce(moment_ratio, (1, 2))
    has_jumps = curve.kurtosis[:, 0] > _JUMPY_KURTOSIS
    return np.asarray(has_jumps & (squared_reach < _JUMP_MARGIN * squared_jump))


def _log_errors(fit: Columns, curve: Curve) -> Floats:
    """Return the lower and upper errors of log(variance × tau_int), as (side, series).

    The fit gives the error of tau_int = P/V, where V is the variance and P the product.
    For the logarithms of these, Var P = Var(P/V) + 2 Cov(P, V) − Var V. In a Gaussian
    series Cov(P, V) = 2 tau_int/N, because the slow fluctuations that determine P are
    also a part of V. The sum of the last two terms is clipped at zero; it would be
    negative where an oscillation makes V noisy.

    Heavy tails change P and V by the same factor, which cancels in tau_int. So the
    relative error that they give V is added in quadrature. If tau_int < 1, as for a
    particle in a cage, V is mostly rattling, while P may come from a few rare hops.
    That error is then measured in bins of 1/tau_int samples, where the rattling has
    cancelled.
    """
    tau_int, variance = fit["tau_int"], fit["variance"]
    interval = np.array([fit["tau_int_lower"], fit["tau_int_upper"]])
    gaussian_error, tail_error = estimators.errors_of_variances(curve)
    surviving_share = np.fmin(tau_int, 1)
    level = np.minimum(
        np.round(-np.log2(surviving_share)), tail_error.shape[1] - 1
    ).astype(int)
    gaussian_error = gaussian_error[:, 0] / variance
    tail_error = tail_error[np.arange(len(level)), level] / (variance * surviving_share)
    added_variance = (
        np.maximum(4 * tau_int / curve.n_samples - gaussian_error**2, 0) + tail_error**2
    )
    return np.asarray(np.sqrt((np.log(interval / tau_int) / 2) ** 2 + added_variance))


def _aliased_excess(curve: Curve) -> Floats:
    """Return an upper limit on how far variance × tau_int exceeds 2/Δt × the integral.

    The integral is given by the power spectrum at zero frequency, to which sampling
    adds the power at 1/Δt, 2/Δt, …. That excess cannot be measured. But sampling also
    adds up the power at 1/(2Δt), 3/(2Δt), … at the Nyquist frequency. If the power
    falls with the frequency, this second sum is the larger, and so limits the excess.
    It is estimated from `Curve.power` at the two lowest levels, g₁ and g₂, as
    (8 g₁ − g₂)/7. That is zero for a smooth series, and the variance for white noise.
    """
    if curve.pairs.shape[1] < 2:
        return np.full(len(curve.pairs), np.nan)
    power = curve.neighbour_power()
    return np.asarray(np.maximum(8 * power[:, 0] - power[:, 1], 0) / 7)
