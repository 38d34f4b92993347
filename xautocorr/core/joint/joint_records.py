"""From the states and cross sums of a chain's observables to their results."""

import collections

import numpy as np

from xautocorr.core import variables
from xautocorr.core.compiled import Booleans, Floats
from xautocorr.core.joint.combinations import Observables
from xautocorr.core.joint.coupling import inform
from xautocorr.core.joint.slowest import combine
from xautocorr.core.records import Records, Request, analyse, columns_of
from xautocorr.core.states import layout as st
from xautocorr.core.status import Status

# The matrices of one replica then take about 100 MB.
MAX_OBSERVABLES = 512
# Series that say nothing about the modes of a stationary chain.
UNFIT = (
    Status.CONSTANT
    | Status.NO_DATA
    | Status.NON_FINITE
    | Status.DRIFT
    | Status.ROUNDING
)
# In the record of a combination, the plain status of the observable.
OWN_STATUS = variables.STATUS._replace(prefix="own_")
# The fields of a state that tell which samples are missing.
_COUNTS = [st.BINS, st.PAIRS, st.COUSINS]


# One observable's part in the slowest combination, and the results of that.
COMBINATION = variables.record(
    (*variables.OF_OBSERVABLES, OWN_STATUS, *variables.OF_THE_COMBINATION), {}
)


def summarise(states: Floats, matrices: Floats, request: Request) -> Records:
    """Records (observable,) of one series, with the fields `variables.JOINT`.

    Its states and the rows of its cross sums are (replica, observable, ...).
    """
    plain, taken, observables = _prepare(states, matrices, request)
    if observables is not None and taken.sum() > 1:
        with np.errstate(all="ignore"):
            plain[taken] = inform(observables, plain[taken])
    records = np.zeros(len(plain), request.dtype(*variables.JOINT))
    for name, column in columns_of(plain).items():
        records[name] = column
    records["left_out"] = ~taken
    return records


def slowest_combination(states: Floats, matrices: Floats, request: Request) -> Records:
    """As `summarise`, for the combination with the largest tau_int."""
    plain, taken, observables = _prepare(states, matrices, request)
    records = np.zeros(len(plain), COMBINATION)
    times = [name for name in columns_of(records) if name.startswith("tau_int")]
    records["left_out"], records[OWN_STATUS.field] = ~taken, plain["status"]
    for name in ("correlation", *times):
        records[name] = np.nan
    if observables is None:
        records["status"] = np.bitwise_or.reduce(plain["status"])
        return records
    with np.errstate(all="ignore"):
        vector, fitted, records["found"] = combine(observables, plain[taken])
    correlation = observables.naive[0] @ vector
    # The first of the strongest is positive, lest rounding choose among equals.
    sign = np.sign(
        correlation[np.argmax(abs(correlation) > 0.999 * abs(correlation).max())]
    )
    records["coefficient"][taken] = sign * vector / np.sqrt(plain["variance"][taken])
    records["correlation"][taken] = np.clip(sign * correlation, -1.0, 1.0)
    for name in times:
        records[name] = fitted[name]
    records["status"] = fitted["status"] & ~Status.POOR_FIT.value  # It has no spectrum.
    return records


def _prepare(
    states: Floats, matrices: Floats, request: Request
) -> tuple[Records, Booleans, Observables | None]:
    """The plain results, and the observables that can be combined."""
    n, states = states.shape[1], np.ascontiguousarray(states.swapaxes(0, 1))
    plain = analyse(states, request)
    taken = (plain["status"] & UNFIT.value == 0) & np.isfinite(plain["tau_int"])
    if not taken.any():
        return plain, taken, None

    counts = st.by_level(states)[..., _COUNTS].reshape(n, -1)
    ends = states[..., [st.FIRST, st.END]].reshape(n, -1)
    patterns = [row.tobytes() for row in np.hstack([counts, ends])]
    votes = collections.Counter(patterns[k] for k in np.flatnonzero(taken))
    n_samples = dict(zip(patterns, plain["n_samples"], strict=True))
    usual = max(votes, key=lambda pattern: (votes[pattern], n_samples[pattern]))
    taken &= [pattern == usual for pattern in patterns]

    matrices = np.moveaxis(matrices, 1, -2)
    if not taken.all():
        matrices = matrices[..., taken, :][..., taken]
    with np.errstate(all="ignore"):
        observables = Observables.of(
            states[taken, :, 0], matrices, plain[taken], request
        )
    return plain, taken, observables
