"""From states to the integral of the autocorrelation function, one record a series."""

import numpy as np

from xautocorr import variables
from xautocorr.checks.evidence import Check, Columns, Evidence, decide
from xautocorr.checks.examination import Series, data_flags
from xautocorr.checks.records import Records, Request, as_records
from xautocorr.compiling.compiled import Floats
from xautocorr.log_binning import layout as st
from xautocorr.spectra.curves import estimators
from xautocorr.spectra.curves.curve import Curve
from xautocorr.spectra.curves.pooling import about_mean
from xautocorr.status import Status

# Standard errors by which the average may miss a known mean. The error is itself
# estimated, so chance does that to about one healthy series in a thousand.
_OFF_THE_MEAN = 4.0
# The share of the sum that may be in doubt. There the true bias is about 7% for an
# exponential decay, and less for a liquid's stress. At twice that spacing it is 20 to
# 30%, and once the samples are independent, nothing limits it.
MOST_ALIASED = 0.25


def integral_dtype(request: Request) -> np.dtype[np.void]:
    """The record of one series."""
    return variables.record(variables.INTEGRAL, {"bin_size": request.n_levels})


@np.errstate(all="ignore")  # Series without an answer get NaN and a status.
def integrate(
    request: Request, spacing: float, mean: complex | None, averaged: bool, states: Floats
) -> Records:
    """Records of states (series, replica, part, field) of samples `spacing` apart."""
    if states.shape[1] == 0:
        states = st.empty((len(states), 1, states.shape[-2]), 0, 0)
    series = Series.of(states)
    of_data = Check(flags=data_flags(states, series.tally, request.skipna))
    evidence = request.examine(series)
    if mean is not None:
        series = series._replace(tally=about_mean(series.tally, states, mean))
        evidence = _with_known_mean(request.examine(series), evidence, mean)

    sums, fit = series.tally, evidence.columns
    # The fit shrinks tau_int by the share that a variance about the average lacks.
    total = sums.variance * fit["tau_int"] * (1 + fit["tau_int"] / fit["n_samples"])
    # The sum over averages of whole intervals is the integral itself, at any spacing.
    aliased = np.zeros_like(total) if averaged else _aliased_excess(sums.curve)
    evidence = evidence.with_checks(
        data=of_data,
        aliasing=Check.flagging(Status.UNDETERMINED, aliased > MOST_ALIASED * total),
        # A curve that still falls has no plateau, which is all that is wanted here.
        plateau=Check(
            flags=Status.TOO_SHORT.value
            * (falling := evidence.has(Status.UPPER_LIMIT)),
            n_required=2 * fit["n_samples"] * falling,
        ),
    )
    result = decide(evidence)

    # Correlated replicas make the sum less certain to either side, and so does a
    # transient. Slow modes that the fit may have missed can only make it larger.
    repeats = evidence.shared * result["transient_widening"]
    below, above = _log_errors(fit, sums.curve) * np.sqrt(repeats)
    slow_modes = np.fmax(evidence.checks["slow_modes"].factor, 1)
    lower = np.maximum(total * np.exp(-2 * below) - aliased, 0)
    upper = total * np.fmax(np.exp(2 * above), slow_modes)
    running, running_error = estimators.running_sum(sums.curve)
    in_samples = {
        "value": total,
        "std_error": np.maximum(upper - total, total - lower) / 2,
        "value_lower": lower,
        "value_upper": upper,
        "running_integral": running,
        "running_integral_error": running_error,
    }
    result |= {name: x * spacing / 2 for name, x in in_samples.items()}
    return as_records(result, integral_dtype(request))


def _with_known_mean(about_it: Evidence, plain: Evidence, mean: complex) -> Evidence:
    """A wrong mean looks like a slow mode, so the fit without it judges that case."""
    result = decide(plain)
    is_off = np.abs(result["average"] - mean) > _OFF_THE_MEAN * result["std_error"]
    checks = {
        name: check._replace(
            flags=np.where(is_off, plain.checks[name].flags, check.flags)
        )
        for name, check in about_it.checks.items()
    }
    return about_it.with_checks(**checks, mean=Check.flagging(Status.BAD_MODEL, is_off))


def _log_errors(fit: Columns, curve: Curve) -> Floats:
    """(side, series) The errors of log(variance × tau_int), below and above.

    For the product P and the variance V, in logarithms, Var P = Var(P/V) + 2 Cov(P, V)
    − Var V. The slowest fluctuations are all of P and a part of V, which makes
    Cov(P, V) = 2 tau_int/N in a Gaussian series. Where an oscillation makes V the
    noisier, nothing is taken off. Heavy tails move P and V alike, so they add in full.
    """
    tau_int, variance = fit["tau_int"], fit["variance"]
    ends = np.array([fit["tau_int_lower"], fit["tau_int_upper"]])
    gaussian, of_tails = (
        x[:, 0] / variance for x in estimators.errors_of_variances(curve)
    )
    more = np.maximum(4 * tau_int / curve.n_samples - gaussian**2, 0) + of_tails**2
    return np.asarray(np.sqrt((np.log(ends / tau_int) / 2) ** 2 + more))


def _aliased_excess(curve: Curve) -> Floats:
    """An upper limit to the excess of variance × tau_int over 2/Δt times the integral.

    Sampling folds the spectrum at 1/Δt, 2/Δt, … onto zero frequency, and that at 1/2Δt,
    3/2Δt, … onto the highest. If the spectrum falls, the second sum limits the first.
    (8 g₁ − g₂)/7 measures it: the powers g of the two lowest levels then cancel for a
    smooth series, and leave all of white noise.
    """
    if curve.pairs.shape[1] < 2:
        return np.full(len(curve.pairs), np.nan)
    power = curve.neighbour_power()
    return np.asarray(np.maximum(8 * power[:, 0] - power[:, 1], 0) / 7)
