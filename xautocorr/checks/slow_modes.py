"""Judge from the longest bins whether the fit may have missed a slow mode.

If so, the error bar is widened, or the series is too short. The opposite case is a
binning curve that still falls at its end, as when an oscillation cancels in long bins.
The *room* of a fit is `tau_int_upper` over `tau_int`. Step 7 of docs/method.md has the
formulas.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from xautocorr.checks.evidence import lenience, ramp
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.spectra.constants import TUNED
from xautocorr.spectra.curves.curve import Curve

# The logarithm of tau_int is known to a few times 1/√ess if its modes have similar
# weights. An interval that reaches further up, in these units, rests on a mode with far
# fewer repeats. Between these two widths, the error bar moves to the upper end of the
# interval.
_WIDE = (15.0, 30.0)
# It does so only as far as the room has grown between the first two of these values.
# Beyond the third, no error bar will do, and the series is too short.
_ROOM, _OPEN = (2.0, 3.0), 8.0
# The error bar moves no further than the scatter of the longest bins allows at this
# confidence.
_CONFIDENCE = 0.95
# The move fades out where the curve has risen and then fallen to between these shares
# of its peak. The room then comes from an oscillation that cancels, and not from a slow
# mode.
_CANCELLED = (0.15, 0.3)
# The scatter is tested at the levels whose number of bins is in this range. Levels with
# more bins pin the fit down.
_FEWEST_BINS, _MOST_BINS = 3, 128
# These are chances that a healthy chain scatters so much at one of those levels.
# Between them, the error bar moves to what that level says. Beyond the second, the
# series is flagged.
_FALSE_SCATTER = (3e-3, 1e-5)
# A slow mode of negative weight, as in a confined particle's velocity, makes long bins
# scatter less than tau_int says. That counts if their scatter is below this share of
# the expected one, and is significant at this false-alarm rate.
_CALM, _FALSE_CALM = 0.5, 3e-4
# A chain with inertia often has a second, slower oscillation, as from a barostat, which
# cancels in long bins. So too little scatter counts sooner in such a chain. The numbers
# are the largest bin size in units of its slowest timescale, the fewest bins, and the
# false-alarm rate. They find five in six short runs of a barostat's pressure, and few
# of a thermostat's.
_NEAR, _ENOUGH_BINS, _FALSE_IF_INERT = 16.0, 8, 0.035
# This is the false-alarm rate of the test that a curve has fallen from its peak. It may
# be larger than `_FALSE_CALM`, because a fall sets no flag by itself.
_FALSE_FALL = 3e-3
# If an oscillation cancels, only the ends of a bin add to its sum. The curve is still
# falling if those ends can make up this share of the scatter of the longest bins.
_MOSTLY_ENDS = 0.5
# Between these multiples of what the ends explain, something else shows in the longest
# bins, and the error bar moves from their scatter to its upper limit.
_BEYOND_ENDS = (1.0, 3.0)
# A weak slow mode can hide under an oscillation until that has rung out. As the repeats
# of its envelope in the run fall between these numbers, the error bar moves to the
# scatter of the longest bins, if that is above the fit. The second number is the
# repeats that a decay would need.
_RINGING = (2 * TUNED.repeats, TUNED.repeats)


class Doubt(NamedTuple):
    """What the longest bins say about the fit of each series."""

    widening: Floats
    """The factor on the squared error bar."""
    overdispersed: Booleans
    """Whether the longest bins scatter more than the fit says."""
    unresolved: Booleans
    """Whether there is a slow mode that the chain is too short to measure."""
    falling: Booleans
    """Whether the binning curve is still falling at its end."""
    tau_int_floor: Floats
    tau_int_ceiling: Floats
    """The levels that have fallen give these caps on `tau_int_lower` and on `tau_int`.
    Both are infinite if no level has fallen."""


def doubt(
    curve: Curve,
    fit: dict[str, Floats],
    shared: Floats,
    n_tests: int = 1,
) -> Doubt:
    """Judge the fit by the room in its interval and the scatter of the longest bins.

    Correlated replicas repeat each other's bins `shared` times, which weakens the
    tests.
    """
    tau_int, tau_fit = fit["tau_int"], fit["tau_fit"]
    room = fit["tau_int_upper"] / tau_int
    width = np.log(room) * np.sqrt(curve.n_samples / tau_int)
    oscillates = fit["weight_oscillating"] > 0

    levels = np.arange(curve.n_bins.shape[1])
    size = 2.0**levels
    naive = size * curve.bin_variance / curve.bin_variance[:, :1]
    peak = np.max(naive, 1, where=curve.n_bins >= _MOST_BINS, initial=1.0)
    left_over = _left_by_cancelling(curve, naive, peak, shared)
    from_ends = left_over[:, None] / size
    over_upper_fit = naive / np.fmax(tau_int[:, None] + from_ends, tau_fit)
    over_lower_fit = naive / np.fmin(tau_int[:, None], tau_fit)
    chance = _chances(
        special.chdtrc, curve.n_bins, over_upper_fit, over_upper_fit > 1
    ) ** (1 / shared[:, None])
    overdispersion = ramp(np.log(chance * n_tests), np.log(_FALSE_SCATTER))
    near_oscillation = oscillates[:, None] & (curve.n_bins >= _ENOUGH_BINS)
    near_oscillation &= size <= _NEAR * fit["tau_slowest"][:, None]
    limit = np.where(near_oscillation, _FALSE_IF_INERT, _FALSE_CALM) / n_tests
    underdispersed = (
        _chances(special.chdtr, curve.n_bins, over_lower_fit, over_lower_fit < _CALM)
        < limit ** shared[:, None]
    )

    # The top level that has enough bins limits the widening by its own scatter.
    top_level = np.maximum((curve.n_bins >= _ENOUGH_BINS).sum(1, keepdims=True) - 1, 0)
    longest = (levels >= top_level) & (curve.n_bins >= _FEWEST_BINS)
    top, top_from_ends, dof = (
        np.take_along_axis(x, top_level, 1)[:, 0]
        for x in (naive, from_ends, curve.n_bins - 1)
    )
    margin = dof / special.chdtri(dof, _CONFIDENCE)
    most = np.fmax(margin * top / tau_int, 1)
    slow_share = ramp(width, _WIDE) * ramp(room, _ROOM)
    slow_share *= np.where(peak > 1, ramp(top / peak, _CANCELLED), 1.0)
    ringing = oscillates * ramp(curve.n_samples / fit["tau_slowest"], _RINGING)
    trust_in_level = np.fmax(overdispersion, ringing[:, None] * longest)
    widening = np.fmax(
        np.fmin(room, most) ** slow_share, (over_upper_fit**trust_in_level).max(1)
    )

    # While an oscillation is still cancelling, the room comes from a plateau that lies
    # below the longest bins. Their scatter then limits the error, whatever the fit
    # says.
    cancelling = (top_from_ends > _MOSTLY_ENDS * top) & (room > _ROOM[0])
    is_open = (room > _OPEN ** lenience(n_tests)) & (width > _WIDE[1])
    unresolved = (overdispersion == 1).any(1) | (is_open & ~cancelling)
    cancelling &= ~unresolved
    falling = cancelling | (underdispersed.any(1) & ~unresolved)
    scatter, over_ends = (
        np.max(x, 1, where=longest, initial=0.0) for x in (naive, naive / from_ends)
    )
    # A period that divides the bins cancels exactly, but not at the ends of the chain.
    scatter = np.fmax(scatter, left_over / curve.length)
    ceiling = scatter * margin ** ramp(over_ends, _BEYOND_ENDS)
    up_to_ceiling = np.where(cancelling, np.fmax(ceiling / tau_int, 1), 1.0)
    # If only the ends of a bin contribute to its sum, `tau_naive` falls as 1/M up to
    # the length of the chain.
    at_the_end = naive * size / curve.length[:, None]
    fallen = (underdispersed | (cancelling[:, None] & longest)) & (
        curve.n_bins >= _ENOUGH_BINS
    )
    return Doubt(
        widening=np.where(falling, up_to_ceiling, widening),
        overdispersed=np.asarray((overdispersion > 0).any(1)),
        unresolved=unresolved,
        falling=falling,
        tau_int_floor=np.min(
            at_the_end, 1, where=fallen & falling[:, None], initial=np.inf
        ),
        tau_int_ceiling=np.where(cancelling, ceiling, np.inf),
    )


def _left_by_cancelling(
    curve: Curve, naive: Floats, peak: Floats, shared: Floats
) -> Floats:
    """Return c, such that a cancelled oscillation adds at most c/M to `tau_naive`.

    M is the bin size. c is 0 unless the curve has risen to a peak, and then clearly
    fallen. The sums of longer bins hold no more of an oscillation than those up to that
    fall.
    """
    ratio = naive / peak[:, None]
    tested = (ratio < _CALM) & (curve.n_bins >= _ENOUGH_BINS) & (peak > 1)[:, None]
    chance = _chances(special.chdtr, curve.n_bins, ratio, tested)
    fallen = chance < _FALSE_FALL ** shared[:, None]
    levels = np.arange(naive.shape[1])
    up_to_fall = fallen.any(1, keepdims=True) & (levels <= fallen.argmax(1)[:, None])
    return np.asarray(np.max(naive * 2.0**levels, 1, where=up_to_fall, initial=0.0))


def _chances(
    tail: np.ufunc, n_bins: Floats, ratio: Floats, suspect: Booleans
) -> Floats:
    """Return the χ² tail probability of each suspect ratio, and 1 for the others.

    Only the levels with `_FEWEST_BINS` to `_MOST_BINS` bins are tested.
    """
    tested = suspect & (n_bins >= _FEWEST_BINS) & (n_bins <= _MOST_BINS)
    chance, dof = np.ones(ratio.shape), n_bins[tested] - 1
    chance[tested] = tail(dof, dof * ratio[tested])
    return chance
