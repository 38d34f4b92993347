"""Solve MBAR's equations Σ p_k = N_k, and differentiate the solution.

`mixture.py` defines the windows, labels and offsets, and the symbols D, p_k and N_k.
Arguments named `sums` are records with the fields that `mixture.Weighing` lists. Their
field "misfit" is a convex function of the offsets, whose gradient Σ p_k − N_k vanishes
at the solution. H is its Hessian.
"""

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

# The equations count as solved when the next Newton step δ has δᵀHδ below this. That is
# roughly its squared length in standard errors.
_MAX_SQUARED_STEP = 1e-4
# Up to this many steps of MBAR's self-consistent iteration precede Newton's method.
# They remove a constant of any size in a window's potential, which would take Newton's
# method many steps.
_MAX_FIXED_POINT_STEPS = 3
# These are the options of scipy's minimiser, with radii in kT. Its test of the gradient
# is turned off, because `is_solved` decides when to stop.
_TRUST_REGION: Any = {
    "initial_trust_radius": 10.0,
    "max_trust_radius": np.inf,
    "maxiter": 500,
    "gtol": 0.0,
}
# This share of a window's mean number of samples is added to the Hessian's diagonal. It
# keeps the Hessian invertible if some windows do not overlap.
_RIDGE = 1e-13
# `reweighted_probes` leaves an average alone if no probe changes the logarithm of its
# weight by more than this. The first order is then accurate enough, and linear
# identities between averages keep holding exactly.
_MAX_LINEAR_REWEIGHTING = 0.3


def solve(
    compute_sums: Callable[[Floats], Records], start: Floats, sampled: Integers
) -> Floats:
    """Minimise the convex misfit, and return the offsets, even if it did not converge.

    `compute_sums` makes one pass over the samples at the given offsets. `sampled` has
    the index of each window's label.
    """

    @functools.lru_cache(2)
    def cached(offsets: bytes) -> Records:
        return compute_sums(np.frombuffer(offsets))

    def sums(offsets: Floats) -> Records:
        return cached(offsets.tobytes())

    def stop_if_close(offsets: Floats) -> None:
        if is_solved(sums(offsets)):
            raise StopIteration

    offsets = start
    for _ in range(_MAX_FIXED_POINT_STEPS):
        current_sums = sums(offsets)
        offset_error = (
            offsets
            + current_sums["log_total"][sampled]
            - np.log(np.maximum(current_sums["count"], 1))
        )
        offset_error[np.isinf(offset_error)] = 0.0
        if np.abs(offset_error).max() < 1:
            break
        offsets = offsets - offset_error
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
    final_sums = sums(offsets)
    return offsets + _newton_step(final_sums) if is_solved(final_sums) else offsets


def is_solved(sums: Records) -> bool:
    return bool(-_gradient(sums) @ _newton_step(sums) < _MAX_SQUARED_STEP)


def hessian(shared: Floats, count: Floats) -> Floats:
    """Return the Hessian of the misfit, given `shared`, the matrix Σ p_j p_k.

    Adding one constant to all offsets leaves the misfit unchanged, so the exact Hessian
    is singular. A constant matrix is added, which removes that zero mode.
    """
    links = (shared + shared.T) / 2 * (1 - np.eye(len(shared)))
    mean_count = max(count.mean(), 1.0)
    diagonal = np.diag(links.sum(1) + _RIDGE * mean_count)
    return np.asarray(diagonal - links + mean_count / len(count))


def parents_of(sums: Records, rows: Rows) -> Integers:
    """Return each label's parent in the tree of the largest overlaps.

    The windows form a maximum spanning tree of their overlaps, and a label that was not
    sampled hangs from the window that it overlaps most. An *increment* is a label's
    free energy minus that of its parent. Any difference of free energies is the sum of
    the increments on the path between its labels, and inherits only their flags.
    """
    links = np.triu(sums["shared"], 1)
    tree = csgraph.minimum_spanning_tree(np.triu(1 + links.max() - links, 1))
    predecessors = csgraph.breadth_first_order(tree, 0, directed=False)[1]
    parents = rows.sampled[sums["overlap"].argmax(1)]
    parents[rows.sampled] = rows.sampled[np.maximum(predecessors, 0)]
    return np.asarray(parents)


def linearise(
    sums: Records, rows: Rows, offsets: Floats, parents: Integers
) -> tuple[Floats, Influence]:
    """Return the results (1 + observable, label), and how the samples move them.

    The first row holds the increments, and the others the averages of the observables.
    If the sums Σ p_k change by δ, the offsets change by −H⁻¹δ. A change g of the
    offsets in turn changes each sample's log D by Σ p_k g_k.
    """
    overlap, averages = sums["overlap"], sums["observed"].sum(-1)
    covariances = sums["observed"] - averages[..., None] * overlap
    offset_slopes = np.concatenate([overlap - overlap[parents], *-covariances])
    slopes = -offset_slopes @ np.linalg.inv(hessian(sums["shared"], sums["count"]))
    values = np.vstack([sums["log_total"][parents] - sums["log_total"], averages])
    values += (slopes @ _gradient(sums)).reshape(values.shape)
    return values, Influence(
        rows, offsets, parents, sums["log_total"], averages, slopes
    )


@np.errstate(all="ignore")
def reweighted_probes(
    results: Expansion, sums: Records, sampled: Integers
) -> Expansion:
    """Recompute the observables' probes with their exact dependence on the offsets.

    A *probe* is a result that another run might have given, and serves to detect
    nonlinear functions; see `estimates/algebra/expansion.py`. `results` has the free
    energies and the observables, with probes that are linear in the noise. But a
    window's weight in an average is an exponential of its free energy. With that
    exponential, a histogram stays positive however uncertain the free energies are, and
    its logarithm is nearly linear in them.
    """
    probe_changes = results.points - results.points[..., :1]
    overlap, observed, shifts = (
        sums["overlap"],
        sums["observed"],
        -probe_changes[0, sampled],
    )
    window_factors = np.exp(shifts - shifts.max(0))
    total, averages = overlap @ window_factors, observed.sum(-1, keepdims=True)
    weight_ratio = (
        abs(observed) @ window_factors / abs(observed).sum(-1, keepdims=True) / total
    )
    direct_change = probe_changes[1:] - (observed - averages * overlap) @ shifts
    nonlinear_change = (
        observed @ window_factors / total - averages + weight_ratio * direct_change
    )
    is_nonlinear = (
        abs(np.log(weight_ratio)).max(-1, keepdims=True) > _MAX_LINEAR_REWEIGHTING
    )
    points = results.points.copy()
    points[1:] = np.where(
        is_nonlinear, points[1:, :, :1] + nonlinear_change, points[1:]
    )
    return replace(results, points=points)


def _gradient(sums: Records) -> Floats:
    """Return Σ p_k − N_k, computed without the large terms that cancel."""
    return np.asarray((sums["chances"] - sums["chances"].T).sum(1))


def _newton_step(sums: Records) -> Floats:
    curvature = hessian(sums["shared"], sums["count"])
    return np.asarray(-np.linalg.solve(curvature, _gradient(sums)))
