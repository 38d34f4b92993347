"""The default fit, which averages tau_int over simple models and adds a spectrum.

The models are the *candidates* of `candidates.py`. The *rows* that they are fitted to
are the levels and groups of replicas in `curves/observations.py`.
"""

from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.spectra.constants import TUNED, Constants
from xautocorr.spectra.curves.curve import MIN_ESS, Curve, Fit
from xautocorr.spectra.curves.observations import NOISE, SIZE, Observations, observe
from xautocorr.spectra.fit import mesh_fit, oscillation, peaks, trials
from xautocorr.spectra.fit.averaging import Estimate, average
from xautocorr.spectra.fit.trials import Trials
from xautocorr.spectra.modes import components
from xautocorr.spectra.modes.components import KIND, QUALITY, RATE

# An oscillator and white noise have this many parameters.
_LEAST_ROWS = 5
# An oscillation is sought in rows with less noise than this. The other rows would only
# mislead.
_PRECISE = 0.2


class Search(NamedTuple):
    """The fitted candidates, their average, and the spectrum that goes with it."""

    trials: Trials
    estimate: Estimate
    weights: Floats
    """The spectrum, of shape (series, mode) and in the order of `mesh_fit.fit`."""
    deviance: Floats
    oscillator: Floats
    """The oscillator (series, field) of each series, as a slot of `components`. Its
    kind is ABSENT if it has no weight."""
    averaged: Booleans
    """Whether the decays are those of `mode_curves.averaged`."""


def fit(curve: Curve, timescales: Floats, constants: Constants = TUNED) -> Fit:
    """Fit each series, with weights on the mesh `mode_curves.timescales`."""
    n_levels = curve.pairs.shape[1]
    observed = observe(curve, constants)
    _, estimate, weights, deviance, oscillator, averaged = search(
        curve, observed, timescales, constants
    )
    oscillating, white, weight, alternating = (
        weights[:, 0],
        weights[:, 1],
        weights[:, 2::2],
        weights[:, 3::2],
    )
    tau_int, slowest = estimate.tau_int, estimate.slowest
    lower = tau_int * np.exp(-2 * estimate.below)
    upper = tau_int * np.exp(2 * estimate.above)
    error = np.maximum(upper - tau_int, tau_int - lower) / 2

    # `reach` is the longest unbroken stretch of samples behind any row, which is a pair
    # of bins or a replica.
    span = observed.rows[..., SIZE] * np.where(observed.column < n_levels, 2, 1)
    reach = np.max(np.isfinite(observed.rows[..., NOISE]) * span, axis=1)
    required_lengths = [
        np.maximum(MIN_ESS * (tau_int + error), constants.min_samples),
        constants.repeats * estimate.build_up,
        curve.n_samples * 2 * np.maximum(tau_int, 2 * slowest) / reach,
    ]
    n_required = np.ceil(np.max(required_lengths, axis=0).round(6))
    too_short = curve.n_samples < n_required

    tau_fit = mesh_fit.naive_curve(weights, timescales, n_levels, averaged=False)
    if averaged.any():
        tau_fit[averaged] = mesh_fit.naive_curve(
            weights[averaged], timescales, n_levels, averaged=True
        )
    oscillates = oscillator[:, KIND] > 0
    peak, (frequency, quality, inertia) = None, np.full((3, len(oscillates)), np.nan)
    if oscillates.any():
        sizes = np.broadcast_to(np.exp2(np.arange(n_levels)), tau_fit.shape)
        added = oscillating[:, None] * components.unit_curves(oscillator, sizes, 0)
        tau_fit += added[:, :-1]
        peak = added[:, -1], components.timescale_and_frequency(oscillator)[0]
        frequency[oscillates] = np.exp(oscillator[oscillates, RATE]) / (2 * np.pi)
        quality[oscillates] = np.exp(oscillator[oscillates, QUALITY])
        inertia[oscillates] = components.inertia(oscillator[oscillates])
    dominant, slowest = peaks.locate(
        timescales, weight, alternating, white, estimate.above, peak
    )
    # An oscillator at the highest quality is a poor fit only if it outweighs the
    # decays. Otherwise it may just bend their curve, as for a moving average.
    capped = components.too_sharp(oscillator) & (oscillating > weight.sum(axis=1))
    return Fit(
        tau_int=tau_int,
        tau_int_error=error,
        tau_int_lower=lower,
        tau_int_upper=upper,
        weight=weight,
        weight_alternating=alternating,
        weight_white=white,
        weight_oscillating=oscillating,
        oscillation_frequency=frequency,
        oscillation_quality=quality,
        oscillation_inertia=inertia,
        averaged=averaged,
        tau_dominant=dominant,
        tau_slowest=slowest,
        tau_fit=tau_fit,
        n_required=n_required,
        too_short=too_short,
        poor_fit=((observed.excess(deviance) > constants.poor) | capped) & ~too_short,
    )


