"""These tests ask whether a slow piece and its rest behave as in a reversible chain.

A smoothed or driven copy of x is made of the slow part of the noise of x, and so looks
like a mode of x. But subtracting it leaves a *hole* in the power of the rest. Or the
two cancel in long bins, and x shows a *shortfall* from the power that they predict.
`coupling` defines the pieces, the rest and S.
"""

import numpy as np
from scipy import special

from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Floats
from xautocorr.joint.combinations import Observables, quadratic
from xautocorr.spectra.curves import mode_curves

# These pairs of levels are compared, counted from the level of the mode. In the finer
# level a hole has hardly begun, and the coarser level stands for all above it.
_COMPARED = ((-1, 1), (-1, 2), (-1, 3), (1, 3))
# The bins this many levels above the level of the mode show most of the mode.
_SHOWING = 3
# Trust fades between these probabilities that noise takes so much power away.
_DOUBTFUL, _REFUTED = 0.01, 0.001


def credence(chance: Floats) -> Floats:
    """Map a p-value to a trust, from 0 if it refutes the split into pieces up to 1."""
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
    """Find the chance that each `whole` shows so little in long bins if S is `total`.

    The long bins show at least the same share of S as they do for the `fitted` piece.
    """
    level = min(level + _SHOWING, observables.top)
    dof = observables.n_bins[level] - 1
    shown = np.minimum(fitted["tau_naive"][:, level] / fitted["tau_int"], 1.0)
    ratio = quadratic(observables.naive[level], whole) / (shown * total)
    return np.asarray(np.fmin(special.chdtr(dof, dof * ratio), 1.0))
