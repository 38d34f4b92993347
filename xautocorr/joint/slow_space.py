"""This module finds the combinations of observables that hold their slowest modes.

Noise that is faster than a bin has as much power in that bin as in a somewhat smaller
one, whatever its timescale. So the ratio of the two powers is 1 in every direction
except those that hold a slower mode. These directions are generalised eigenvectors of
the two matrices of power.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.joint.combinations import Observables, quadratic

# No regression is made on fewer bins than this.
_MIN_BINS = 24
# The finer level lies at least this far down, and has this many differences for each
# direction, so that its own noise matters little.
_LEVELS_DOWN, _PER_DIRECTION = 3, 8
# A ratio must exceed the largest that noise gives by this many widths of the
# Tracy-Widom law. Noise does so with a probability of about 10^−4 at each level.
_BEYOND_EDGE = 4.4
# A mode is measured in the longest bins that show less than this share of its tau_int.
# They are about half its timescale, and keep 85% of its variance.
_SHOWN = 0.3
# Modes within this factor of the slowest cannot be told from it, and go with it.
_ALIKE = 4.0
# The ridge prevents a division by zero if a direction never changes at the finer level.
_RIDGE = 1e-10


class Directions(NamedTuple):
    """These combinations are uncorrelated at `level`, with power 1 at a finer one."""

    level: int
    vectors: Floats
    ratio: Floats
    """This is the `naive` of each combination at `level`."""
    slow: Booleans


def slowest(
    observables: Observables, basis: Floats, max_bins: float
) -> Directions | None:
    """Return the slowest modes in the span of a basis, or None if all may be noise."""
    if basis.shape[1] == 0:
        return None
    n_bins = observables.n_bins
    levels = 1 + np.flatnonzero((n_bins[1:] >= _MIN_BINS) & (n_bins[1:] <= max_bins))
    scan = (_directions(observables, basis, int(level)) for level in levels)
    with_slow_modes = [directions for directions in scan if directions.slow.any()]
    if not with_slow_modes:
        return None
    leaders = np.stack(
        [directions.vectors[:, -1] for directions in with_slow_modes], axis=1
    )
    tau_int = np.nan_to_num(observables.fit(leaders)["tau_int"])
    best = int(tau_int.argmax())
    naive = quadratic(observables.naive, leaders[:, best, None])[:, 0]
    rising = levels[naive[levels] < _SHOWN * tau_int[best] * naive[0]]
    lowest = min(rising.max(initial=0), with_slow_modes[-1].level)
    chosen = next(
        directions for directions in with_slow_modes if directions.level >= lowest
    )

    tau_int = np.zeros(len(chosen.ratio))
    fitted = observables.fit(chosen.vectors[:, chosen.slow])
    tau_int[chosen.slow] = np.nan_to_num(fitted["tau_int"])
    return chosen._replace(slow=chosen.slow & (_ALIKE * tau_int >= tau_int.max()))


def _directions(observables: Observables, basis: Floats, level: int) -> Directions:
    n, dof = basis.shape[1], observables.n_bins[level] - 1
    enough = np.count_nonzero(observables.n_neighbours >= _PER_DIRECTION * n)
    finer = max(min(level - _LEVELS_DOWN, int(enough) - 1), 0)
    coarse = basis.T @ observables.naive[level] @ basis
    fine = basis.T @ observables.power[finer] @ basis + _RIDGE * np.eye(n)
    ratio, vectors = linalg.eigh(coarse, fine)
    # Neighbouring differences share a bin, and so count two thirds each.
    slow = ratio > _noise_limit(n, dof, observables.n_neighbours[finer] * 2 / 3)
    if slow.sum() > 1:
        # A pure mode and a slower one in noise can have equal ratios, and so get mixed.
        # Their shares of the variance set them apart.
        slow_vectors = vectors[:, slow]
        variance = (
            slow_vectors.T @ basis.T @ observables.naive[0] @ basis @ slow_vectors
        )
        ratios = np.diag(ratio[slow])
        slow_vectors = slow_vectors @ linalg.eigh(ratios, variance + _RIDGE * ratios)[1]
        vectors[:, slow] = slow_vectors / np.sqrt(quadratic(fine, slow_vectors))
    return Directions(level, basis @ vectors, quadratic(coarse, vectors), slow)


def _noise_limit(n: int, dof: float, finer_dof: float) -> float:
    """Return the Tracy-Widom bound on the largest ratio of two Wishart matrices."""
    if finer_dof < 2 * n:
        return np.inf
    total = dof + finer_dof - 1
    gamma, phi = 2 * np.arcsin(np.sqrt((np.sort([n, dof]) - 0.5) / total))
    if gamma + phi >= np.pi:
        return np.inf
    centre = 2 * np.log(np.tan((gamma + phi) / 2))
    cubed = 16 / (total**2 * np.sin(gamma + phi) ** 2 * np.sin(gamma) * np.sin(phi))
    return float(np.exp(centre + _BEYOND_EDGE * np.cbrt(cubed)) * finer_dof / dof)
