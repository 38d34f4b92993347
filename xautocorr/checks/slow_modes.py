"""What the longest bins leave open: how far to widen the error bar, or why not to."""

from typing import NamedTuple

import numpy as np
from scipy import special

from xautocorr.checks.evidence import lenience, ramp
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.spectra.constants import TUNED
from xautocorr.spectra.curves.curve import Curve

# The logarithm of tau_int is known to a few times 1/√ess if its modes have like
# weights. An interval that reaches further up, in these units, rests on a mode with far
# fewer repeats. Between these two, the error bar moves to the end of the interval...
_WIDE = (15.0, 30.0)
# ...as far as that end is between these multiples of tau_int. Beyond the last, no error
# bar will do.
_ROOM, _OPEN = (2.0, 3.0), 8.0
# Nor does it move further than the scatter of the longest bins allows at this level.
_CONFIDENCE = 0.95
# Nor at all where the curve has risen and then fallen to between these shares of its
# peak. The room is then that of an oscillation that cancels, and not of a slow mode.
_CANCELLED = (0.15, 0.3)
# The levels whose scatter is asked for: those with more bins pin the fit down.
_FEWEST_BINS, _MOST_BINS = 3, 128
# Between these chances that a healthy chain scatters so much at one of them, the error
# bar moves to what that level says. Beyond the second, it is flagged.
_FALSE_SCATTER = (3e-3, 1e-5)
# A slow mode of negative weight, as in a confined particle's velocity, makes long bins
# scatter less than tau_int says. That counts below this share, and at this chance.
_CALM, _FALSE_CALM = 0.5, 3e-4
# A chain with inertia often has a second, slower oscillation, as from a barostat, which
# cancels in long bins. So in bins of up to this many of its slowest timescale, if there
# are this many of them, too little scatter counts from this chance on. That finds
# five in six short runs of a barostat's pressure, and few of a thermostat's.
_NEAR, _ENOUGH_BINS, _FALSE_IF_INERT = 16.0, 8, 0.035
# The chance below which a curve has fallen from its peak. It may be larger than
# `_FALSE_CALM`, because a fall sets no flag by itself.
_FALSE_FALL = 3e-3
# Of an oscillation that cancels, only the ends of a bin add to its sum. The curve is
# still falling if those can make up this share of the scatter of the longest bins.
_MOSTLY_ENDS = 0.5
# Between these multiples of what the ends explain, something else shows in the longest
# bins, and the error bar moves from their scatter to its upper limit.
_BEYOND_ENDS = (1.0, 3.0)
# A weak slow mode can hide under an oscillation until that has rung out. Between these
# repeats of its envelope, of which the second are those that a decay would need, the
# error bar moves to the scatter of the longest bins, if that is above the fit.
_RINGING = (2 * TUNED.repeats, TUNED.repeats)


class Doubt(NamedTuple):
    widening: Floats
    """The factor on the squared error bar."""
    overdispersed: Booleans
    """The longest bins scatter more than the fit says."""
    unresolved: Booleans
    """There is a slow mode that the chain is too short to measure."""
    falling: Booleans
    """The binning curve is still falling at its end."""
    tau_int_floor: Floats
    tau_int_ceiling: Floats
    """Limits of tau_int from the levels that have fallen; infinite if none has."""


