"""From states to results: estimates, error bars and statuses, one record a series."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from xautocorr.core import variables
from xautocorr.core.checks.verdict import Columns, data_status, summarise
from xautocorr.core.compiled import Floats
from xautocorr.core.curves import estimators, mode_curves
from xautocorr.core.curves.curve import Curve, Fit
from xautocorr.core.curves.pooling import Tally, scaled, tally
from xautocorr.core.fit import gls, likelihood
from xautocorr.core.modes import model_selection
from xautocorr.core.modes.components import MAX_MODES
from xautocorr.core.states import layout as st
from xautocorr.core.status import Status
from xautocorr.core.variables import Group, Variable

Method: TypeAlias = Literal["likelihood", "gls"]
Records: TypeAlias = NDArray[np.void]

_OF_EACH_MODE = [variable for variable in variables.MODES if variable.axes]


@dataclass(frozen=True)
class Request:
    """Which results to compute, and all that their shapes depend on."""

    summary: bool = True
    binning: bool = False
    """Both together make the spectrum."""
    modes: bool = False
    method: Method = "likelihood"
    ratio: float = gls.RATIO
    min_bins: int | None = gls.MIN_BINS
    among: int = 1
    """Set only the flags that chance does not explain in one of this many series."""

    # Of the chains, which are added when the request meets them.
    length: int = 0
    n_levels: int = 1
    is_complex: bool = False
    skipna: bool = True
    skipped: int = 0
    """Samples that were sliced off each chain, and that its state does not count."""

    def for_chains(self, length: int, n_replicas: int, n_parts: int) -> "Request":
        longest_bin = length if n_replicas > 1 else length // 2
        n_levels = max(longest_bin.bit_length(), 1)
        return replace(self, length=length, n_levels=n_levels, is_complex=n_parts == 2)

    def timescales(self) -> Floats:
        if self.method == "gls":
            return gls.timescales(self.length, self.ratio)
        return mode_curves.timescales(self.length)

    def fit(self, curve: Curve) -> Fit:
        if self.method == "gls":
            return gls.fit(curve, self.timescales(), self.min_bins)
        return likelihood.fit(curve, self.timescales())

    def variables(self) -> Group:
        own = variables.SUMMARY if self.summary else variables.BINNING
        if self.summary and self.binning:
            own = variables.SPECTRUM
        return own + variables.MODES * self.modes

    def coordinates(self) -> Columns:
        """The values along the axes that results add."""
        return {
            "bin_size": 2 ** np.arange(self.n_levels),
            "timescale": self.timescales(),
        }

    def dtype(self, *more: Variable) -> np.dtype[np.void]:
        """The record of one series."""
        sizes = {axis: len(x) for axis, x in self.coordinates().items()}
        group = self.variables() + more
        return variables.record(group, sizes | {"mode": MAX_MODES}, self.is_complex)


def analyse(states: Floats, request: Request, bins: Floats | None = None) -> Records:
    """Records (...) of states (..., replica, part, field).

    With the `bins` of `shared_noise`, replicas need not be independent.
    """
    *shape, n_replicas = states.shape[:-2]
    records = np.zeros(shape, request.dtype()).reshape(-1)
    if len(records) == 0:
        return records.reshape(shape)
    if n_replicas == 0:
        states = st.empty((*shape, 1, states.shape[-2]), 0, 0)
    states = states.reshape(-1, *states.shape[-3:])
    with np.errstate(all="ignore"):  # Series without an answer get NaN and a status.
        sums = tally(states)
        status = data_status(states, sums, request.skipna)
        columns: Columns = {"n_bins": sums.curve.n_bins}
        if request.binning:
            columns |= estimators.estimators(sums.curve)
        if request.summary:
            columns |= summarise(
                states,
                sums,
                status,
                request.fit,
                request.binning or request.modes,
                bins,
                request.among,
            )
            columns["n_discarded"] += n_replicas * request.skipped
        if request.modes:
            columns |= _modes(sums, columns, judge=not request.binning)
    for name, field in columns_of(records).items():
        field[:] = (
            columns[name][:, : field.shape[1]] if field.ndim > 1 else columns[name]
        )
    blank_non_finite(columns_of(records), status)
    return records.reshape(shape)


def columns_of(records: Records) -> Columns:
    """A view of each field."""
    return {name: records[name] for name in records.dtype.names or ()}


def blank_non_finite(columns: Columns, status: NDArray[Any]) -> None:
    """Leave no number, and no mode, to series that are `NON_FINITE`."""
    spoilt = status & Status.NON_FINITE.value > 0
    for name, column in columns.items():
        if column.dtype.kind in "fc":
            column[spoilt] = np.nan
        elif name == "mode_n_modes":
            column[spoilt] = 0


def _modes(sums: Tally, summary: Columns, judge: bool) -> Columns:
    """The modes of the series that have a tau_int.

    With `judge`, the status says whether these modes fit, and not the spectrum.
    """
    fitted = np.isfinite(summary["tau_int"])
    shape = len(_OF_EACH_MODE), len(fitted), MAX_MODES
    each, white = np.full(shape, np.nan), np.full(len(fitted), np.nan)
    status, effective = summary["status"].copy(), np.zeros(len(fitted), bool)
    if fitted.any():
        found = model_selection.fit(scaled(sums.curve, sums.variance, fitted))
        each[:, fitted] = found.estimates.reshape(len(each), -1, MAX_MODES)
        white[fitted] = found.weight_white
        effective[fitted] = found.effective
        own = status[fitted] & ~Status.POOR_FIT.value
        own |= Status.TOO_SHORT.value * found.too_short
        # The spectrum holds any sum of decays, so only an oscillator can do better.
        inherited = (status[fitted] & Status.POOR_FIT > 0) & ~found.has_oscillator
        poor = (found.poor_fit | inherited) & (own & Status.TOO_SHORT == 0)
        status[fitted] = own | Status.POOR_FIT.value * poor
    n_modes = np.isfinite(each[0]).sum(axis=1)
    values = *each, n_modes, white, effective
    columns = {v.field: x for v, x in zip(variables.MODES, values, strict=True)}
    return columns | {"status": status if judge else summary["status"]}
