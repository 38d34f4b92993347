"""Test whether the windows cover the labels and agree, and flag the results if not.

A *window* is a run at one value of a parameter, and a *label* is a value at which the
samples are evaluated. A label that no window sampled is a *prediction*. `mixture.py`
defines the chances p_k, and its `Weighing` lists the fields of `sums`. Two windows j
and k *share* Σ p_j p_k samples, which measures their overlap.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from xautocorr import variables
from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.estimates.algebra.expansion import Expansion, chained, flagged
from xautocorr.estimates.duck_array import Estimates
from xautocorr.estimates.errors.error_bars import is_slightly_short, table_of
from xautocorr.formatting import listed
from xautocorr.inputs.chain_labels import Discard
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.mbar.equations import hessian, is_solved
from xautocorr.mbar.mixture import Rows
from xautocorr.results.advice import advice, cures_after, warn_if_flagged
from xautocorr.status import Status

# Groups of windows that share fewer samples than this are refused. The difference of
# their free energies would be uncertain by 10 kT or more.
_MIN_SHARED_TO_SOLVE = 0.01
# Groups of windows that share fewer independent samples than this get `UNDETERMINED`.
# With 2 to 5 samples, 10% of the differences miss the truth by two error bars, and with
# under 1 a third do.
_MIN_SHARED = 10.0
# A prediction with a smaller effective sample size gets `HEAVY_TAILS`. The limit is
# high because a run that missed the rare samples of large weight overestimates that
# size. With 50 to 200, over 10% of the predictions miss the truth by two error bars.
_MIN_ESS = 200.0
# A prediction below `_MIN_ESS` still passes if its weights are nearly even. Its
# effective sample size must then be this share of that of the windows that it overlaps.
_MIN_ESS_SHARE = 0.5
# If the windows fall into groups, a prediction joins the group that it overlaps most.
# It is flagged instead if more than this share of its overlap is with other groups.
_MAX_OUTSIDE_OVERLAP = 0.01
# Windows whose `_overlap_residual` exceeds this get `REPLICAS_DISAGREE`. For sound
# windows it hardly ever exceeds 1.
_MAX_RESIDUAL = 3.0
# A window that is far too short flags each result to whose squared error it adds more
# than this share. Estimates need a larger share to inherit a flag, but such a window
# may show only a small part of its true error.
_SHORT_WINDOW_SHARE = 1e-3


class Fault(NamedTuple):
    """A flag on the differences of free energies between different groups."""

    flag: Status
    groups: Integers
    """The group of each label."""
    on_observables: Numbers
    """For each label, whether the averages of the observables there get the flag
    too."""
    cure: str


def require_connected(sums: Records, rows: Rows) -> None:
    """Raise an error if the samples say nothing about some free energy."""
    if (is_unreachable := np.isinf(sums["log_total"])).any():
        raise ValueError(
            "all samples have an infinite reduced potential at "
            f"{listed(rows.labels[is_unreachable].tolist())}; sample there, or leave "
            "it out"
        )
    groups = _groups(sums["shared"], sums["count"], _MIN_SHARED_TO_SOLVE)
    if groups.any() and is_solved(sums):
        raise ValueError(
            f"the windows fall into groups that share no samples: "
            f"{_list_groups(groups, rows)}. Add windows between them"
        )


def effective_samples(sums: Records, tau_int: Floats) -> Floats:
    """Return Kish's effective sample size at each label, allowing for `tau_int`."""
    return np.asarray(1 / (sums["squares"] @ tau_int))


def find(sums: Records, rows: Rows, tau_int: Floats) -> list[Fault]:
    """Test convergence, overlap, predictions and consistency, and list the faults."""
    label_indices = np.arange(len(rows.labels))
    all_labels = label_indices >= 0
    if not is_solved(sums):
        cure = f"MBAR found no solution for the windows {rows.named(slice(None))}; "
        cure += "look for wild samples, or add windows"
        return [Fault(Status.NOT_CONVERGED, label_indices, all_labels, cure)]
    faults = []
    is_predicted = ~np.isin(label_indices, rows.sampled)
    pair_tau_int = (tau_int[:, None] + tau_int) / 2

    groups = _groups(sums["shared"] / pair_tau_int, sums["count"], _MIN_SHARED)
    if groups.any():
        shares = sums["overlap"] @ (groups[:, None] == np.unique(groups))
        spans_groups = is_predicted & (shares.max(1) < 1 - _MAX_OUTSIDE_OVERLAP)
        label_groups = np.where(
            spans_groups, len(groups) + label_indices, shares.argmax(1)
        )
        label_groups[rows.sampled] = groups
        cure = f"the windows {_list_groups(groups, rows)} overlap too little; add "
        cure += "windows between these groups, or run longer"
        faults.append(Fault(Status.UNDETERMINED, label_groups, spans_groups, cure))

    nearby_ess = sums["overlap"] @ (sums["count"] / tau_int)
    required_ess = np.minimum(_MIN_ESS, _MIN_ESS_SHARE * nearby_ess)
    is_scarce = is_predicted & (effective_samples(sums, tau_int) < required_ess)
    if is_scarce.any():
        scarce_labels = listed(rows.labels[is_scarce].tolist())
        cure = f"the predictions at {scarce_labels} rest on few "
        cure += "samples; add a window near them, or run longer. For a potential of "
        cure += "mean force, make the unbiased label infinite beyond the windows"
        singleton_groups = is_scarce * (1 + label_indices)
        faults.append(Fault(Status.HEAVY_TAILS, singleton_groups, is_scarce, cure))

    is_inconsistent = _overlap_residual(sums, pair_tau_int) > _MAX_RESIDUAL
    if is_inconsistent.any():
        window_names = rows.named(is_inconsistent.any(0) | is_inconsistent.any(1))
        cure = f"the samples of the windows {window_names} do "
        cure += "not follow their potentials; check the labels and the temperature, "
        cure += "and look for a window that is stuck or has not settled"
        faults.append(Fault(Status.REPLICAS_DISAGREE, label_indices, all_labels, cure))
    return faults


