"""Whether neighbouring windows are correlated, and whether two weightings agree."""

from typing import Any

import numpy as np
from scipy import special

from xautocorr.checks.evidence import ramp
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
_FALSE_DISCORD = np.array([0.03, 0.003])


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
    scores = []
    while (n_bins := bins.shape[-1] // 2 * 2) and len(children):
        even, odd = bins[..., :n_bins:2], bins[..., 1:n_bins:2]
        products, bins = (even - odd).prod(0), even + odd
        scores.append(products.sum((-2, -1)) / np.sqrt((products**2).sum((-2, -1))))
    if not scores:
        return True
    of_pairs = np.nan_to_num(scores)
    of_all = of_pairs.sum(1) / np.sqrt(len(children))
    return any(
        abs(score).max() > _threshold(_FALSE_COUPLING, score.size)
        for score in (of_pairs, of_all)
    )


@np.errstate(invalid="ignore", divide="ignore")
def widened(
    balanced: Any, plain: Any, sample_weight: Floats, rows: Rows
) -> tuple[Any, list[Fault]]:
    """Add the difference to plain MBAR to the errors, if chance does not explain it.

    Both results are (1 + observable, label), with increments first. The difference is
    one source of error for all, whose flag reaches whatever it matters to.
    """
    difference = (plain - balanced).expansion
    tested = difference.take(rows.own)
    pulls = np.nan_to_num(abs(tested.value) / table_of(tested)["std_error"], posinf=0)
    print("pulls", pulls.round(1), sample_weight.round(2)) if __import__("os").environ.get("DBG") else None
    share = ramp(pulls.max(), _threshold(_FALSE_DISCORD, max(len(pulls) - 1, 1)))
    if not share:
        return balanced, []
    name = f"balance of the windows {rows.named(sample_weight < 1)}"
    source = primaries.external(name, pulls.max()[None], np.ones(1), np.ones((1, 1)))
    source.table["status"] = Status.REPLICAS_DISAGREE.value * (share == 1)
    unit = Estimates(Expansion.of_primaries(np.zeros(1), source))
    cure = f"the slow windows {rows.named(sample_weight < 1)} disagree with the faster "
    cure += "ones; run all longer, and compare with balance=False"
    nowhere = np.zeros(len(rows.labels), int)
    fault = Fault(Status.REPLICAS_DISAGREE, nowhere, nowhere > 0, cure)
    return balanced + unit * share * difference.value, [fault] if share == 1 else []


def _threshold(false_alarm_rate: Any, n_tests: int) -> Any:
    """The pull that one of so many exceeds in this share of the runs."""
    return -special.ndtri(false_alarm_rate / (2 * n_tests))
