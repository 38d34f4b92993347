"""This module turns the states and cross sums of a chain's observables into results.

A *plain* record is the summary of one observable by itself. The states and cross sums
describe the linearised series of `cross_summing`, whose own summaries are called
`linearised`. `coupling` defines pieces and trust.
"""

import collections
from typing import Any

import numpy as np

from xautocorr import variables
from xautocorr.checks.evidence import Check, Evidence, decide
from xautocorr.checks.records import Records, Request, analyse, as_records, columns_of
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.joint.combinations import Observables
from xautocorr.joint.coupling import Coupling, find_coupling, widening, with_interval
from xautocorr.joint.slowest import combine
from xautocorr.log_binning import layout as st
from xautocorr.status import Status

# With this many observables, the matrices of one replica take about 100 MB.
MAX_OBSERVABLES = 512
# A series with one of these flags says nothing about the modes of a stationary chain.
UNUSABLE_FLAGS = (
    Status.CONSTANT
    | Status.NO_DATA
    | Status.NON_FINITE
    | Status.DRIFT
    | Status.ROUNDING
    | Status.UNWRITTEN
    | Status.WRAPS
)
# In the records of the slowest combination, this field holds each observable's plain
# status, while `status` is that of the combination.
OWN_STATUS = variables.STATUS._replace(prefix="own_")
# These flags of a plain fit are dropped where `Coupling.overrules_length` is true.
_OVERRULED_FLAGS = Status.TOO_SHORT | Status.UPPER_LIMIT


# This is the dtype of a record that holds one observable's coefficient and correlation
# in the slowest combination, followed by the results of that combination.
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

    `states` and `matrices` are the outputs of `CrossSumming`, with the shape (replica,
    observable, ...). The last two arguments are the fields of `SharedCut`.
    """
    linearised, is_included, observables = _prepare(request, plain, states, matrices)
    cut_check = Check(1.0, Status.TOO_SHORT.value * (n_required > 0), n_required)
    fitted = plain.copy()
    observable_check: Any = Check(
        widening(plain), plain["status"].copy(), plain["n_required"].copy()
    )
    if (
        observables
        and is_included.sum() > 1
        and (coupling := find_coupling(observables, linearised[is_included]))
    ):
        coupled_indices = np.flatnonzero(is_included)[coupling.is_coupled]
        joint, check = _joint_summaries(
            plain[is_included], linearised[is_included], coupling
        )
        fitted[coupled_indices] = joint[coupling.is_coupled]
        for column, values in zip(observable_check, check, strict=True):
            column[coupled_indices] = values[coupling.is_coupled]
    columns = columns_of(fitted) | {"left_out": ~is_included}
    columns["sets_cut"] = np.broadcast_to(sets_cut, len(plain))
    evidence = Evidence(
        columns, {"observable": observable_check, "shared_cut": cut_check}
    )
    return as_records(decide(evidence), request.dtype(*variables.JOINT))


def _joint_summaries(
    plain: Records, linearised: Records, coupling: Coupling
) -> tuple[Records, Any]:
    """Return the summaries with the joint tau_int, and the check that goes with them.

    `coupling` describes the linearised series. Its tau_int and its required length are
    rescaled here to refer to the samples.
    """
    tau_int, trust, pieces_check = coupling.tau_int, coupling.trust, coupling.check
    # The plain fit and each piece keep the factor by which their own error bars were
    # widened. An automatic cut leaves a bias in the average, which only the plain
    # record allows for. `bias` is its square, in the units of tau_int, and the widened
    # tau_int must be at least tau_int + `bias`.
    widened = (1 - trust) * widening(plain) * linearised["tau_int"] + coupling.widened
    bias = (plain["transient_widening"] - 1) * linearised["tau_int"]
    overruled_flags = (
        coupling.overrules_length * linearised["status"] & _OVERRULED_FLAGS.value
    )
    samples_per_step = plain["n_samples"] / linearised["n_samples"]
    check = Check(
        np.fmax(widened, tau_int + bias) / tau_int,
        plain["status"] & ~overruled_flags | pieces_check.flags,
        np.fmax(
            plain["n_required"] * ~coupling.overrules_length,
            pieces_check.n_required * samples_per_step,
        ),
    )
    tau_int = tau_int * plain["tau_int"] / linearised["tau_int"]
    return with_interval(plain, tau_int, coupling.log_errors), check


def combination_records(
    request: Request, plain: Records, states: Floats, matrices: Floats
) -> Records:
    """Return the records of the slowest combination, from the inputs of `summarise`."""
    linearised, is_included, observables = _prepare(request, plain, states, matrices)
    records = np.zeros(len(plain), COMBINATION)
    tau_fields = [name for name in columns_of(records) if name.startswith("tau_int")]
    records["left_out"], records[OWN_STATUS.field] = ~is_included, plain["status"]
    for name in ("correlation", *tau_fields):
        records[name] = np.nan
    if observables is None:
        records["status"] = np.bitwise_or.reduce(plain["status"])
        return records
    with np.errstate(all="ignore"):
        vector, fitted, records["found"] = combine(observables, linearised[is_included])
    correlation = observables.naive[0] @ vector
    # The overall sign is arbitrary, and is chosen to make the strongest correlation
    # positive. Among nearly equal ones the first is taken, so rounding does not decide.
    sign = np.sign(
        correlation[np.argmax(abs(correlation) > 0.999 * abs(correlation).max())]
    )
    records["coefficient"][is_included] = (
        sign * vector / np.sqrt(plain["variance"][is_included])
    )
    records["correlation"][is_included] = np.clip(sign * correlation, -1.0, 1.0)
    for name in tau_fields:
        records[name] = fitted[name]
    # The combination has gaps if the observables do.
    gaps = np.bitwise_or.reduce(plain["status"][is_included]) & Status.GAPS.value
    records["status"] = fitted["status"] | gaps
    return records


def _prepare(
    request: Request, plain: Records, states: Floats, matrices: Floats
) -> tuple[Records, Booleans, Observables | None]:
    """Summarise each linearised series, and select the series that can be combined.

    Return the summaries, the mask of the selected series, and their `Observables`.
    """
    n, states = states.shape[1], np.ascontiguousarray(states.swapaxes(0, 1))
    linearised = analyse(request, states)
    is_included = (plain["status"] & UNUSABLE_FLAGS.value == 0) & np.isfinite(
        linearised["tau_int"]
    )
    if not is_included.any():
        return linearised, is_included, None

    # The cross sums are exact only among series that begin and end together, so keep
    # those with the most common range.
    ranges = [row.tobytes() for row in states[..., [st.FIRST, st.END]].reshape(n, -1)]
    range_counts = collections.Counter(ranges[k] for k in np.flatnonzero(is_included))
    n_samples = dict(zip(ranges, linearised["n_samples"], strict=True))
    commonest_range = max(
        range_counts, key=lambda ends: (range_counts[ends], n_samples[ends])
    )
    is_included &= [ends == commonest_range for ends in ranges]

    matrices = np.moveaxis(matrices, 1, -2)
    if not is_included.all():
        matrices = matrices[..., is_included, :][..., is_included]
    with np.errstate(all="ignore"):
        resolution = np.spacing(abs(plain["average"])) / np.sqrt(plain["variance"])
        observables = Observables.of(
            states[is_included, :, 0],
            matrices,
            linearised[is_included],
            resolution[is_included],
            request,
        )
    return linearised, is_included, observables
