"""From states to results: estimates, error bars and statuses, one record a series."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xautocorr.core.checks.verdict import (
    Columns,
    data_status,
    summarise,
)
from xautocorr.core.compiled import Floats
from xautocorr.core.curves import estimators, mode_curves
from xautocorr.core.curves.curve import Curve, Fit
from xautocorr.core.curves.pooling import Tally, scaled, tally
from xautocorr.core.fit import gls, likelihood
from xautocorr.core.modes import selection
from xautocorr.core.modes.components import MAX_MODES
from xautocorr.core.states import layout as st
from xautocorr.core.status import Status

# The results of `modes` share names with a spectrum's, so a record sets them apart.
MODE_PREFIX, MODE_AXIS = "mode_", "mode_index"
_OF_EACH_MODE = [
    name + end for name in selection.QUANTITIES for end in ("", "_lower", "_upper")
]
MODE_RESULTS = (*_OF_EACH_MODE, "n_modes", "weight_white", "effective")


@dataclass(frozen=True)
class Request:
    """Which results to compute, and all that their shapes depend on."""

    length: int
    n_levels: int
    is_complex: bool
    pooled: bool
    skipna: bool
    summary: bool
    binning: bool
    method: str = "likelihood"
    ratio: float = gls.RATIO
    min_bins: int | None = gls.MIN_BINS
    modes: bool = False

    def timescales(self) -> Floats:
        if self.method == "gls":
            return gls.timescales(self.length, self.ratio)
        return mode_curves.timescales(self.length)

    def fit(self, curve: Curve) -> Fit:
        if self.method == "gls":
            return gls.fit(curve, self.timescales(), self.min_bins)
        return likelihood.fit(curve, self.timescales())

    def axes(self) -> dict[str, tuple[str, ...]]:
        """The results' names in order, each with the axes that it adds to a series."""
        axes: dict[str, tuple[str, ...]] = {}
        if self.summary:
            names = ["average", "std_error", "variance", "n_samples", "tau_int"]
            names += ["tau_int_error", "ess", "status", *["r_hat"] * self.pooled]
            axes |= dict.fromkeys([*names, "n_required", "n_discarded"], ())
        if self.binning:
            names = [
                name + end for name in estimators.ESTIMATORS for end in ("", "_error")
            ]
            axes |= dict.fromkeys(["n_bins", *names], ("bin_size",))
        if self.summary and self.binning:
            axes |= dict.fromkeys(["weight", "weight_alternating"], ("timescale",))
            axes |= dict.fromkeys(["weight_white", "tau_dominant", "tau_slowest"], ())
            axes["tau_fit"] = ("bin_size",)
        if self.summary:
            axes |= dict.fromkeys(["tau_int_lower", "tau_int_upper"], ())
        if self.summary and self.binning:
            names = ["weight_oscillating", "oscillation_frequency"]
            names += ["oscillation_quality", "oscillation_inertia"]
            axes |= dict.fromkeys(names, ())
        if self.modes:
            for name in MODE_RESULTS:
                axes[MODE_PREFIX + name] = (MODE_AXIS,) * (name in _OF_EACH_MODE)
        return axes

    def dtype(self) -> np.dtype[np.void]:
        """The record of one series."""
        types = {"average": "c16" if self.is_complex else "f8", "status": "i2"}
        types |= dict.fromkeys(["n_samples", "n_discarded", "n_bins"], "i8")
        types |= {MODE_PREFIX + "n_modes": "i8", MODE_PREFIX + "effective": "?"}
        sizes = {"bin_size": self.n_levels, "timescale": len(self.timescales())}
        sizes[MODE_AXIS] = MAX_MODES
        return np.dtype(
            [
                (name, types.get(name, "f8"), tuple(sizes[axis] for axis in axes))
                for name, axes in self.axes().items()
            ]
        )


def analyse(states: Floats, request: Request) -> NDArray[np.void]:
    """Records (...) of states (..., replica, part, field)."""
    shape = states.shape[:-3]
    records = np.zeros(shape, request.dtype()).reshape(-1)
    if len(records) == 0:
        return records.reshape(shape)
    if states.shape[-3] == 0:
        states = st.empty((*shape, 1, states.shape[-2]), 0, 0)
    states = states.reshape(-1, *states.shape[-3:])
    with np.errstate(all="ignore"):  # Series without an answer get NaN and a status.
        sums = tally(states)
        status = data_status(states, sums, request.skipna)
        columns: Columns = {"n_bins": sums.curve.n_bins}
        if request.binning:
            columns |= estimators.estimators(sums.curve)
        if request.summary:
            columns |= summarise(states, sums, status, request.fit)
        if request.modes:
            columns |= _modes(sums, columns, judge=not request.binning)
    spoilt = (status & Status.NON_FINITE) > 0
    for name, axes in request.axes().items():
        field = records[name]
        field[:] = columns[name][:, : field.shape[1]] if axes else columns[name]
        if field.dtype.kind in "fc":
            field[spoilt] = np.nan
    return records.reshape(shape)


def _modes(sums: Tally, summary: Columns, judge: bool) -> Columns:
    """The modes of the series that have a tau_int.

    With `judge`, the status says whether these modes fit, and not the spectrum.
    """
    fitted = np.isfinite(summary["tau_int"])
    shape = len(_OF_EACH_MODE), len(fitted), MAX_MODES
    each, white = np.full(shape, np.nan), np.full(len(fitted), np.nan)
    status, effective = summary["status"].copy(), np.zeros(len(fitted), bool)
    if fitted.any():
        found = selection.fit(scaled(sums.curve, sums.variance, fitted))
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
    columns = {MODE_PREFIX + k: v for k, v in zip(MODE_RESULTS, values, strict=True)}
    return columns | {"status": status if judge else summary["status"]}
