"""What the longest bins leave open: how far to widen the error bar, or why not to."""

from typing import NamedTuple

import numpy as np
from scipy import special

from xautocorr.checks.evidence import lenience, ramp
from xautocorr.compiling.compiled import Booleans, Floats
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
    """A lower limit of tau_int from the level that has fallen."""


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

    size = 2.0 ** np.arange(curve.n_bins.shape[1])
    naive = size * curve.bin_variance / curve.bin_variance[:, :1]
    high = naive / np.fmax(tau_int[:, None], tau_fit)
    low = naive / np.fmin(tau_int[:, None], tau_fit)
    chance = _chances(special.chdtrc, curve.n_bins, high, high > 1) ** (
        1 / shared[:, None]
    )
    wild = ramp(np.log(chance * n_tests), np.log(_FALSE_SCATTER))
    inert = (fit["weight_oscillating"] > 0)[:, None] & (curve.n_bins >= _ENOUGH_BINS)
    inert &= size <= _NEAR * fit["tau_slowest"][:, None]
    limit = np.where(inert, _FALSE_IF_INERT, _FALSE_CALM) / n_tests
    calm = (
        _chances(special.chdtr, curve.n_bins, low, low < _CALM)
        < limit ** shared[:, None]
    )
    # Where all cancels but the ends of a bin, it falls as 1/M up to the whole chain.
    at_the_end = naive * size / curve.length[:, None]
    shown = calm & (curve.n_bins >= _ENOUGH_BINS)
    # The longest bins that are enough to go by set a limit of their own.
    last = np.maximum((curve.n_bins >= _ENOUGH_BINS).sum(1, keepdims=True) - 1, 0)
    top, dof = (np.take_along_axis(x, last, 1)[:, 0] for x in (naive, curve.n_bins - 1))
    most = np.fmax(top / tau_int * dof / special.chdtri(dof, _CONFIDENCE), 1)
    peak = np.max(naive, 1, where=curve.n_bins >= _MOST_BINS, initial=1.0)
    slow = ramp(width, _WIDE) * ramp(room, _ROOM)
    slow *= np.where(peak > 1, ramp(top / peak, _CANCELLED), 1.0)
    return Doubt(
        widening=np.fmax(
            np.fmin(room, most) ** slow,
            (high**wild).max(1),
        ),
        overdispersed=np.asarray((wild > 0).any(1)),
        unresolved=(wild == 1).any(1)
        | ((room > _OPEN ** lenience(n_tests)) & (width > _WIDE[1])),
        falling=np.asarray(calm.any(1)),
        tau_int_floor=np.min(at_the_end, 1, where=shown, initial=np.inf),
    )


def _chances(tail: np.ufunc, n_bins: Floats, ratio: Floats, odd: Booleans) -> Floats:
    """Return the χ² chance of each ratio at the odd top levels, and 1 elsewhere."""
    asked = odd & (n_bins >= _FEWEST_BINS) & (n_bins <= _MOST_BINS)
    chance, dof = np.ones(ratio.shape), n_bins[asked] - 1
    chance[asked] = tail(dof, dof * ratio[asked])
    return chance
