"""Name the cure for each flag of a status, and warn of flagged series."""

import collections
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from xautocorr.inputs.chain_labels import FILE, Discard, Meta
from xautocorr.inputs.warning import option, warn_of_results
from xautocorr.status import Status

Cures: TypeAlias = Mapping[Status, str]
# A quantile can have heavy tails only through its weights, so its cure differs.
OF_QUANTILES = {
    Status.HEAVY_TAILS: "a few weights carry the error; run longer, or sample closer "
    "to the target"
}
_CURES = {
    Status.TOO_SHORT: "run longer",
    Status.CONSTANT: "check that it is meant to be constant",
    Status.NO_DATA: "check that its samples were written",
    Status.NON_FINITE: "look for infinite or NaN samples or weights",
    Status.GAPS: "check why samples are missing; if by chance or by design, the result "
    "holds, and a weight of 0 for them says so",
    Status.POOR_FIT: "do not use the spectrum or the modes",
    Status.DRIFT: "try {auto}, or cut off what precedes a jump or was never written",
    Status.REPLICAS_DISAGREE: "compare them one by one; drop copies, or run longer",
    Status.HEAVY_TAILS: "a few samples carry the error; run longer, or use quantiles",
    Status.NONLINEAR: "no error bar fits; run longer, or avoid the jump, pole or bend",
    Status.ROUNDING: "subtract the offset first, or rescale extreme values",
    Status.DIVERGED: "raise the target acceptance rate, or reparametrise a funnel",
    Status.NOT_CONVERGED: "try another start, wider bounds or a simpler model",
    Status.UNDETERMINED: "in a fit, drop or fix a parameter, or give priors; for "
    "eigenvalues, use fewer operators; for a free energy, add windows",
    Status.BAD_MODEL: "the run refutes the model or a stated mean; change it, or "
    "narrow the range of the fit",
    Status.UPPER_LIMIT: "the average holds, but the binning curve is still falling at "
    "its end; run longer for a narrower error bar",
    Status.UNWRITTEN: "long stretches of exact zeros look unwritten; open the archive "
    "with open_run, if need be with {missing}. If they are samples, run longer",
    Status.WRAPS: "it looks like an angle that wraps around at 2pi or 360, whose plain "
    "average is wrong; pass {period}, or if it is no angle, rescale it",
}
# These flags are often mere side effects of another fault.
_SYMPTOMS = Status.TOO_SHORT | Status.POOR_FIT | Status.HEAVY_TAILS | Status.NONLINEAR
_SYMPTOMS |= Status.UPPER_LIMIT
# Each fault here can also raise the flags listed with it. Their own cures would then
# not help, so the advice for them is to cure the fault first.
_SYMPTOMS_BY_CAUSE = {
    Status.UNWRITTEN: _SYMPTOMS | Status.DRIFT | Status.REPLICAS_DISAGREE,
    Status.WRAPS: _SYMPTOMS | Status.DRIFT | Status.REPLICAS_DISAGREE,
    Status.ROUNDING: _SYMPTOMS | Status.DRIFT | Status.REPLICAS_DISAGREE,
    Status.DRIFT: _SYMPTOMS,
}


def cures_after(discard: Discard) -> dict[Status, str]:
    """Return the cures that differ from the usual ones once samples are discarded."""
    if discard == "auto":
        return {
            Status.DRIFT: "it has not settled; run longer, or cut off what precedes a "
            "jump or was never written"
        }
    no_data_cure = f"check that there are more samples than the {discard} discarded"
    return {Status.NO_DATA: no_data_cure} if discard else {}


def advice(flag: Status, status: Status, cures: Cures | None = None) -> str:
    """Say what to do about one flag, given the other flags of its status."""
    for cause, symptoms in _SYMPTOMS_BY_CAUSE.items():
        if cause in status and flag in symptoms:
            return f"cure {cause.name} first"
    if flag == status == Status.POOR_FIT:
        return "use the default fit's tau_int, but not the spectrum or the modes"
    cure = {**_CURES, **(cures or {})}[flag]
    for placeholder, spelling in {
        "{auto}": option("discard", "auto"),
        "{missing}": option("unwritten", "missing"),
        "{period}": option("period"),
    }.items():
        cure = cure.replace(placeholder, spelling)
    return cure


def warn_if_flagged(
    statuses: Iterable[Any], metas: Collection[Meta] = (), cures: Cures | None = None
) -> None:
    """Give one warning for all flagged series. Lazy statuses are skipped.

    `metas` describe the samples behind the statuses. A campaign is a grid of runs over
    some parameters, and may have points without a run. Their series are `NO_DATA`,
    which is no fault. So if n series have no run, the warning leaves out n of those
    with `NO_DATA`.
    """
    discard = next((meta.discard for meta in metas), 0)
    cures = {**cures_after(discard), **(cures or {})}
    computed_statuses = [
        np.ravel(s) for s in statuses if getattr(s, "chunks", None) is None
    ]
    status = np.concatenate([np.zeros(0, int), *computed_statuses])
    absent_masks = [
        x.absent_runs().all(x.layout.replicas) for x in metas if FILE in x.coords
    ]
    # A series may have several statuses, such as one for each quantile. So the fraction
    # of absent series is applied to the number of statuses.
    n_absent = (
        round(status.size * np.concatenate(absent_masks, None).mean())
        if absent_masks
        else 0
    )
    status = np.delete(status, np.flatnonzero(status & Status.NO_DATA.value)[:n_absent])
    counts: dict[Status, collections.Counter[str]] = {}
    for bits, count in zip(*np.unique(status, return_counts=True), strict=True):
        for flag in Status(int(bits)):
            cure = advice(flag, Status(int(bits)), cures)
            counts.setdefault(flag, collections.Counter())[cure] += count
    causes = []
    for flag, cure_counts in sorted(counts.items()):
        texts = (
            f"for {n}, " * (len(cure_counts) > 1) + cure
            for cure, n in cure_counts.items()
        )
        causes.append(f"{cure_counts.total()} {flag.name} ({'; '.join(texts)})")
    if causes:
        headline = f"{np.count_nonzero(status)} of {status.size} series flagged"
        warn_of_results(f"{headline}: {'; '.join(causes)}")
