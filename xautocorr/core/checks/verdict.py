"""What the states say of each series: its error bar, and the flags of its status."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from xautocorr.core.checks import (
    gaps,
    long_memory,
    replica_tests,
    shared_noise,
    slow_modes,
    stationarity,
    tails,
)
from xautocorr.core.compiled import Booleans, Floats
from xautocorr.core.constants import TUNED
from xautocorr.core.curves.curve import Curve, Fit
from xautocorr.core.curves.pooling import Tally, scaled
from xautocorr.core.states import layout as st
from xautocorr.core.status import Status

# Averages of bins round to the last digit, and that looks like a slow mode unless the
# error bar spans many such digits.
_LAST_DIGITS = 16.0
# The square of a smaller error bar underflows, to under five digits and then to zero.
_SMALLEST_ERROR = 1e-159
# Standard errors that a denominator, or the length of a mean direction, must be from
# zero. Closer, the result has heavy tails that no error bar describes.
CLEAR_OF_ZERO = 4.0
# The fit counts the zeros that bridge gaps as samples. Fewer valid ones than this can
# look uncorrelated though they are not.
MIN_VALID = TUNED.min_samples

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
    states: Floats,
    sums: Tally,
    status: NDArray[np.int64],
    fitter: Fitter,
    shows_fit: bool,
    bins: Floats | None,
    among: int = 1,
) -> Columns:
    """The fit's results with the error bar and the status, by name.

    A spectrum that fits poorly leaves the error bar sound, so that is only flagged if
    the spectrum is shown. The `bins` are those of `shared_noise`. In one series
    `among` many, a test needs a chance that many times smaller.
    """
    # The factor by which such a series must miss a limit that is no chance.
    leeway = 1 + np.log10(among) / 2
    curve, n_samples = sums.curve, sums.curve.n_samples
    varies = (status & ~Status.GAPS.value) == 0
    fitted = varies & (curve.pairs[:, 0] > 0)
    fit = _fit_some(fitter, curve, sums.variance, fitted)
    stops, frozen = stationarity.stuck(states, curve)

    gapped = fitted & (status & Status.GAPS > 0)
    lengths = states[:, :, 0, st.HEADER + st.BINS]
    needs_longer = gapped & gaps.hide_levels(lengths, curve, fit["tau_int"])
    _scale_tau(fit, gapped, gaps.thinning(curve, sums.n_replicas, fit["tau_int"]))
    shared, untrended = np.ones((2, len(states)))
    if bins is not None:
        shared = shared_noise.error_factor(bins, fit["tau_int"])
        # A trend of all replicas must not pass for the noise that would excuse it.
        if (some := shared > 1).any():
            own = bins[some], fit["tau_int"][some]
            untrended[some] = shared_noise.error_factor(*own, trend=False)
    doubt = slow_modes.doubt(curve, fit, shared, among, leeway)
    falling = fitted & doubt.falling & ~doubt.unresolved
    fit["tau_int_lower"][falling] = np.fmin(fit["tau_int_lower"], doubt.tau_int_floor)[
        falling
    ]
    # Where no model fits an anticorrelation, a longer run would be no cure.
    misfit = fit["poor_fit"] & (fit["weight_oscillating"] == 0)
    needs_longer |= (fitted & doubt.unresolved) | (falling & ~misfit)
    memory = long_memory.error_factor(curve, fit["tau_int"])
    widening = np.fmax(doubt.widening, np.where(gapped, 1.0, memory))
    fit["n_required"][needs_longer] = np.maximum(fit["n_required"], 2 * n_samples)[
        needs_longer
    ]
    is_short = fit["too_short"] & (leeway * n_samples < fit["n_required"])
    too_short = is_short | needs_longer | (varies & ~fitted)

    disagree, inside = np.zeros(len(states), bool), fit["tau_int"].copy()
    if states.shape[1] > 1:
        apart, inside = _compare_replicas(fitter, sums, fit, fitted, among)
        unequal = replica_tests.unequal_variances(states, curve, inside, among)
        disagree = fitted & (
            apart | frozen | unequal | replica_tests.duplicated(states)
        )
        fit["n_required"][disagree] = np.maximum(fit["n_required"], n_samples)[disagree]

    tau_int = fit["tau_int"]
    drift = stops | stationarity.drifts(
        states, sums.variance, tau_int, doubt.restless, untrended, among, leeway
    )
    heavy = tails.heavy(curve, inside, leeway)
    heavy |= tails.heavy_at_any_scale(states, curve, sums.variance)
    constant = (status & Status.CONSTANT) > 0
    # Slow modes do not widen a bar from the replicas' scatter, or one too wide.
    ess = n_samples / (tau_int * shared * np.where(falling | disagree, 1.0, widening))
    std_error = np.where(constant, 0.0, np.sqrt(sums.variance / ess))
    rounded = is_rounding(std_error, sums.average) | (std_error < _SMALLEST_ERROR)
    mean_length = n_samples / sums.n_replicas
    return fit | {
        "average": sums.average,
        "std_error": std_error,
        "variance": sums.variance,
        "n_samples": n_samples,
        "ess": ess,
        "r_hat": np.sqrt(1 + (sums.between / sums.within - 1) / mean_length),
        "n_discarded": states[:, :, 0, st.DISCARDED].sum(1),
        "status": status
        | Status.TOO_SHORT.value * too_short
        | Status.POOR_FIT.value * ((fit["poor_fit"] & ~too_short & shows_fit) | falling)
        | Status.DRIFT.value * (fitted & drift)
        | Status.REPLICAS_DISAGREE.value * disagree
        | Status.HEAVY_TAILS.value * (fitted & heavy)
        | Status.ROUNDING.value * (fitted & rounded),
    }


def widen(columns: Columns, factor: Floats) -> None:
    """Multiply the squared error bars. `tau_int` stays the best estimate."""
    columns["std_error"] *= np.sqrt(factor)
    columns["ess"] /= factor


def is_rounding(std_error: Any, size: Any) -> Any:
    """Whether an error bar is lost in the last digits of numbers of this size."""
    return (std_error > 0) & (std_error < _LAST_DIGITS * np.spacing(np.abs(size)))


def _scale_tau(fit: Columns, some: Booleans, factor: Floats) -> None:
    """Scale tau_int of some series, with its error and its interval."""
    for name in fit:
        if name.startswith("tau_int"):
            fit[name][some] *= factor[some]


def _compare_replicas(
    fitter: Fitter, sums: Tally, fit: Columns, fitted: Booleans, among: int
) -> tuple[Booleans, Floats]:
    """Whether their averages scatter too much, and tau_int of their insides alone.

    No chain shows how slow the mode is that keeps replicas apart. Their scatter still
    measures the error, each counting as one sample, so `fit` is moved towards that.
    """
    several = fitted & (sums.n_replicas > 1)
    curve = sums.curve._replace(scatter_dof=np.zeros_like(sums.curve.scatter_dof))
    inside = _fit_some(fitter, curve, sums.within, several & (sums.within > 0))
    # A short anticorrelated chain has not come down to tau_int at its own length.
    top = np.maximum(np.frexp(curve.length)[1] - 1, 0)
    tau = np.fmax(inside["tau_int"], inside["tau_fit"][np.arange(len(top)), top])
    excess = replica_tests.excess_scatter(
        sums.between,
        tau * sums.within,
        inside["tau_int_error"] / tau,
        sums.n_replicas,
        among,
    )
    excess = np.where(sums.within == 0, np.inf, excess)
    apart, share = several & (excess > 1), replica_tests.takeover(excess)
    dof = sums.n_replicas - 1
    lower, upper = (dof / special.chdtri(dof, chance) for chance in (0.025, 0.975))
    relative = {"error": np.sqrt(2 / dof), "lower": lower, "upper": upper}
    _scale_tau(fit, apart, (sums.between / sums.variance / fit["tau_int"]) ** share)
    for end, ratio in relative.items():
        own, of_scatter = fit[f"tau_int_{end}"], ratio * fit["tau_int"]
        own[apart] = (own * (of_scatter / own) ** share)[apart]
    return apart, np.where(several, inside["tau_int"], fit["tau_int"])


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
