"""Test whether the windows cover the labels and agree, and flag the results if not."""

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

# Windows that share fewer samples than this leave their difference open by 10 kT.
_APART = 0.01
# Windows must share so many independent samples. With 2 to 5 of them, 10% of the
# differences miss by two error bars, and with under 1 a third do.
_MIN_SHARED = 10.0
# A prediction needs so many independent samples. A run that lacks the rare heavy ones
# looks all the better for it, so with 50 to 200 over 10% miss by two error bars.
_MIN_ESS = 200.0
# Fewer will do if the weights are even, so that the prediction keeps this share of the
# independent samples of the windows that it rests on.
_EVEN_WEIGHTS = 0.5
# A prediction rests on a group of windows from this share of its overlap.
_RESTS_ON = 0.01
# `_overlap_residual` passes up to this. For sound windows it hardly ever exceeds 1.
_MAX_RESIDUAL = 3.0
# A window that is far too short flags a result from this share of the squared error.
# Other inputs need more, but such a window may show only a small part of its error.
_MATTERS = 1e-3


class Fault(NamedTuple):
    """A flag on the difference of two free energies, unless they are in one group."""

    flag: Status
    groups: Integers
    """The group of each label."""
    on_observables: Numbers
    """For each label, whether its observables get the flag too."""
    cure: str


def require_connected(sums: Records, rows: Rows) -> None:
    """Refuse samples that leave a free energy wholly open."""
    if (impossible := np.isinf(sums["log_total"])).any():
        raise ValueError(
            "all samples have an infinite reduced potential at "
            f"{listed(rows.labels[impossible].tolist())}; sample there, or leave it out"
        )
    groups = _groups(sums["shared"], sums["count"], _APART)
    if groups.any() and is_solved(sums):
        raise ValueError(
            f"the windows fall into groups that share no samples: "
            f"{_named(groups, rows)}. Add windows between them"
        )


def effective_samples(sums: Records, tau_int: Floats) -> Floats:
    """Return Kish's effective sample size at each label, allowing for `tau_int`."""
    return np.asarray(1 / (sums["squares"] @ tau_int))


def find(sums: Records, rows: Rows, tau_int: Floats) -> list[Fault]:
    """Test convergence, overlap, predictions and consistency, and list the faults."""
    label_indices = np.arange(len(rows.labels))
    everywhere = label_indices >= 0
    if not is_solved(sums):
        cure = f"MBAR found no solution for the windows {rows.named(slice(None))}; "
        cure += "look for wild samples, or add windows"
        return [Fault(Status.NOT_CONVERGED, label_indices, everywhere, cure)]
    faults = []
    predicted = ~np.isin(label_indices, rows.sampled)
    pair_tau_int = (tau_int[:, None] + tau_int) / 2

    groups = _groups(sums["shared"] / pair_tau_int, sums["count"], _MIN_SHARED)
    if groups.any():
        shares = sums["overlap"] @ (groups[:, None] == np.unique(groups))
        between = predicted & (shares.max(1) < 1 - _RESTS_ON)
        label_groups = np.where(between, len(groups) + label_indices, shares.argmax(1))
        label_groups[rows.sampled] = groups
        cure = f"the windows {_named(groups, rows)} overlap too little; add windows "
        cure += "between these groups, or run longer"
        faults.append(Fault(Status.UNDETERMINED, label_groups, between, cure))

    nearby = sums["overlap"] @ (sums["count"] / tau_int)
    needed = np.minimum(_MIN_ESS, _EVEN_WEIGHTS * nearby)
    is_scarce = predicted & (effective_samples(sums, tau_int) < needed)
    if is_scarce.any():
        scarce = listed(rows.labels[is_scarce].tolist())
        cure = f"the predictions at {scarce} rest on few "
        cure += "samples; add a window near them, or run longer. For a potential of "
        cure += "mean force, make the unbiased label infinite beyond the windows"
        alone = is_scarce * (1 + label_indices)
        faults.append(Fault(Status.HEAVY_TAILS, alone, is_scarce, cure))

    is_off = _overlap_residual(sums, pair_tau_int) > _MAX_RESIDUAL
    if is_off.any():
        named = rows.named(is_off.any(0) | is_off.any(1))
        cure = f"the samples of the windows {named} do "
        cure += "not follow their potentials; check the labels and the temperature, "
        cure += "and look for a window that is stuck or has not settled"
        faults.append(Fault(Status.REPLICAS_DISAGREE, label_indices, everywhere, cure))
    return faults


