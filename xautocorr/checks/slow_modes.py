"""Judge from the longest bins whether the fit may have missed a slow mode.

If so, the error bar is widened, or the series is too short. The opposite case is a
binning curve that still falls at its end, because an oscillation *cancels* in long
bins. Only the incomplete periods at the two ends of a bin then add to its sum, so the
curve falls as c/M with the bin size M.

Step 7 of docs/method.md has the formulas, with these names:

    naive   M × the variance of the bin averages, over that of the samples
    room    tau_int_upper / tau_int
    width   ln(room) × √(n_samples / tau_int)

A level is *overdispersed* if its `naive` is significantly above the fit, and
*underdispersed* if it is significantly below. A constant whose name ends in RAMP holds
the two values between which an effect is phased in, by `evidence.ramp`.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from xautocorr.checks.evidence import lenience, ramp
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.spectra.constants import TUNED
from xautocorr.spectra.curves.curve import Curve

# If all modes have similar weights, ln tau_int is known to a few times
# √(tau_int/n_samples), so `width` is a small number. A much larger `width` points to a
# weak mode that is far slower than tau_int. Over this range of `width`, the tau_int in
# the error bar moves up to `tau_int_upper`.
_WIDTH_RAMP = (15.0, 30.0)
# The widening for a weak slow mode is also phased in over this range of `room`.
_ROOM_RAMP = (2.0, 3.0)
# With more `room` than this and a `width` beyond its ramp, no error bar is reliable,
# and the series is too short.
_MAX_ROOM = 8.0
# The widening for a weak slow mode is capped by an upper limit on the `naive` of the
# top level with `_MIN_RELIABLE_BINS` bins. This is the confidence of that limit.
_CONFIDENCE = 0.95
# The widening for a weak slow mode is also phased in over this range of that top
# level's `naive`, as a share of the curve's peak. If the curve has fallen further, the
# `room` comes from an oscillation that cancels, and not from a slow mode.
_PEAK_SHARE_RAMP = (0.15, 0.3)
# A level needs this many bins for its `naive` to be tested against the fit.
_MIN_TESTED_BINS = 3
# Levels with more bins than this are not tested, because they determine the fit. The
# curve's peak is taken over the levels with at least this many.
_MAX_TESTED_BINS = 128
# Over this range of the p-value for overdispersion, the tau_int in the error bar moves
# up to the level's `naive`. At a smaller p-value, the series is too short.
_OVERDISPERSION_RAMP = (3e-3, 1e-5)
# A slow mode of negative weight, as in a confined particle's velocity, makes `naive`
# fall in long bins. A fall counts only if `naive` is below this share of the value that
# it is compared with, which is the fit or the curve's peak.
_MAX_FALLEN_RATIO = 0.5
# This is the false-alarm rate of the test for underdispersion, at each level.
_FALSE_ALARM_UNDERDISPERSION = 3e-4
# A chain that oscillates often has a second, slower oscillation, as from a barostat,
# which cancels in long bins. So such a chain gets a more sensitive test for
# underdispersion, at bin sizes up to this many times its slowest timescale.
_MAX_SIZE_OVER_TIMESCALE = 16.0
# A level needs this many bins for the sensitive test, and for its `naive` to serve as a
# bound on tau_int.
_MIN_RELIABLE_BINS = 8
# This is the false-alarm rate of the sensitive test. It flags five in six short runs of
# the pressure under a barostat, and few runs with a thermostat.
_FALSE_ALARM_OSCILLATING = 0.035
# This is the false-alarm rate of the test that a curve has fallen from its peak. It can
# be larger than that for underdispersion, because a fall sets no flag by itself.
_FALSE_ALARM_FALL = 3e-3
# An oscillation is still cancelling if its term c/M can make up more than this share of
# `naive`, at the top level with `_MIN_RELIABLE_BINS` bins.
_MIN_END_SHARE = 0.5
# While an oscillation is cancelling, the `naive` of the longest bins stands for
# tau_int. If it exceeds c/M, another mode contributes. Over this range of the ratio of
# `naive` to c/M, `naive` is therefore raised to its upper confidence limit.
_END_EXCESS_RAMP = (1.0, 3.0)
# A weak slow mode can hide under an oscillation that is damped slowly. As the length of
# the run, in damping times, falls through this range, the tau_int in the error bar
# moves up to the `naive` of the longest bins. At the lower end, a mode that decayed
# equally slowly without oscillating would make the run `TOO_SHORT`.
_RINGING_RAMP = (2 * TUNED.min_repeats, TUNED.min_repeats)


class Doubt(NamedTuple):
    """What the longest bins say about the fit of each series."""

    widening: Floats
    """The factor on the squared error bar."""
    is_overdispersed: Booleans
    """Whether the longest bins scatter more than the fit says."""
    is_unresolved: Booleans
    """Whether there is a slow mode that the chain is too short to measure."""
    is_falling: Booleans
    """Whether the binning curve is still falling at its end."""
    tau_int_floor: Floats
    """The value that a falling curve would reach at the length of the chain, if it went
    on falling as 1/M. It caps `tau_int_lower`, and is infinite if the curve does not
    fall."""
    tau_int_ceiling: Floats
    """A cap on `tau_int` from the longest bins. It is infinite unless an oscillation is
    still cancelling."""


def doubt(
    curve: Curve,
    fit: dict[str, Floats],
    shared: Floats,
    n_tests: int = 1,
) -> Doubt:
    """Judge the fit by the room in its interval and the scatter of the longest bins.

    `shared` is the factor by which correlated replicas raise the squared error. They
    lower the number of independent bins by that factor, so each p-value is raised to
    the power 1/`shared`.
    """
    tau_int, tau_fit = fit["tau_int"], fit["tau_fit"]
    room = fit["tau_int_upper"] / tau_int
    width = np.log(room) * np.sqrt(curve.n_samples / tau_int)
    has_oscillator = fit["weight_oscillating"] > 0

    levels = np.arange(curve.n_bins.shape[1])
    size = 2.0**levels
    naive = size * curve.bin_variance / curve.bin_variance[:, :1]
    peak = np.max(naive, 1, where=curve.n_bins >= _MAX_TESTED_BINS, initial=1.0)
    end_coefficient = _cancellation_coefficient(curve, naive, peak, shared)
    end_term = end_coefficient[:, None] / size
    ratio_to_upper_fit = naive / np.fmax(tau_int[:, None] + end_term, tau_fit)
    ratio_to_lower_fit = naive / np.fmin(tau_int[:, None], tau_fit)
    p_value = _p_values(
        special.chdtrc, curve.n_bins, ratio_to_upper_fit, ratio_to_upper_fit > 1
    ) ** (1 / shared[:, None])
    overdispersion = ramp(np.log(p_value * n_tests), np.log(_OVERDISPERSION_RAMP))
    has_sensitive_test = has_oscillator[:, None] & (curve.n_bins >= _MIN_RELIABLE_BINS)
    has_sensitive_test &= size <= _MAX_SIZE_OVER_TIMESCALE * fit["tau_slowest"][:, None]
    false_alarm_rate = (
        np.where(
            has_sensitive_test, _FALSE_ALARM_OSCILLATING, _FALSE_ALARM_UNDERDISPERSION
        )
        / n_tests
    )
    is_underdispersed = (
        _p_values(
            special.chdtr,
            curve.n_bins,
            ratio_to_lower_fit,
            ratio_to_lower_fit < _MAX_FALLEN_RATIO,
        )
        < false_alarm_rate ** shared[:, None]
    )

    # The upper confidence limit of `naive`, at the top level with enough bins, caps the
    # widening for a weak slow mode.
    top_level = np.maximum(
        (curve.n_bins >= _MIN_RELIABLE_BINS).sum(1, keepdims=True) - 1, 0
    )
    is_longest = (levels >= top_level) & (curve.n_bins >= _MIN_TESTED_BINS)
    top_naive, top_end_term, dof = (
        np.take_along_axis(x, top_level, 1)[:, 0]
        for x in (naive, end_term, curve.n_bins - 1)
    )
    confidence_factor = dof / special.chdtri(dof, _CONFIDENCE)
    max_widening = np.fmax(confidence_factor * top_naive / tau_int, 1)
    slow_share = ramp(width, _WIDTH_RAMP) * ramp(room, _ROOM_RAMP)
    slow_share *= np.where(peak > 1, ramp(top_naive / peak, _PEAK_SHARE_RAMP), 1.0)
    ringing_share = has_oscillator * ramp(
        curve.n_samples / fit["tau_slowest"], _RINGING_RAMP
    )
    trust_in_level = np.fmax(overdispersion, ringing_share[:, None] * is_longest)
    widening = np.fmax(
        np.fmin(room, max_widening) ** slow_share,
        (ratio_to_upper_fit**trust_in_level).max(1),
    )

    # While an oscillation is still cancelling, `room` is large only because the curve
    # has not yet come down to its plateau. The plateau lies below the `naive` of the
    # longest bins, so that value bounds the error, whatever the fit says.
    is_cancelling = (top_end_term > _MIN_END_SHARE * top_naive) & (room > _ROOM_RAMP[0])
    is_unbounded = (room > _MAX_ROOM ** lenience(n_tests)) & (width > _WIDTH_RAMP[1])
    is_unresolved = (overdispersion == 1).any(1) | (is_unbounded & ~is_cancelling)
    is_cancelling &= ~is_unresolved
    is_falling = is_cancelling | (is_underdispersed.any(1) & ~is_unresolved)
    longest_naive, ratio_to_end_term = (
        np.max(x, 1, where=is_longest, initial=0.0) for x in (naive, naive / end_term)
    )
    # If the period divides the bin size, the oscillation cancels exactly in each bin.
    # It still leaves c/length in the whole chain, which ends on an incomplete period.
    longest_naive = np.fmax(longest_naive, end_coefficient / curve.length)
    ceiling = longest_naive * confidence_factor ** ramp(
        ratio_to_end_term, _END_EXCESS_RAMP
    )
    ceiling_widening = np.where(is_cancelling, np.fmax(ceiling / tau_int, 1), 1.0)
    # If only the ends of a bin contribute to its sum, `naive` falls as 1/M up to
    # the length of the chain.
    naive_at_length = naive * size / curve.length[:, None]
    has_fallen = (is_underdispersed | (is_cancelling[:, None] & is_longest)) & (
        curve.n_bins >= _MIN_RELIABLE_BINS
    )
    return Doubt(
        widening=np.where(is_falling, ceiling_widening, widening),
        is_overdispersed=np.asarray((overdispersion > 0).any(1)),
        is_unresolved=is_unresolved,
        is_falling=is_falling,
        tau_int_floor=np.min(
            naive_at_length, 1, where=has_fallen & is_falling[:, None], initial=np.inf
        ),
        tau_int_ceiling=np.where(is_cancelling, ceiling, np.inf),
    )


def _cancellation_coefficient(
    curve: Curve, naive: Floats, peak: Floats, shared: Floats
) -> Floats:
    """Return c, such that a cancelled oscillation adds at most c/M to `naive`.

    M is the bin size. c is 0 unless the curve has risen to a peak, and then clearly
    fallen. Otherwise it is the largest M × `naive` up to the first level that has
    fallen. That product is the variance of a bin's sum, to which an oscillation adds no
    more in longer bins.
    """
    ratio = naive / peak[:, None]
    is_tested = (
        (ratio < _MAX_FALLEN_RATIO)
        & (curve.n_bins >= _MIN_RELIABLE_BINS)
        & (peak > 1)[:, None]
    )
    p_value = _p_values(special.chdtr, curve.n_bins, ratio, is_tested)
    has_fallen = p_value < _FALSE_ALARM_FALL ** shared[:, None]
    levels = np.arange(naive.shape[1])
    up_to_fall = has_fallen.any(1, keepdims=True) & (
        levels <= has_fallen.argmax(1)[:, None]
    )
    return np.asarray(np.max(naive * 2.0**levels, 1, where=up_to_fall, initial=0.0))


def _p_values(
    tail: np.ufunc, n_bins: Floats, ratio: Floats, is_suspect: Booleans
) -> Floats:
    """Return the χ² p-value of each suspect ratio of variances, and 1 for the others.

    `tail` is the upper or the lower tail of the χ² distribution. Only the levels with
    `_MIN_TESTED_BINS` to `_MAX_TESTED_BINS` bins are tested.
    """
    is_tested = is_suspect & (n_bins >= _MIN_TESTED_BINS) & (n_bins <= _MAX_TESTED_BINS)
    p_value, dof = np.ones(ratio.shape), n_bins[is_tested] - 1
    p_value[is_tested] = tail(dof, dof * ratio[is_tested])
    return p_value
