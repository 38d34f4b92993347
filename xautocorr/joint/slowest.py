"""This module finds the combination of observables that has the largest tau_int."""

import numpy as np
from scipy import special

from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Floats
from xautocorr.joint.combinations import Observables
from xautocorr.joint.coupling import log_errors, with_interval
from xautocorr.joint.slow_space import Directions, slowest

# This is the probability on either side of the 95% interval.
_TAIL_PROBABILITY = 0.025
# The ridge prevents a division by zero if a direction never changes within a bin.
_RIDGE = 1e-9


def combine(observables: Observables, plain: Records) -> tuple[Floats, Records, bool]:
    """Return the slowest combination, its record, and whether a slow mode was found.

    `plain` is the summary of each observable by itself. If no combination stands out
    from noise, or none is slower than the slowest observable, that observable is
    returned as the combination.
    """
    best = int(plain["tau_int"].argmax())
    slowest_observable, errors = plain[[best]], log_errors(plain[[best]])
    # The largest of several similar estimates is more often too large, so its interval
    # is widened downwards.
    n_rivals = max(
        int(np.sum(plain["tau_int_upper"] >= slowest_observable["tau_int_lower"])), 1
    )
    errors[0] *= special.ndtri(_TAIL_PROBABILITY / n_rivals) / special.ndtri(
        _TAIL_PROBABILITY
    )
    slowest_observable = with_interval(
        slowest_observable, slowest_observable["tau_int"], errors
    )
    unit_vector, basis = np.eye(len(plain))[best], observables.basis()
    directions = slowest(observables, basis, np.inf)
    if directions is None:
        return unit_vector, slowest_observable, False

    eigenvectors = directions.vectors[:, directions.is_slow]
    purified_vectors = _purified(observables, basis, directions)
    candidates = observables.standardised(np.hstack([eigenvectors, purified_vectors]))
    fitted = observables.fit(candidates)
    best = int(np.nan_to_num(fitted["tau_int"]).argmax())
    fitted = fitted[[best]]
    if not fitted["tau_int"] > slowest_observable["tau_int"]:
        return unit_vector, slowest_observable, True
    bias_factor = _selection_bias(observables, directions, float(fitted["tau_int"][0]))
    errors = np.hypot(log_errors(fitted), np.log(bias_factor) / 2)
    return (
        candidates[:, best],
        with_interval(fitted, fitted["tau_int"] / bias_factor, errors),
        True,
    )


def _purified(
    observables: Observables, basis: Floats, directions: Directions
) -> Floats:
    """Return combinations with the same slow modes, but as little fast noise as can be.

    Each has the least variance within short bins for a given covariance with one slow
    direction. That variance is well determined, because all samples measure it.
    """
    level, finer_level = directions.level, max(directions.level - 2, 1)
    within_bin_covariance = (
        basis.T
        @ (observables.naive[0] - observables.naive[finer_level] / 2**finer_level)
        @ basis
    )
    variance, axes = np.linalg.eigh(within_bin_covariance)
    axes = basis @ axes
    loadings = (
        axes.T @ observables.naive[level] @ directions.vectors[:, directions.is_slow]
    )
    return np.asarray(axes @ (loadings / np.maximum(variance, _RIDGE)[:, None]))


def _selection_bias(
    observables: Observables, directions: Directions, tau_int: float
) -> float:
    """Return the factor by which choosing the largest eigenvalue biases it upwards.

    This is second-order perturbation theory in the noise. No gap between eigenvalues is
    taken to be smaller than that noise.
    """
    dof = min(observables.n_bins[directions.level], 2 * observables.n_bins[0] / tau_int)
    ratio = np.sort(directions.ratio)
    relative_ratios = np.maximum(ratio[:-1], 0.0) / ratio[-1]
    dof = max(dof, 1.0)
    return float(
        1 + (relative_ratios / np.maximum(1 - relative_ratios, dof**-0.5)).sum() / dof
    )
