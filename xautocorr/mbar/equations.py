"""Solve MBAR's equations Σ p_k = N_k, and differentiate the solution."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize
from scipy.sparse import csgraph

from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.estimates.algebra.expansion import Expansion
from xautocorr.mbar.mixture import Influence, Rows

# Newton's method stops when its next step has this squared length, in standard errors.
_CLOSE = 1e-4
# Up to so many self-consistent steps come first, as they remove constants of any size.
_RESCALINGS = 3
# Newton's steps are in kT. Only `_CLOSE` ends them early.
_TRUST_REGION: Any = {
    "initial_trust_radius": 10.0,
    "max_trust_radius": np.inf,
    "maxiter": 500,
    "gtol": 0.0,
}
# This share of the samples keeps a Hessian regular if the windows fall apart.
_RIDGE = 1e-13
# An average that no probe reweights by more than this share keeps probes of first
# order, which are close enough, and with which sums that should cancel do so exactly.
_STRAIGHT = 0.3


def solve(
    weigh: Callable[[Floats], Records], start: Floats, sampled: Integers
) -> Floats:
    """Minimise the convex misfit, and return the offsets, even if it did not converge.

    `weigh` is a pass over the samples, and `sampled` has the label of each window.
    """

    @functools.lru_cache(2)
    def cached(offsets: bytes) -> Records:
        return weigh(np.frombuffer(offsets))

    def sums(offsets: Floats) -> Records:
        return cached(offsets.tobytes())

    def stop_if_close(offsets: Floats) -> None:
        if is_solved(sums(offsets)):
            raise StopIteration

    offsets = start
    for _ in range(_RESCALINGS):
        current = sums(offsets)
        miss = (
            offsets
            + current["log_total"][sampled]
            - np.log(np.maximum(current["count"], 1))
        )
        miss[np.isinf(miss)] = 0.0
        if np.abs(miss).max() < 1:
            break
        offsets = offsets - miss
    if not is_solved(sums(offsets)):
        offsets = optimize.minimize(  # type: ignore[call-overload]
            lambda g: sums(g)["misfit"].item(),
            offsets,
            method="trust-exact",
            jac=lambda g: _gradient(sums(g)),
            hess=lambda g: hessian(sums(g)["shared"], sums(g)["count"]),
            callback=stop_if_close,
            options=_TRUST_REGION,
        ).x
    final = sums(offsets)
    return offsets + _newton_step(final) if is_solved(final) else offsets


def is_solved(sums: Records) -> bool:
    return bool(-_gradient(sums) @ _newton_step(sums) < _CLOSE)


def hessian(shared: Floats, count: Floats) -> Floats:
    """Return the Hessian of the misfit, given the `shared` samples Σ p_j p_k.

    A constant in all offsets changes nothing, so a term is added that fixes it.
    """
    links = (shared + shared.T) / 2 * (1 - np.eye(len(shared)))
    size = max(count.mean(), 1.0)
    diagonal = np.diag(links.sum(1) + _RIDGE * size)
    return np.asarray(diagonal - links + size / len(count))


def parents_of(sums: Records, rows: Rows) -> Integers:
    """Return each label's parent in the tree of the largest overlaps.

    A difference of free energies is then made of the increments between its two labels,
    and takes no flags from other increments.
    """
    links = np.triu(sums["shared"], 1)
    tree = csgraph.minimum_spanning_tree(np.triu(1 + links.max() - links, 1))
    predecessors = csgraph.breadth_first_order(tree, 0, directed=False)[1]
    parents = rows.sampled[sums["overlap"].argmax(1)]
    parents[rows.sampled] = rows.sampled[np.maximum(predecessors, 0)]
    return np.asarray(parents)


def linearised(
    sums: Records, rows: Rows, offsets: Floats, parents: Integers
) -> tuple[Floats, Influence]:
    """Return the results (1 + observable, label), and how the samples move them.

    If Σ p moves by δ, the offsets move by −H⁻¹δ, and each log D by p times that.
    """
    overlap, averages = sums["overlap"], sums["observed"].sum(-1)
    covariances = sums["observed"] - averages[..., None] * overlap
    on_offsets = np.concatenate([overlap - overlap[parents], *-covariances])
    slopes = -on_offsets @ np.linalg.inv(hessian(sums["shared"], sums["count"]))
    values = np.vstack([sums["log_total"][parents] - sums["log_total"], averages])
    values += (slopes @ _gradient(sums)).reshape(values.shape)
    return values, Influence(
        rows, offsets, parents, sums["log_total"], averages, slopes
    )


@np.errstate(all="ignore")
def reweighted_probes(
    results: Expansion, sums: Records, sampled: Integers
) -> Expansion:
    """Move the averages at each probe as its free energies would reweight the windows.

    `results` has the free energies and the observables, with probes of first order. But
    the windows' weights are exponentials of the free energies. So a histogram stays
    positive however uncertain those are, and its logarithm is nearly linear in them.
    """
    moves = results.points - results.points[..., :1]
    overlap, observed, shifts = sums["overlap"], sums["observed"], -moves[0, sampled]
    factors = np.exp(shifts - shifts.max(0))
    total, averages = overlap @ factors, observed.sum(-1, keepdims=True)
    gain = abs(observed) @ factors / abs(observed).sum(-1, keepdims=True) / total
    direct = moves[1:] - (observed - averages * overlap) @ shifts
    curved = observed @ factors / total - averages + gain * direct
    is_curved = abs(np.log(gain)).max(-1, keepdims=True) > _STRAIGHT
    points = results.points.copy()
    points[1:] = np.where(is_curved, points[1:, :, :1] + curved, points[1:])
    return replace(results, points=points)


def _gradient(sums: Records) -> Floats:
    """Return Σ p_k − N_k, computed without the large terms that cancel."""
    return np.asarray((sums["chances"] - sums["chances"].T).sum(1))


def _newton_step(sums: Records) -> Floats:
    curvature = hessian(sums["shared"], sums["count"])
    return np.asarray(-np.linalg.solve(curvature, _gradient(sums)))