def flag(
    results: Any,
    parts: Records,
    paths: Floats,
    faults: list[Fault],
    rows: Rows,
    discard: Discard,
) -> tuple[Any, Numbers]:
    """Flag the results (1 + observable, label), warn, and add up the increments.

    Returns the results and the status of each label. The increments become free
    energies along the `paths`. `parts` is the table (window, result) of what each
    window adds. The labels of a group share one mark, which cancels between them.
    """
    squares = np.nan_to_num(parts["std_error"]) ** 2
    inherited = parts["status"] * (squares > _MATTERS * squares.sum(0))
    # A few spikes from the far side of a window can pass for a slow mode.
    is_spiky = parts["status"] & Status.HEAVY_TAILS.value > 0
    far_too_short = np.where(is_spiky | is_slightly_short(parts), 0, inherited)
    short = np.bitwise_or.reduce(far_too_short) & Status.TOO_SHORT.value
    results = Estimates(flagged(results.expansion, short.reshape(results.shape)))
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
    # Most observables are wanted at one label only, so they warn only when summarised.
    status = table_of(results[0].expansion)["status"] | label_flags[0]
    status[0] = label_flags[0, 0]  # That free energy is constant by definition.
    shown = np.bitwise_or.reduce(status[:, None] * (paths != 0))
    cures = _in_windows(inherited[:, : len(status)] & shown, rows, discard)
    cures |= {fault.flag: fault.cure for fault in faults}
    warn_if_flagged([status], cures={**cures_after(discard), **cures})
    return results, status


def _in_windows(inherited: Numbers, rows: Rows, discard: Discard) -> dict[Status, str]:
    """Return a cure that names the windows, for each flag in (window, result)."""
    heavy = "a few samples carry the error; run longer, or add windows nearby"
    general = cures_after(discard) | {Status.HEAVY_TAILS: heavy}
    return {
        bit: f"in the windows {rows.named((inherited & bit.value).any(1))}: "
        + advice(bit, bit, general)
        for bit in Status(int(np.bitwise_or.reduce(inherited, axis=None)))
    }


def _overlap_residual(sums: Records, pair_tau_int: Floats) -> Floats:
    """Return, for all j and k, how far Σ p_j over window k is from Σ p_j p_k over all.

    A sample is in that window with the chance p_k, so the two should agree. The unit
    bounds their scatter: that of a count of samples which come in clumps of tau_int.
    """
    miss = (sums["chances"] - sums["shared"]) * (1 - np.eye(len(pair_tau_int)))
    return np.asarray(
        np.abs(miss) / np.sqrt(pair_tau_int * (sums["shared"] + pair_tau_int))
    )


def _groups(shared: Floats, count: Floats, least: float) -> Integers:
    """Return each window's group; two are joined if they share `least` samples.

    They may share them by way of other windows. Shared samples add up as conductances
    do, and the inverse Hessian gives the resistance between any two windows.
    """
    inverse = np.linalg.inv(hessian(shared, count))
    resistance = np.diag(inverse)[:, None] + np.diag(inverse) - 2 * inverse
    return np.asarray(connected_components(least * resistance < 1, directed=False)[1])


def _named(groups: Integers, rows: Rows) -> str:
    """List the groups for a message. A long one keeps its ends, where the gaps are."""
    names = [rows.labels[rows.sampled[groups == k]].tolist() for k in np.unique(groups)]
    abridged = (x if len(x) < 7 else [*x[:2], "…", *x[-2:]] for x in names)
    return listed([f"[{', '.join(x)}]" for x in abridged])
