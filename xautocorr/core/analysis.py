"""From states to results: estimates, error bars and statuses, one record a series."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from xautocorr.core import binning, gls, likelihood, modes, stationarity
from xautocorr.core import state as st
from xautocorr.core.compiled import Booleans, Floats
from xautocorr.core.curve import Curve, Fit
from xautocorr.core.status import Status
from xautocorr.core.tally import Tally, scaled, tally

# The chance that the averages of healthy replicas scatter enough to be flagged.
_FALSE_DISAGREEMENT = 1e-3

Columns = dict[str, NDArray[Any]]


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

    def timescales(self) -> Floats:
        if self.method == "gls":
            return gls.timescales(self.length, self.ratio)
        return modes.timescales(self.length)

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
                name + end for name in binning.ESTIMATORS for end in ("", "_error")
            ]
            axes |= dict.fromkeys(["n_bins", *names], ("bin_size",))
        if self.summary and self.binning:
            axes |= dict.fromkeys(["weight", "weight_alternating"], ("timescale",))
            axes |= dict.fromkeys(["weight_white", "tau_dominant", "tau_slowest"], ())
            axes["tau_fit"] = ("bin_size",)
        return axes

    def dtype(self) -> np.dtype[np.void]:
        """The record of one series."""
        types = {"average": "c16" if self.is_complex else "f8", "status": "i2"}
        types |= dict.fromkeys(["n_samples", "n_discarded", "n_bins"], "i8")
        sizes = {"bin_size": self.n_levels, "timescale": len(self.timescales())}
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
        status = _data_status(states, sums, request.skipna)
        columns: Columns = {"n_bins": sums.curve.n_bins}
        if request.binning:
            columns |= binning.estimators(sums.curve)
        if request.summary:
            columns |= _summarise(states, sums, status, request)
    spoilt = (status & Status.NON_FINITE) > 0
    for name, axes in request.axes().items():
        field = records[name]
        field[:] = columns[name][:, : field.shape[1]] if axes else columns[name]
        if field.dtype.kind in "fc":
            field[spoilt] = np.nan
    return records.reshape(shape)


def _data_status(states: Floats, sums: Tally, skipna: bool) -> NDArray[np.int64]:
    """The flags that need no fit."""
    header = states[:, :, 0]
    n_samples = sums.curve.n_samples
    finite = np.isfinite(sums.average) & ((n_samples < 2) | np.isfinite(sums.variance))
    if not skipna:
        finite &= header[..., st.MISSING].sum(1) == 0
    span = (header[..., st.END] - header[..., st.FIRST]).sum(1)
    status: NDArray[np.int64] = (
        Status.NO_DATA.value * (n_samples < 2)
        | Status.NON_FINITE.value * (~finite & (n_samples > 0))
        | Status.CONSTANT.value * (finite & (sums.variance == 0))
        | Status.GAPS.value * (span > n_samples)
    )
    return status


def _summarise(
    states: Floats, sums: Tally, status: NDArray[np.int64], request: Request
) -> Columns:
    curve, n_samples = sums.curve, sums.curve.n_samples
    varies = (status & ~Status.GAPS.value) == 0
    fitted = varies & (curve.pairs[:, 0] > 0)
    fit = _fit_some(request, curve, sums.variance, fitted)
    tau_int, tau_int_error = fit["tau_int"], fit["tau_int_error"]
    stops, frozen = stationarity.stuck(states, curve)

    disagree = np.zeros(len(states), bool)
    if states.shape[1] > 1:
        expected, too_wide = _test_scatter(request, sums, fitted)
        disagree = fitted & (too_wide | frozen)
        # No chain shows how slow the mode is that keeps them apart. Their scatter still
        # measures the error of the average, each replica counting as one sample.
        apparent = np.fmax(sums.between, expected) / sums.variance
        tau_int[disagree] = apparent[disagree]
        error = apparent * np.sqrt(2 / (sums.n_replicas - 1))
        tau_int_error[disagree] = error[disagree]
        fit["n_required"][disagree] = np.maximum(fit["n_required"], n_samples)[disagree]

    drift = fitted & (stops | stationarity.drifts(states, sums.variance, tau_int))
    constant = (status & Status.CONSTANT) > 0
    mean_length = n_samples / sums.n_replicas
    return fit | {
        "average": sums.average,
        "std_error": np.where(
            constant, 0.0, np.sqrt(sums.variance * tau_int / n_samples)
        ),
        "variance": sums.variance,
        "n_samples": n_samples,
        "ess": n_samples / tau_int,
        "r_hat": np.sqrt(1 + (sums.between / sums.within - 1) / mean_length),
        "n_discarded": states[:, :, 0, st.DISCARDED].sum(1),
        "status": status
        | Status.TOO_SHORT.value * (fit["too_short"] | (varies & ~fitted))
        | Status.POOR_FIT.value * fit["poor_fit"]
        | Status.DRIFT.value * drift
        | Status.REPLICAS_DISAGREE.value * disagree,
    }


def _fit_some(
    request: Request, curve: Curve, variance: Floats, some: Booleans
) -> Columns:
    """Fit some series, and leave NaN or False for the others."""
    columns = {}
    for name, values in request.fit(scaled(curve, variance, some))._asdict().items():
        blank = False if values.dtype == bool else np.nan
        columns[name] = np.full((len(some), *values.shape[1:]), blank)
        columns[name][some] = values
    return columns


def _test_scatter(
    request: Request, sums: Tally, fitted: Booleans
) -> tuple[Floats, Booleans]:
    """What `between` should be by the inside of the replicas, and an F-test of it."""
    several = fitted & (sums.n_replicas > 1)
    inside = sums.curve._replace(scatter_dof=np.zeros_like(sums.curve.scatter_dof))
    fit = _fit_some(request, inside, sums.within, several & (sums.within > 0))
    # A short anticorrelated chain has not come down to tau_int at its own length.
    top = np.maximum(np.frexp(sums.curve.length)[1] - 1, 0)
    tau = np.fmax(fit["tau_int"], fit["tau_fit"][np.arange(len(top)), top])
    expected = tau * sums.within
    dof = np.clip(2 * (tau / fit["tau_int_error"]) ** 2, 2.0, 1e6)
    chance = special.fdtrc(sums.n_replicas - 1, dof, sums.between / expected)
    return expected, several & ((chance < _FALSE_DISAGREEMENT) | (sums.within == 0))
