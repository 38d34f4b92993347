"""This module turns the states and cross sums of a chain's observables into results."""

import collections
from typing import Any

import numpy as np

from xautocorr import variables
from xautocorr.checks.evidence import Check, Evidence, decide
from xautocorr.checks.records import Records, Request, analyse, as_records, columns_of
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.joint.combinations import Observables
from xautocorr.joint.coupling import Coupling, inform, widening, with_interval
from xautocorr.joint.slowest import combine
from xautocorr.log_binning import layout as st
from xautocorr.status import Status

# With this many observables, the matrices of one replica take about 100 MB.
MAX_OBSERVABLES = 512
# A series with one of these flags says nothing about the modes of a stationary chain.
UNFIT = (
    Status.CONSTANT
    | Status.NO_DATA
    | Status.NON_FINITE
    | Status.DRIFT
    | Status.ROUNDING
    | Status.UNWRITTEN
    | Status.WRAPS
)
# In the record of a combination, this field is the plain status of the observable.
OWN_STATUS = variables.STATUS._replace(prefix="own_")
# The pieces overrule these flags of a plain fit, once they are trusted.
_OF_THE_FIT = Status.TOO_SHORT | Status.UPPER_LIMIT


# This record holds one observable's part in the slowest combination, and the results of
# that combination.
COMBINATION = variables.record(
    (*variables.OF_OBSERVABLES, OWN_STATUS, *variables.OF_THE_COMBINATION), {}
)


@np.errstate(all="ignore")
def summarise(
    request: Request,
    plain: Records,
    states: Floats,
    matrices: Floats,
    sets_cut: Booleans | bool = False,
    n_required: Floats | float = 0.0,
) -> Records:
    """Return the joint record of each observable, with the fields `variables.JOINT`.

    `plain` is the summary of each observable by itself. The states and the rows of the
    cross sums of the linearised series are (replica, observable, ...). The last two
    arguments are the fields of `SharedCut`.
    """
    series, taken, observables = _prepare(request, plain, states, matrices)
    cut_check = Check(1.0, Status.TOO_SHORT.value * (n_required > 0), n_required)
    fitted = plain.copy()
    observable_check: Any = Check(
        widening(plain), plain["status"].copy(), plain["n_required"].copy()
    )
    if (
        observables
        and taken.sum() > 1
        and (coupling := inform(observables, series[taken]))
    ):
        rows = np.flatnonzero(taken)[coupling.coupled]
        joint, check = _informed(plain[taken], series[taken], coupling)
        fitted[rows] = joint[coupling.coupled]
        for column, values in zip(observable_check, check, strict=True):
            column[rows] = values[coupling.coupled]
    columns = columns_of(fitted) | {"left_out": ~taken}
    columns["sets_cut"] = np.broadcast_to(sets_cut, len(plain))
    evidence = Evidence(
        columns, {"observable": observable_check, "shared_cut": cut_check}
    )
    return as_records(decide(evidence), request.dtype(*variables.JOINT))


def _informed(
    plain: Records, series: Records, coupling: Coupling
) -> tuple[Records, Any]:
    """Return the summaries with the joint tau_int, and the check that goes with them.

    The coupling is in the units of the linearised `series`.
    """
    tau_int, trust, pieces = coupling.tau_int, coupling.trust, coupling.check
    # Each part keeps the factor by which its error bar was widened. The bias that a cut
    # transient has left shows in no part, so it is added separately.
    widened = (1 - trust) * widening(plain) * series["tau_int"] + coupling.widened
    bias = (plain["transient_widening"] - 1) * series["tau_int"]
    overruled = coupling.settled * series["status"] & _OF_THE_FIT.value
    per_entry = plain["n_samples"] / series["n_samples"]
    check = Check(
        np.fmax(widened, tau_int + bias) / tau_int,
        plain["status"] & ~overruled | pieces.flags,
        np.fmax(plain["n_required"] * ~coupling.settled, pieces.n_required * per_entry),
    )
    tau_int = tau_int * plain["tau_int"] / series["tau_int"]
    return with_interval(plain, tau_int, coupling.log_errors), check


def combination_records(
    request: Request, plain: Records, states: Floats, matrices: Floats
) -> Records:
    """Return the records of the slowest combination, from the inputs of `summarise`."""
    series, taken, observables = _prepare(request, plain, states, matrices)
    records = np.zeros(len(plain), COMBINATION)
    times = [name for name in columns_of(records) if name.startswith("tau_int")]
    records["left_out"], records[OWN_STATUS.field] = ~taken, plain["status"]
    for name in ("correlation", *times):
        records[name] = np.nan
    if observables is None:
        records["status"] = np.bitwise_or.reduce(plain["status"])
        return records
    with np.errstate(all="ignore"):
        vector, fitted, records["found"] = combine(observables, series[taken])
    correlation = observables.naive[0] @ vector
    # The first of the strongest correlations is made positive, so that rounding does
    # not choose between equal ones.
    sign = np.sign(
        correlation[np.argmax(abs(correlation) > 0.999 * abs(correlation).max())]
    )
    records["coefficient"][taken] = sign * vector / np.sqrt(plain["variance"][taken])
    records["correlation"][taken] = np.clip(sign * correlation, -1.0, 1.0)
    for name in times:
        records[name] = fitted[name]
    # The combination has gaps if the observables do.
    gaps = np.bitwise_or.reduce(plain["status"][taken]) & Status.GAPS.value
    records["status"] = fitted["status"] | gaps
    return records


def _prepare(
    request: Request, plain: Records, states: Floats, matrices: Floats
) -> tuple[Records, Booleans, Observables | None]:
    """Summarise each linearised series, and select the series that can be combined.

    Return the summaries, the mask of the selected series, and their `Observables`.
    """
    n, states = states.shape[1], np.ascontiguousarray(states.swapaxes(0, 1))
    series = analyse(request, states)
    taken = (plain["status"] & UNFIT.value == 0) & np.isfinite(series["tau_int"])
    if not taken.any():
        return series, taken, None

    # The cross sums are exact only among series that begin and end together.
    ranges = [row.tobytes() for row in states[..., [st.FIRST, st.END]].reshape(n, -1)]
    votes = collections.Counter(ranges[k] for k in np.flatnonzero(taken))
    n_samples = dict(zip(ranges, series["n_samples"], strict=True))
    usual = max(votes, key=lambda ends: (votes[ends], n_samples[ends]))
    taken &= [ends == usual for ends in ranges]

    matrices = np.moveaxis(matrices, 1, -2)
    if not taken.all():
        matrices = matrices[..., taken, :][..., taken]
    with np.errstate(all="ignore"):
        resolution = np.spacing(abs(plain["average"])) / np.sqrt(plain["variance"])
        observables = Observables.of(
            states[taken, :, 0], matrices, series[taken], resolution[taken], request
        )
    return series, taken, observables