def doubt(
    curve: Curve,
    fit: dict[str, Floats],
    shared: Floats,
    n_tests: int = 1,
) -> Doubt:
    """From the room in the fit's interval, and the scatter of the longest bins.

    Replicas that are correlated repeat each other's bins `shared` times.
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
    high = naive / np.fmax(tau_int[:, None] + from_ends, tau_fit)
    low = naive / np.fmin(tau_int[:, None], tau_fit)
    chance = _chances(special.chdtrc, curve.n_bins, high, high > 1) ** (
        1 / shared[:, None]
    )
    wild = ramp(np.log(chance * n_tests), np.log(_FALSE_SCATTER))
    inert = oscillates[:, None] & (curve.n_bins >= _ENOUGH_BINS)
    inert &= size <= _NEAR * fit["tau_slowest"][:, None]
    limit = np.where(inert, _FALSE_IF_INERT, _FALSE_CALM) / n_tests
    calm = (
        _chances(special.chdtr, curve.n_bins, low, low < _CALM)
        < limit ** shared[:, None]
    )

    # The longest bins that are enough to go by set a limit of their own.
    last = np.maximum((curve.n_bins >= _ENOUGH_BINS).sum(1, keepdims=True) - 1, 0)
    longest = (levels >= last) & (curve.n_bins >= _FEWEST_BINS)
    top, top_from_ends, dof = (
        np.take_along_axis(x, last, 1)[:, 0]
        for x in (naive, from_ends, curve.n_bins - 1)
    )
    margin = dof / special.chdtri(dof, _CONFIDENCE)
    most = np.fmax(margin * top / tau_int, 1)
    slow = ramp(width, _WIDE) * ramp(room, _ROOM)
    slow *= np.where(peak > 1, ramp(top / peak, _CANCELLED), 1.0)
    ringing = oscillates * ramp(curve.n_samples / fit["tau_slowest"], _RINGING)
    trust_in_level = np.fmax(wild, ringing[:, None] * longest)
    widening = np.fmax(np.fmin(room, most) ** slow, (high**trust_in_level).max(1))

    # While an oscillation is still cancelling, the room is that of a plateau below the
    # longest bins. Their scatter then limits the error, whatever the fit says.
    cancelling = (top_from_ends > _MOSTLY_ENDS * top) & (room > _ROOM[0])
    is_open = (room > _OPEN ** lenience(n_tests)) & (width > _WIDE[1])
    unresolved = (wild == 1).any(1) | (is_open & ~cancelling)
    cancelling &= ~unresolved
    falling = cancelling | (calm.any(1) & ~unresolved)
    scatter, over_ends = (
        np.max(x, 1, where=longest, initial=0.0) for x in (naive, naive / from_ends)
    )
    # A period that divides the bins cancels exactly, but not at the ends of the chain.
    scatter = np.fmax(scatter, left_over / curve.length)
    ceiling = scatter * margin ** ramp(over_ends, _BEYOND_ENDS)
    up_to_ceiling = np.where(cancelling, np.fmax(ceiling / tau_int, 1), 1.0)
    # Where all cancels but the ends of a bin, it falls as 1/M up to the whole chain.
    at_the_end = naive * size / curve.length[:, None]
    shown = (calm | (cancelling[:, None] & longest)) & (curve.n_bins >= _ENOUGH_BINS)
    return Doubt(
        widening=np.where(falling, up_to_ceiling, widening),
        overdispersed=np.asarray((wild > 0).any(1)),
        unresolved=unresolved,
        falling=falling,
        tau_int_floor=np.min(
            at_the_end, 1, where=shown & falling[:, None], initial=np.inf
        ),
        tau_int_ceiling=np.where(cancelling, ceiling, np.inf),
    )


def _left_by_cancelling(
    curve: Curve, naive: Floats, peak: Floats, shared: Floats
) -> Floats:
    """Return c, such that what has cancelled leaves at most c/M in bins of size M.

    It is 0 unless the curve has risen to a peak, and then clearly fallen. The sums of
    longer bins hold no more of an oscillation than those up to that fall.
    """
    ratio = naive / peak[:, None]
    asked = (ratio < _CALM) & (curve.n_bins >= _ENOUGH_BINS) & (peak > 1)[:, None]
    chance = _chances(special.chdtr, curve.n_bins, ratio, asked)
    fallen = chance < _FALSE_FALL ** shared[:, None]
    levels = np.arange(naive.shape[1])
    up_to_fall = fallen.any(1, keepdims=True) & (levels <= fallen.argmax(1)[:, None])
    return np.asarray(np.max(naive * 2.0**levels, 1, where=up_to_fall, initial=0.0))


def _chances(tail: np.ufunc, n_bins: Floats, ratio: Floats, odd: Booleans) -> Floats:
    """Return the χ² chance of each ratio at the odd top levels, and 1 elsewhere."""
    asked = odd & (n_bins >= _FEWEST_BINS) & (n_bins <= _MOST_BINS)
    chance, dof = np.ones(ratio.shape), n_bins[asked] - 1
    chance[asked] = tail(dof, dof * ratio[asked])
    return chance