def search(
    curve: Curve, observed: Observations, timescales: Floats, constants: Constants
) -> Search:
    """Fit decays. Where no sum of them fits, try averaged decays, then oscillators."""
    tried = trials.run(curve, observed, constants)
    estimate = average(tried, curve.n_samples, constants)
    oscillator = np.zeros((len(observed.rows), KIND + 1))
    weights, by_row = mesh_fit.fit(
        observed, timescales, curve.length, estimate, oscillator, constants
    )
    deviance, misfit = by_row.sum(axis=1), _misfit(observed, by_row, constants)
    series = np.flatnonzero((misfit > 0) & (observed.n_rows() > _LEAST_ROWS))
    averaged = np.zeros(len(misfit), bool)
    if len(series):
        subset = observed.of(series)
        decay_estimate = Estimate(*(field[series] for field in estimate))
        length, absent = curve.length[series], oscillator[series]
        averaged_weights, by_row = mesh_fit.fit(
            subset, timescales, length, decay_estimate, absent, constants, averaged=True
        )
        misfit[series] = np.minimum(misfit[series], _misfit(subset, by_row, constants))
        fits = misfit[series] <= 0
        averaged[series] = fits
        weights[averaged], deviance[averaged] = (
            averaged_weights[fits],
            by_row[fits].sum(axis=1),
        )
        series = series[~fits]
    if len(series) == 0:
        return Search(tried, estimate, weights, deviance, oscillator, averaged)

    oscillating_trials, best = oscillation.run(curve, observed, series, constants)
    # Oscillators gain weight gradually, so that the average is continuous in the data.
    shortfall = np.maximum(1 - 2 * misfit[oscillating_trials.series.astype(int)], 0)
    surcharged = oscillating_trials.deviance + constants.cutoff * shortfall
    tried = tried.joined(oscillating_trials._replace(deviance=surcharged))
    joint_estimate = average(tried.of(series), curve.n_samples[series], constants)
    for field, values in zip(estimate, joint_estimate, strict=True):
        field[series] = values

    mesh_inputs = observed.of(series), timescales, curve.length[series], joint_estimate
    best_oscillator = best.models[:, 1]
    weights_without, by_row = mesh_fit.fit(*mesh_inputs, 0 * best_oscillator, constants)
    deviance_without = by_row.sum(axis=1)
    weights_with, by_row = mesh_fit.fit(*mesh_inputs, best_oscillator, constants)
    # The mesh fit assumes the noise of decays, which is too low for a sharp resonance.
    deviance_with = np.minimum(by_row.sum(axis=1), best.deviance)
    needed = (deviance_with < deviance_without - constants.oscillator_gain) & (
        weights_with[:, 0] > 0
    )
    weights[series] = np.where(needed[:, None], weights_with, weights_without)
    deviance[series] = np.where(needed, deviance_with, deviance_without)
    oscillator[series] = best_oscillator * needed[:, None]
    return Search(tried, estimate, weights, deviance, oscillator, averaged)


def _misfit(observed: Observations, by_row: Floats, constants: Constants) -> Floats:
    """Return how far the precise rows' deviance lies beyond `oscillation_trigger`.

    The result is in standard deviations.
    """
    precise = observed.rows[..., NOISE] < _PRECISE
    n_rows = np.maximum(precise.sum(axis=1), 1)
    root = np.cbrt((by_row * precise).sum(axis=1) / n_rows)
    # Wilson and Hilferty's cube root turns the χ² into a standard normal variable.
    z = (root - 1) * np.sqrt(4.5 * n_rows) + 1 / np.sqrt(4.5 * n_rows)
    return np.asarray(z - constants.oscillation_trigger)
