"""Whether neighbouring windows are correlated, and whether two weightings agree."""

from typing import Any

import numpy as np

from xautocorr.checks.evidence import ramp, threshold
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.estimates.algebra import primaries
from xautocorr.estimates.algebra.expansion import Expansion
from xautocorr.estimates.duck_array import Estimates
from xautocorr.estimates.errors.error_bars import table_of
from xautocorr.mbar.faults import Fault
from xautocorr.mbar.mixture import Rows
from xautocorr.status import Status

# The most runs of independent windows that each of two tests takes for one ensemble.
# That mistake only makes the error bar less sharp, so it need not be rare.
_FALSE_COUPLING = 0.02
# A difference between the weightings begins to count where chance explains it in the
# first share of the runs, and counts in full and is flagged at the second.
_FALSE_DISAGREEMENT = np.array([0.03, 0.003])
# A difference with one of these flags has no error bar to be measured by.
_WITHOUT_PULL = Status.CONSTANT | Status.HEAVY_TAILS | Status.ROUNDING


@np.errstate(invalid="ignore")
def are_coupled(excess: Floats, parents: Integers, rows: Rows) -> bool:
    """Whether a window and its parent are correlated in what they add at its label.

    `excess` has the bins (window and result, replica, bin). The differences of adjacent
    bins are nearly independent however slow a window is, so their products are summed
    at each level: for each pair of windows, and over all pairs.
    """
    shape = len(rows.own), -1, len(parents), *excess.shape[1:]
    children = np.flatnonzero(parents[rows.own] != rows.own)
    labels = rows.own[children]
    partners = (parents[labels, None] == rows.own).argmax(1)
    bins = excess.reshape(shape)[np.stack([children, partners]), :, labels]
    bins = bins / abs(bins).max((-2, -1), keepdims=True)  # Or squares would underflow.
    scores = []
    while (n_bins := bins.shape[-1] // 2 * 2) and len(children):
        even, odd = bins[..., :n_bins:2], bins[..., 1:n_bins:2]
        products, bins = (even - odd).prod(0), even + odd
        scores.append(products.sum((-2, -1)) / np.sqrt((products**2).sum((-2, -1))))
    if not scores:
        return True
    of_pairs = np.nan_to_num(scores, posinf=0, neginf=0)
    of_all = of_pairs.sum(1) / np.sqrt(len(children))
    return any(
        abs(score).max() > threshold(_FALSE_COUPLING, score.size)
        for score in (of_pairs, of_all)
    )


def widened(
    balanced: Any, plain: Any, sample_weight: Floats, rows: Rows
) -> tuple[Any, list[Fault]]:
    """Add the difference to plain MBAR to the errors, if chance does not explain it.

    Both results are (1 + observable, label), with increments first. The difference is
    one source of error for all, whose flag reaches whatever it matters to.
    """
    difference = (plain - balanced).expansion
    tested = difference.rows[:, rows.own]
    # The observables rest on the free energies, but have no say in their errors.
    shares = np.full((len(tested), 1), _disagreement(difference.take(tested[0])))
    if len(tested) > 1:
        shares[1:] = max(
            shares[0, 0], _disagreement(difference.take(tested[1:].ravel()))
        )
    slow = rows.named(sample_weight < 1)
    for share in np.unique(shares[shares > 0]):
        moves = np.where(shares == share, share * difference.value, 0.0)
        # The name tells this source from that of any other call.
        name = f"weights of the windows {slow} ({primaries.digest_of([moves])[:6]})"
        source = primaries.external(name, np.zeros(1), np.ones(1), np.ones((1, 1)))
        source.table["status"] = Status.REPLICAS_DISAGREE.value * (share == 1)
        balanced = (
            balanced + Estimates(Expansion.of_primaries(np.zeros(1), source)) * moves
        )
    cure = (
        f"the slow windows {slow} disagree with the faster ones; run all longer, and "
        "compare with balance=False"
    )
    nowhere = np.zeros(len(rows.labels), int)
    fault = Fault(Status.REPLICAS_DISAGREE, nowhere, nowhere > 0, cure)
    return balanced, [fault] if shares[0, 0] == 1 else []


@np.errstate(invalid="ignore", divide="ignore")
def _disagreement(differences: Expansion) -> float:
    """From 0 if chance explains the largest of them, to 1 if it does not."""
    table = table_of(differences)
    pulls = abs(differences.value) / table["std_error"]
    pulls = pulls[table["status"] & _WITHOUT_PULL.value == 0]
    ends = threshold(_FALSE_DISAGREEMENT, len(pulls))
    return float(ramp(pulls, ends).max(initial=0.0))
