"""This module finds the combination of observables that has the largest tau_int."""

import numpy as np
from scipy import special

from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Floats
from xautocorr.joint.combinations import Observables
from xautocorr.joint.coupling import log_errors, with_interval
from xautocorr.joint.slow_space import Directions, slowest

# This is the probability on either side of the 95% interval.
_TAIL = 0.025
# The ridge prevents a division by zero if a direction never changes within a bin.
_RIDGE = 1e-9


def combine(observables: Observables, plain: Records) -> tuple[Floats, Records, bool]:
    """Return the slowest combination, its record, and whether it stands out from noise.

    The slowest observable is returned instead, unless a combination stands out and is
    slower.
    """
    best = int(plain["tau_int"].argmax())
    single, errors = plain[[best]], log_errors(plain[[best]])
    # The largest of several similar estimates is more often too large, so its interval
    # is widened downwards.
    n_rivals = max(int(np.sum(plain["tau_int_upper"] >= single["tau_int_lower"])), 1)
    errors[0] *= special.ndtri(_TAIL / n_rivals) / special.ndtri(_TAIL)
    single = with_interval(single, single["tau_int"], errors)
    unit, basis = np.eye(len(plain))[best], observables.basis()
    directions = slowest(observables, basis, np.inf)
    if directions is None:
        return unit, single, False

    rough = directions.vectors[:, directions.slow]
    pure = _purified(observables, basis, directions)
    candidates = observables.standardised(np.hstack([rough, pure]))
    fitted = observables.fit(candidates)
    best = int(np.nan_to_num(fitted["tau_int"]).argmax())
    fitted = fitted[[best]]
    if not fitted["tau_int"] > single["tau_int"]:
        return unit, single, True
    gain = _selection(observables, directions, float(fitted["tau_int"][0]))
    errors = np.hypot(log_errors(fitted), np.log(gain) / 2)
    return (
        candidates[:, best],
        with_interval(fitted, fitted["tau_int"] / gain, errors),
        True,
    )


def _purified(
    observables: Observables, basis: Floats, directions: Directions
) -> Floats:
    """Return combinations with the same slow modes and the least scatter inside bins.

    That scatter is well determined, because all samples measure it.
    """
    level, finer = directions.level, max(directions.level - 2, 1)
    inside = (
        basis.T @ (observables.naive[0] - observables.naive[finer] / 2**finer) @ basis
    )
    variance, axes = np.linalg.eigh(inside)
    axes = basis @ axes
    loadings = (
        axes.T @ observables.naive[level] @ directions.vectors[:, directions.slow]
    )
    return np.asarray(axes @ (loadings / np.maximum(variance, _RIDGE)[:, None]))


def _selection(
    observables: Observables, directions: Directions, tau_int: float
) -> float:
    """Return the factor by which choosing the largest eigenvalue biases it upwards.

    This is second-order perturbation theory in the noise. No gap between eigenvalues is
    taken to be smaller than that noise.
    """
    dof = min(observables.n_bins[directions.level], 2 * observables.n_bins[0] / tau_int)
    ratio = np.sort(directions.ratio)
    rivals = np.maximum(ratio[:-1], 0.0) / ratio[-1]
    dof = max(dof, 1.0)
    return float(1 + (rivals / np.maximum(1 - rivals, dof**-0.5)).sum() / dof)