def flag(
    results: Any,
    contributions: Records,
    paths: Floats,
    faults: list[Fault],
    rows: Rows,
    discard: Discard,
) -> tuple[Any, Numbers]:
    """Flag the results (1 + observable, label), warn, and add up the increments.

    The first row of `results` holds each label's free energy minus that of its parent.
    The matrix `paths` turns these increments into differences to label 0.
    `contributions` is the table (window, result) with the error and status of what each
    window adds. Return the results and the status of each label.

    A fault is attached through *marks*, which are estimates with the value zero that
    carry its flag. The labels of a group share one mark, so it cancels in any
    difference within the group.
    """
    squared_errors = np.nan_to_num(contributions["std_error"]) ** 2
    window_flags = contributions["status"] * (
        squared_errors > _SHORT_WINDOW_SHARE * squared_errors.sum(0)
    )
    # A few samples of large weight, from the tail of a window, can look like a slow
    # mode. So a window with heavy tails does not count as far too short.
    is_spiky = contributions["status"] & Status.HEAVY_TAILS.value > 0
    serious_flags = np.where(
        is_spiky | is_slightly_short(contributions), 0, window_flags
    )
    too_short_flags = np.bitwise_or.reduce(serious_flags) & Status.TOO_SHORT.value
    results = Estimates(
        flagged(results.expansion, too_short_flags.reshape(results.shape))
    )
    increments = results[0].expansion
    slopes = sparse.csr_array(paths)
    results[0] = Estimates(chained(slopes @ increments.points, [(slopes, increments)]))
    label_flags = np.zeros(results.shape, variables.STATUS.dtype)
    for bit, groups, on_observables, _ in faults:
        zeros = Expansion.of(np.zeros(groups.max() + 1))
        marks = Estimates(flagged(zeros, np.array(bit.value)))
        results[0] = results[0] + marks[groups] - marks[groups[0]]
        label_flags[:, on_observables] |= bit.value
    results[1:] = Estimates(flagged(results[1:].expansion, label_flags[1:]))
    # The warning below leaves out the observables' own flags, as most observables are
    # wanted at one label only. Those flags warn when the user summarises the estimate.
    status = table_of(results[0].expansion)["status"] | label_flags[0]
    status[0] = label_flags[0, 0]  # That free energy is constant by definition.
    shown_flags = np.bitwise_or.reduce(status[:, None] * (paths != 0))
    cures = _cures_by_window(
        window_flags[:, : len(status)] & shown_flags, rows, discard
    )
    cures |= {fault.flag: fault.cure for fault in faults}
    warn_if_flagged([status], cures={**cures_after(discard), **cures})
    return results, status


def _cures_by_window(
    window_flags: Numbers, rows: Rows, discard: Discard
) -> dict[Status, str]:
    """Return a cure for each flag in `window_flags`, naming the windows that have it.

    `window_flags` has the shape (window, result).
    """
    heavy_tails_cure = (
        "a few samples carry the error; run longer, or add windows nearby"
    )
    general_cures = cures_after(discard) | {Status.HEAVY_TAILS: heavy_tails_cure}
    return {
        bit: f"in the windows {rows.named((window_flags & bit.value).any(1))}: "
        + advice(bit, bit, general_cures)
        for bit in Status(int(np.bitwise_or.reduce(window_flags, axis=None)))
    }


def _overlap_residual(sums: Records, pair_tau_int: Floats) -> Floats:
    """Return how far each pair of windows (j, k) is from sampling its potentials.

    A sample belongs to window k with the chance p_k. So Σ p_j over the samples of
    window k has the same expectation as Σ p_j p_k over all samples. Their difference is
    divided by a bound on its standard deviation, which is that of a count of events
    that come in clusters of tau_int.
    """
    difference = (sums["chances"] - sums["shared"]) * (1 - np.eye(len(pair_tau_int)))
    return np.asarray(
        np.abs(difference) / np.sqrt(pair_tau_int * (sums["shared"] + pair_tau_int))
    )


def _groups(shared: Floats, count: Floats, min_shared: float) -> Integers:
    """Return each window's group, joining windows that share `min_shared` samples.

    Windows can also be connected through other windows. The shared samples combine as
    the conductances of an electrical network do, and the Hessian is the Laplacian of
    that network. So its inverse gives the effective resistance between any two windows,
    which is one over the samples that they share in effect.
    """
    inverse = np.linalg.inv(hessian(shared, count))
    resistance = np.diag(inverse)[:, None] + np.diag(inverse) - 2 * inverse
    return np.asarray(
        connected_components(min_shared * resistance < 1, directed=False)[1]
    )


def _list_groups(groups: Integers, rows: Rows) -> str:
    """List the groups for a message, showing only the first and last of a long one."""
    names = [rows.labels[rows.sampled[groups == k]].tolist() for k in np.unique(groups)]
    abridged = (x if len(x) < 7 else [*x[:2], "…", *x[-2:]] for x in names)
    return listed([f"[{', '.join(x)}]" for x in abridged])
