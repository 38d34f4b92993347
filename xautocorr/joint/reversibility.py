"""Whether a slow piece and its rest behave as they would in a reversible chain.

A smoothed or driven copy of x is made of the slow part of x's own noise, and so looks
like a mode of x. But cutting it off leaves a hole in the power of the rest, or the two
cancel in long bins, and x itself lacks the power that they claim.
"""

import numpy as np
from scipy import special

from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Floats
from xautocorr.joint.combinations import Observables, quadratic
from xautocorr.spectra.curves import mode_curves

# The levels that are compared, counted from that of the mode: a finer one, where a hole
# has hardly begun, and a coarser one, which stands for all above it.
_COMPARED = ((-1, 1), (-1, 2), (-1, 3), (1, 3))
# The level, counted likewise, whose bins show most of the mode.
_SHOWING = 3
# Trust fades between these chances that noise takes so much power away.
_DOUBTFUL, _REFUTED = 0.01, 0.001


def credence(chance: Floats) -> Floats:
    """From 0 for a chance that refutes the cut, to 1."""
    fade = np.log(chance / _REFUTED) / np.log(_DOUBTFUL / _REFUTED)
    return np.asarray(np.clip(fade, 0.0, 1.0))


def chance_of_hole(
    observables: Observables, level: int, rest: Floats, fitted: Records
) -> Floats:
    """Find the chance that a rest's power falls further than alternation explains."""
    timescale = observables.request.timescales()
    alternating = np.nan_to_num(
        fitted["weight_alternating"] * fitted["variance"][:, None]
    )
    chance = np.ones(len(fitted))
    for down, up in _COMPARED:
        finer, coarser = level + down, level + up
        if coarser > observables.top:
            continue
        before = quadratic(observables.siblings[finer], rest)
        after = quadratic(observables.naive[coarser], rest)
        allowed = alternating @ (
            mode_curves.power(2.0**finer, timescale, True)
            - mode_curves.naive(2.0**coarser, timescale, True)
        )
        dof = observables.n_bins[coarser] - 1, observables.n_pairs[finer]
        chance = np.fmin(chance, special.fdtr(*dof, (after + allowed) / before))
    return chance


def chance_of_shortfall(
    observables: Observables, level: int, whole: Floats, fitted: Records, total: Floats
) -> Floats:
    """Find the chance that each whole shows so little in long bins, if S is `total`.

    Those bins show at least the share of it that they show of the `fitted` piece.
    """
    level = min(level + _SHOWING, observables.top)
    dof = observables.n_bins[level] - 1
    shown = np.minimum(fitted["tau_naive"][:, level] / fitted["tau_int"], 1.0)
    ratio = quadratic(observables.naive[level], whole) / (shown * total)
    return np.asarray(np.fmin(special.chdtr(dof, dof * ratio), 1.0))
