"""These tests ask whether a slow piece and its rest behave as in a reversible chain.

`coupling` defines the pieces, the rest and S. Adding the S of a piece and its rest is
right if they are uncorrelated, as distinct modes of a reversible chain are. It is wrong
for an observable x if another observable is a smoothed copy of x, or is driven by x.
That other one is made of the low frequencies of the fast noise of x, and only looks
like a slow mode of x.

There are two signs of this. Subtracting the piece leaves a *hole*: the binning curve of
the rest falls at long bins. Or the piece and the rest cancel, and leave a *shortfall*:
long bins of x scatter less than the sum of their S predicts.
"""

import numpy as np
from scipy import special

from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Floats
from xautocorr.joint.combinations import Observables, quadratic
from xautocorr.spectra.curves import mode_curves

# The test for a hole compares these pairs of a finer and a coarser level, given as
# offsets from the level of the mode. At the finer level, the binning curve has hardly
# begun to fall. At the coarser level the test uses `naive` and not `power`, because
# `naive` also includes the fluctuations that are slower than those bins.
_LEVEL_OFFSETS = ((-1, 1), (-1, 2), (-1, 3), (1, 3))
# The test for a shortfall looks this many levels above the level of the mode, where the
# mode's binning curve has reached most of its final value.
_PLATEAU_OFFSET = 3
# A split is fully trusted if both tests have p-values above the first limit, and not at
# all if one is below the second. In between, trust is linear in log p.
_FULL_TRUST_P_VALUE, _NO_TRUST_P_VALUE = 0.01, 0.001


def credence(p_value: Floats) -> Floats:
    """Map a p-value to a trust, from 0 if it refutes the split into pieces up to 1."""
    trust = np.log(p_value / _NO_TRUST_P_VALUE) / np.log(
        _FULL_TRUST_P_VALUE / _NO_TRUST_P_VALUE
    )
    return np.asarray(np.clip(trust, 0.0, 1.0))


def chance_of_hole(
    observables: Observables, level: int, rest: Floats, fitted: Records
) -> Floats:
    """Return the p-value of an F-test for a fall in the binning curve of each rest.

    In a reversible chain only alternating modes make the curve fall, so the fall due to
    those in `fitted` is allowed for. The result is the least p-value over the pairs of
    levels.
    """
    timescale = observables.request.timescales()
    alternating_variance = np.nan_to_num(
        fitted["weight_alternating"] * fitted["variance"][:, None]
    )
    p_value = np.ones(len(fitted))
    for finer_offset, coarser_offset in _LEVEL_OFFSETS:
        finer, coarser = level + finer_offset, level + coarser_offset
        if coarser > observables.top:
            continue
        fine_power = quadratic(observables.sibling_power[finer], rest)
        coarse_naive = quadratic(observables.naive[coarser], rest)
        allowed_fall = alternating_variance @ (
            mode_curves.power(2.0**finer, timescale, True)
            - mode_curves.naive(2.0**coarser, timescale, True)
        )
        dof = observables.n_bins[coarser] - 1, observables.n_pairs[finer]
        p_value = np.fmin(
            p_value, special.fdtr(*dof, (coarse_naive + allowed_fall) / fine_power)
        )
    return p_value


def chance_of_shortfall(
    observables: Observables,
    level: int,
    combinations: Floats,
    fitted: Records,
    total: Floats,
) -> Floats:
    """Return the p-value of a χ² test that long bins scatter too little for S.

    `total` is the S that the split claims for each combination, and `fitted` is the fit
    of its slow piece. The piece is the slowest part. So the combination's `naive`
    should have reached at least the same share of its final value as the piece's has.
    """
    level = min(level + _PLATEAU_OFFSET, observables.top)
    dof = observables.n_bins[level] - 1
    reached_share = np.minimum(fitted["tau_naive"][:, level] / fitted["tau_int"], 1.0)
    ratio = quadratic(observables.naive[level], combinations) / (reached_share * total)
    return np.asarray(np.fmin(special.chdtr(dof, dof * ratio), 1.0))
