"""What the states say of each series: its error bar, and the flags of its status."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from xautocorr.core.checks import stationarity
from xautocorr.core.compiled import Booleans, Floats
from xautocorr.core.curves.curve import Curve, Fit
from xautocorr.core.curves.pooling import Tally, scaled
from xautocorr.core.states import layout as st
from xautocorr.core.status import Status

# The chance that the averages of healthy replicas scatter enough to be flagged.
_FALSE_DISAGREEMENT = 1e-3

Columns = dict[str, NDArray[Any]]
Fitter = Callable[[Curve], Fit]


def data_status(states: Floats, sums: Tally, skipna: bool) -> NDArray[np.int64]:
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


def summarise(
    states: Floats, sums: Tally, status: NDArray[np.int64], fitter: Fitter
) -> Columns:
    curve, n_samples = sums.curve, sums.curve.n_samples
    varies = (status & ~Status.GAPS.value) == 0
    fitted = varies & (curve.pairs[:, 0] > 0)
    fit = _fit_some(fitter, curve, sums.variance, fitted)
    tau_int, tau_int_error = fit["tau_int"], fit["tau_int_error"]
    stops, frozen = stationarity.stuck(states, curve)

    disagree = np.zeros(len(states), bool)
    if states.shape[1] > 1:
        expected, too_wide = _test_scatter(fitter, sums, fitted)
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
    fitter: Fitter, curve: Curve, variance: Floats, some: Booleans
) -> Columns:
    """Fit some series, and leave NaN or False for the others."""
    columns = {}
    for name, values in fitter(scaled(curve, variance, some))._asdict().items():
        blank = False if values.dtype == bool else np.nan
        columns[name] = np.full((len(some), *values.shape[1:]), blank)
        columns[name][some] = values
    return columns


def _test_scatter(
    fitter: Fitter, sums: Tally, fitted: Booleans
) -> tuple[Floats, Booleans]:
    """What `between` should be by the inside of the replicas, and an F-test of it."""
    several = fitted & (sums.n_replicas > 1)
    inside = sums.curve._replace(scatter_dof=np.zeros_like(sums.curve.scatter_dof))
    fit = _fit_some(fitter, inside, sums.within, several & (sums.within > 0))
    # A short anticorrelated chain has not come down to tau_int at its own length.
    top = np.maximum(np.frexp(sums.curve.length)[1] - 1, 0)
    tau = np.fmax(fit["tau_int"], fit["tau_fit"][np.arange(len(top)), top])
    expected = tau * sums.within
    dof = np.clip(2 * (tau / fit["tau_int_error"]) ** 2, 2.0, 1e6)
    chance = special.fdtrc(sums.n_replicas - 1, dof, sums.between / expected)
    return expected, several & ((chance < _FALSE_DISAGREEMENT) | (sums.within == 0))
