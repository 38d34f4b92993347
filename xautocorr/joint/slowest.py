"""The combination of observables that has the largest tau_int."""

import numpy as np
from scipy import special

from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Floats
from xautocorr.joint.combinations import Observables
from xautocorr.joint.coupling import log_errors, with_interval
from xautocorr.joint.slow_space import Directions, slowest

# The chance on either side of the interval.
_TAIL = 0.025
# Keeps a direction that never changes within a bin from dividing by zero.
_RIDGE = 1e-9


def combine(observables: Observables, plain: Records) -> tuple[Floats, Records, bool]:
    """The combination, its one record, and whether it stands out from the noise.

    The slowest observable stands in unless some combination does, and is slower.
    """
    best = int(plain["tau_int"].argmax())
    single, errors = plain[[best]], log_errors(plain[[best]])
    # As the largest of those that are about as slow, it is too large more often.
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
    """The same modes with the least scatter inside bins, which all samples measure."""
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
    """The factor by which the choice among its rivals raises the largest eigenvalue.

    This is second-order perturbation by the noise, with no gap below that noise.
    """
    dof = min(observables.n_bins[directions.level], 2 * observables.n_bins[0] / tau_int)
    ratio = np.sort(directions.ratio)
    rivals = np.maximum(ratio[:-1], 0.0) / ratio[-1]
    dof = max(dof, 1.0)
    return float(1 + (rivals / np.maximum(1 - rivals, dof**-0.5)).sum() / dof)
