"""Less weight for slow windows, and the test of that result against plain MBAR."""

from typing import Any

import numpy as np

from xautocorr.checks.evidence import ramp, threshold
from xautocorr.compiling.compiled import Floats
from xautocorr.estimates.algebra import primaries
from xautocorr.estimates.algebra.expansion import Expansion, flattened
from xautocorr.estimates.duck_array import Estimates
from xautocorr.estimates.errors.error_bars import table_of
from xautocorr.mbar.faults import Fault
from xautocorr.mbar.mixture import Influence
from xautocorr.status import Status

# MBAR trusts all samples alike, so a slow window's noise would drown what its faster
# neighbours know. Beyond this factor on the least tau_int, its samples count for less.
# Within it there is little to gain, and the result is that of plain MBAR.
_SLOWER = 2.0
# A difference between the weightings begins to count where chance explains it in the
# first share of the runs, and counts in full and is flagged at the second.
_FALSE_DISAGREEMENT = np.array([0.03, 0.003])
# A difference with one of these flags has no error bar to be measured by.
_WITHOUT_PULL = Status.CONSTANT | Status.HEAVY_TAILS | Status.ROUNDING


def sample_weights(tau_int: Floats) -> Floats:
    """Return what a sample of each window counts for, given the windows' `tau_int`."""
    return np.asarray(np.minimum(_SLOWER * tau_int.min() / tau_int, 1.0))


def widened(
    balanced: Any, plain: Any, sample_weight: Floats, influence: Influence
) -> tuple[Any, list[Fault]]:
    """Add the difference to plain MBAR to the errors, if chance does not explain it.

    Both results are (1 + observable, label), with increments first. The difference is
    one source of error for all, and its flag passes on as that of any input does.
    """
    rows, changes = influence.rows, plain - balanced
    difference = changes.expansion
    tested = difference.rows[:, rows.sampled]
    # Changes that are each within their noise can add up along the leg.
    end_to_end = np.sum(changes[0] * influence.end_to_end()).expansion
    of_energies = flattened([difference.take(tested[0]), end_to_end])
    # The observables rest on the free energies, but have no say in their errors.
    shares = np.full((len(tested), 1), _disagreement(of_energies))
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
    """Return 0 if chance explains the largest difference, rising to 1 if it cannot."""
    table = table_of(differences)
    pulls = abs(differences.value) / table["std_error"]
    pulls = pulls[table["status"] & _WITHOUT_PULL.value == 0]
    ends = threshold(_FALSE_DISAGREEMENT, len(pulls))
    return float(ramp(pulls, ends).max(initial=0.0))
