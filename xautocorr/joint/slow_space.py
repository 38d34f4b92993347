"""The combinations of observables that hold their slowest modes.

Noise that is faster than a bin has as much power in that bin as in a somewhat smaller
one, whatever its timescale. So the ratio of the two is 1 in every direction but those
that hold a slower mode, and those are eigenvectors of the two matrices.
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
# Widths of the Tracy-Widom law by which a ratio must exceed the largest that noise
# gives. That has a chance of about 10^−4 at each level.
_BEYOND_EDGE = 4.4
# A mode is measured in the longest bins that show less than this share of its tau_int.
# They are about half its timescale, and keep 85% of its variance.
_SHOWN = 0.3
# Modes within this factor of the slowest cannot be told from it, and go with it.
_ALIKE = 4.0
# Keeps a direction that never changes at the finer level from dividing by zero.
_RIDGE = 1e-10


class Directions(NamedTuple):
    """Combinations that are uncorrelated at a level, with power 1 at a finer one."""

    level: int
    vectors: Floats
    ratio: Floats
    """Their `naive` at that level."""
    slow: Booleans


def slowest(
    observables: Observables, basis: Floats, max_bins: float
) -> Directions | None:
    """The slowest modes in the span of a basis, if any stands out from the noise."""
    if basis.shape[1] == 0:
        return None
    n_bins = observables.n_bins
    levels = 1 + np.flatnonzero((n_bins[1:] >= _MIN_BINS) & (n_bins[1:] <= max_bins))
    scan = (_directions(observables, basis, int(level)) for level in levels)
    found = [one for one in scan if one.slow.any()]
    if not found:
        return None
    leaders = np.stack([one.vectors[:, -1] for one in found], axis=1)
    tau_int = np.nan_to_num(observables.fit(leaders)["tau_int"])
    best = int(tau_int.argmax())
    naive = quadratic(observables.naive, leaders[:, best, None])[:, 0]
    rising = levels[naive[levels] < _SHOWN * tau_int[best] * naive[0]]
    lowest = min(rising.max(initial=0), found[-1].level)
    chosen = next(one for one in found if one.level >= lowest)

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
        own = vectors[:, slow]
        variance = own.T @ basis.T @ observables.naive[0] @ basis @ own
        ratios = np.diag(ratio[slow])
        own = own @ linalg.eigh(ratios, variance + _RIDGE * ratios)[1]
        vectors[:, slow] = own / np.sqrt(quadratic(fine, own))
    return Directions(level, basis @ vectors, quadratic(coarse, vectors), slow)


def _noise_limit(n: int, dof: float, finer_dof: float) -> float:
    """The largest ratio of two Wishart matrices, by the Tracy-Widom law."""
    if finer_dof < 2 * n:
        return np.inf
    total = dof + finer_dof - 1
    gamma, phi = 2 * np.arcsin(np.sqrt((np.sort([n, dof]) - 0.5) / total))
    if gamma + phi >= np.pi:
        return np.inf
    centre = 2 * np.log(np.tan((gamma + phi) / 2))
    cubed = 16 / (total**2 * np.sin(gamma + phi) ** 2 * np.sin(gamma) * np.sin(phi))
    return float(np.exp(centre + _BEYOND_EDGE * np.cbrt(cubed)) * finer_dof / dof)
