"""This module finds the combinations of observables that hold their slowest modes.

The binning curve of a combination is flat once the bins are longer than all its modes.
So the ratio of its `naive` at one level to its `power` at a finer level is about 1,
unless it has a mode that is slower than the finer bins. The combinations with the
largest ratios, called *directions* here, are generalised eigenvectors of those two
matrices of `Observables`.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.joint.combinations import Observables, quadratic

# A level with fewer bins than this is too noisy to be searched for slow directions.
_MIN_BINS = 24
# Where possible, the finer level lies at least this many levels below the coarser one.
_MIN_LEVELS_APART = 3
# It also has this many pairs of neighbouring bins for each direction, so that its own
# noise matters little.
_MIN_PAIRS_PER_DIRECTION = 8
# Without a slow mode, the logarithm of the largest ratio follows the Tracy-Widom law. A
# direction counts as slow if it lies this many scale units above that law's centre. The
# false-alarm rate is about 10^−4 at each level.
_TRACY_WIDOM_LIMIT = 4.4
# A mode is measured at the highest level at which its `naive` is still below this share
# of its tau_int. Those bins are about half as long as its timescale, and their averages
# keep 85% of its variance.
_MAX_NAIVE_SHARE = 0.3
# A direction whose tau_int is within this factor of the largest cannot be told from the
# slowest, and is returned with it. Faster directions are not marked as slow.
_SAME_MODE_RATIO = 4.0
# The ridge prevents a division by zero if a direction never changes at the finer level.
_RIDGE = 1e-10


class Directions(NamedTuple):
    """These are the generalised eigenvectors at one level.

    The columns of `vectors` are combinations that are uncorrelated in the bins of
    `level`, and are scaled to have the `power` 1 at a finer level.
    """

    level: int
    vectors: Floats
    ratio: Floats
    """This is the `naive` of each combination at `level`, over its finer `power`."""
    is_slow: Booleans


def slowest(
    observables: Observables, basis: Floats, max_bins: float
) -> Directions | None:
    """Return the slowest modes in the span of a basis, or None if all may be noise.

    Only the levels with at most `max_bins` bins are searched.
    """
    if basis.shape[1] == 0:
        return None
    n_bins = observables.n_bins
    levels = 1 + np.flatnonzero((n_bins[1:] >= _MIN_BINS) & (n_bins[1:] <= max_bins))
    directions_by_level = (
        _directions(observables, basis, int(level)) for level in levels
    )
    with_slow_modes = [
        directions for directions in directions_by_level if directions.is_slow.any()
    ]
    if not with_slow_modes:
        return None
    slowest_vectors = np.stack(
        [directions.vectors[:, -1] for directions in with_slow_modes], axis=1
    )
    tau_int = np.nan_to_num(observables.fit(slowest_vectors)["tau_int"])
    best = int(tau_int.argmax())
    naive = quadratic(observables.naive, slowest_vectors[:, best, None])[:, 0]
    rising_levels = levels[naive[levels] < _MAX_NAIVE_SHARE * tau_int[best] * naive[0]]
    min_level = min(rising_levels.max(initial=0), with_slow_modes[-1].level)
    best_directions = next(
        directions for directions in with_slow_modes if directions.level >= min_level
    )

    tau_int = np.zeros(len(best_directions.ratio))
    fitted = observables.fit(best_directions.vectors[:, best_directions.is_slow])
    tau_int[best_directions.is_slow] = np.nan_to_num(fitted["tau_int"])
    return best_directions._replace(
        is_slow=best_directions.is_slow & (_SAME_MODE_RATIO * tau_int >= tau_int.max())
    )


def _directions(observables: Observables, basis: Floats, level: int) -> Directions:
    n, dof = basis.shape[1], observables.n_bins[level] - 1
    n_usable_levels = np.count_nonzero(
        observables.n_neighbours >= _MIN_PAIRS_PER_DIRECTION * n
    )
    finer_level = max(min(level - _MIN_LEVELS_APART, int(n_usable_levels) - 1), 0)
    coarse_naive = basis.T @ observables.naive[level] @ basis
    fine_power = basis.T @ observables.power[finer_level] @ basis + _RIDGE * np.eye(n)
    ratio, vectors = linalg.eigh(coarse_naive, fine_power)
    # Successive differences share a bin, and so each is worth 2/3 of a degree of
    # freedom.
    is_slow = ratio > _noise_limit(
        n, dof, observables.n_neighbours[finer_level] * 2 / 3
    )
    if is_slow.sum() > 1:
        # A pure mode can have the same ratio as a slower mode that is buried in fast
        # noise, and the eigenvectors then mix the two. They differ in the variance of
        # single samples, so diagonalising against that separates them.
        slow_vectors = vectors[:, is_slow]
        variance = (
            slow_vectors.T @ basis.T @ observables.naive[0] @ basis @ slow_vectors
        )
        ratios = np.diag(ratio[is_slow])
        slow_vectors = slow_vectors @ linalg.eigh(ratios, variance + _RIDGE * ratios)[1]
        vectors[:, is_slow] = slow_vectors / np.sqrt(
            quadratic(fine_power, slow_vectors)
        )
    return Directions(level, basis @ vectors, quadratic(coarse_naive, vectors), is_slow)


def _noise_limit(n: int, dof: float, finer_dof: float) -> float:
    """Return the ratio that noise alone rarely exceeds in any of n directions.

    This is the Tracy-Widom approximation for the largest generalised eigenvalue of two
    Wishart matrices, with `dof` and `finer_dof` degrees of freedom.
    """
    if finer_dof < 2 * n:
        return np.inf
    total_dof = dof + finer_dof - 1
    gamma, phi = 2 * np.arcsin(np.sqrt((np.sort([n, dof]) - 0.5) / total_dof))
    if gamma + phi >= np.pi:
        return np.inf
    centre = 2 * np.log(np.tan((gamma + phi) / 2))
    scale_cubed = 16 / (
        total_dof**2 * np.sin(gamma + phi) ** 2 * np.sin(gamma) * np.sin(phi)
    )
    return float(
        np.exp(centre + _TRACY_WIDOM_LIMIT * np.cbrt(scale_cubed)) * finer_dof / dof
    )
