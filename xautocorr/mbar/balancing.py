"""Give slow windows less weight, and test that result against plain MBAR.

A *window* is a run at one value of a parameter, and a *label* is a value at which the
samples are evaluated. Plain MBAR weights all samples alike, so the noise of a window
with a long tau_int can swamp the information in its faster neighbours. The *balanced*
result weights such a window down. Both results estimate the same quantity, so a
significant difference between them means that the windows disagree.
"""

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

# A window is weighted down, in proportion to 1/tau_int, once its tau_int exceeds the
# smallest by this factor. Below that there is little to gain, and the result is that of
# plain MBAR.
_MAX_TAU_RATIO = 2.0
# The difference between the two results is phased into the error bar between these
# p-values. Below the smaller one it counts in full, and is flagged.
_DISAGREEMENT_P_VALUES = np.array([0.03, 0.003])
# A difference with one of these flags has no usable error bar, so it is not tested.
_UNTESTABLE_FLAGS = Status.CONSTANT | Status.HEAVY_TAILS | Status.ROUNDING


def sample_weights(tau_int: Floats) -> Floats:
    """Return what a sample of each window counts for, given the windows' `tau_int`."""
    return np.asarray(np.minimum(_MAX_TAU_RATIO * tau_int.min() / tau_int, 1.0))


def add_disagreement(
    balanced: Any, plain: Any, sample_weight: Floats, influence: Influence
) -> tuple[Any, list[Fault]]:
    """Add the difference to plain MBAR to the errors, if chance does not explain it.

    Both results have the shape (1 + observable, label). Their first row holds the
    increments of the free energy; see `mixture.Influence`. The difference enters as one
    external source of error that all results share. So it propagates through later
    calculations, with its flag, as any other input does. Return the widened results,
    and a list with the fault if the free energies are flagged.
    """
    rows, changes = influence.rows, plain - balanced
    difference = changes.expansion
    tested_entries = difference.rows[:, rows.sampled]
    # Small changes of the increments can add up, so their sum from the first window to
    # the last is tested too.
    end_to_end = np.sum(changes[0] * influence.end_to_end()).expansion
    energy_changes = flattened([difference.take(tested_entries[0]), end_to_end])
    # A disagreement in the free energies also counts for the observables, which depend
    # on them. The reverse does not hold.
    shares = np.full((len(tested_entries), 1), _disagreement(energy_changes))
    if len(tested_entries) > 1:
        shares[1:] = max(
            shares[0, 0], _disagreement(difference.take(tested_entries[1:].ravel()))
        )
    slow_windows = rows.named(sample_weight < 1)
    for share in np.unique(shares[shares > 0]):
        added_errors = np.where(shares == share, share * difference.value, 0.0)
        # Sources are identified by name, so the digest keeps those of different calls
        # apart.
        name = (
            f"weights of the windows {slow_windows} "
            f"({primaries.digest_of([added_errors])[:6]})"
        )
        source = primaries.external(name, np.zeros(1), np.ones(1), np.ones((1, 1)))
        source.table["status"] = Status.REPLICAS_DISAGREE.value * (share == 1)
        balanced = (
            balanced
            + Estimates(Expansion.of_primaries(np.zeros(1), source)) * added_errors
        )
    cure = (
        f"the slow windows {slow_windows} disagree with the faster ones; run all "
        "longer, and compare with balance=False"
    )
    single_group = np.zeros(len(rows.labels), int)
    fault = Fault(Status.REPLICAS_DISAGREE, single_group, single_group > 0, cure)
    return balanced, [fault] if shares[0, 0] == 1 else []


@np.errstate(invalid="ignore", divide="ignore")
def _disagreement(differences: Expansion) -> float:
    """Return 0 if chance explains the largest difference, rising to 1 if it cannot."""
    table = table_of(differences)
    z_scores = abs(differences.value) / table["std_error"]
    z_scores = z_scores[table["status"] & _UNTESTABLE_FLAGS.value == 0]
    score_limits = threshold(_DISAGREEMENT_P_VALUES, len(z_scores))
    return float(ramp(z_scores, score_limits).max(initial=0.0))
