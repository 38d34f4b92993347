"""The default fit, which averages tau_int over simple models and adds a spectrum.

The models are the *candidates* of `candidates.py`, and a *trial* is the fit of one to a
series. The spectrum is a second fit, on a fixed *mesh* of timescales, which is
constrained to give the same tau_int.

A *row* is one observation of a series: the power of one level, or the scatter of the
averages of one group of replicas. `curves/observations.py` defines both.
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

# An oscillator beside white noise has this many parameters, so it is fitted only to
# series with more rows.
_N_OSCILLATOR_PARAMETERS = 5
# A row is *precise* if its relative standard deviation is below this. Only the misfit
# of precise rows decides whether oscillators are tried, as noisier rows would mislead.
_MAX_PRECISE_NOISE = 0.2


class Search(NamedTuple):
    """The fitted candidates, their average, and the spectrum that goes with it."""

    trials: Trials
    estimate: Estimate
    weights: Floats
    """The spectrum, of shape (series, mode) and in the order of `mesh_fit.fit`."""
    deviance: Floats
    """The deviance of the spectrum."""
    oscillator: Floats
    """The parameters (series, field) of each series' oscillator, with the fields that
    `modes/components.py` lists. Its kind is ABSENT if the spectrum has none."""
    averaged: Booleans
    """Whether the decays are those of `mode_curves.averaged`."""


def fit(curve: Curve, timescales: Floats, constants: Constants = TUNED) -> Fit:
    """Fit each series, with weights on the mesh `mode_curves.timescales`."""
    n_levels = curve.pairs.shape[1]
    observed = observe(curve, constants)
    _, estimate, weights, deviance, oscillator, averaged = search(
        curve, observed, timescales, constants
    )
    oscillator_weight, white, weight, alternating = (
        weights[:, 0],
        weights[:, 1],
        weights[:, 2::2],
        weights[:, 3::2],
    )
    tau_int, slowest = estimate.tau_int, estimate.slowest
    lower = tau_int * np.exp(-2 * estimate.below)
    upper = tau_int * np.exp(2 * estimate.above)
    error = np.maximum(upper - tau_int, tau_int - lower) / 2

    # No row shows correlations over more samples than it spans, which is two bins or
    # one replica. `reach` is the largest such span, and must be at least 2 tau_int and
    # 4 times the slowest timescale.
    span = observed.rows[..., SIZE] * np.where(observed.column < n_levels, 2, 1)
    reach = np.max(np.isfinite(observed.rows[..., NOISE]) * span, axis=1)
    required_lengths = [
        np.maximum(MIN_ESS * (tau_int + error), constants.min_samples),
        constants.min_repeats * estimate.build_up,
        curve.n_samples * 2 * np.maximum(tau_int, 2 * slowest) / reach,
    ]
    n_required = np.ceil(np.max(required_lengths, axis=0).round(6))
    too_short = curve.n_samples < n_required

    tau_fit = mesh_fit.naive_curve(weights, timescales, n_levels, averaged=False)
    if averaged.any():
        tau_fit[averaged] = mesh_fit.naive_curve(
            weights[averaged], timescales, n_levels, averaged=True
        )
    has_oscillator = oscillator[:, KIND] > 0
    oscillator_peak, (frequency, quality, inertia) = (
        None,
        np.full((3, len(has_oscillator)), np.nan),
    )
    if has_oscillator.any():
        sizes = np.broadcast_to(np.exp2(np.arange(n_levels)), tau_fit.shape)
        oscillator_curve = oscillator_weight[:, None] * components.unit_curves(
            oscillator, sizes, 0
        )
        tau_fit += oscillator_curve[:, :-1]
        oscillator_peak = (
            oscillator_curve[:, -1],
            components.timescale_and_frequency(oscillator)[0],
        )
        frequency[has_oscillator] = np.exp(oscillator[has_oscillator, RATE]) / (
            2 * np.pi
        )
        quality[has_oscillator] = np.exp(oscillator[has_oscillator, QUALITY])
        inertia[has_oscillator] = components.inertia(oscillator[has_oscillator])
    dominant, slowest = peaks.locate(
        timescales, weight, alternating, white, estimate.above, oscillator_peak
    )
    # An oscillator whose quality factor sits at its upper bound is a poor fit, but only
    # if it outweighs the decays. A weaker one may merely correct the shape of their
    # curve, as it does for a moving average.
    is_too_sharp = components.is_too_sharp(oscillator) & (
        oscillator_weight > weight.sum(axis=1)
    )
    return Fit(
        tau_int=tau_int,
        tau_int_error=error,
        tau_int_lower=lower,
        tau_int_upper=upper,
        weight=weight,
        weight_alternating=alternating,
        weight_white=white,
        weight_oscillating=oscillator_weight,
        oscillation_frequency=frequency,
        oscillation_quality=quality,
        oscillation_inertia=inertia,
        averaged=averaged,
        tau_dominant=dominant,
        tau_slowest=slowest,
        tau_fit=tau_fit,
        n_required=n_required,
        too_short=too_short,
        poor_fit=(
            (observed.excess(deviance) > constants.poor_fit_threshold) | is_too_sharp
        )
        & ~too_short,
    )


def search(
    curve: Curve, observed: Observations, timescales: Floats, constants: Constants
) -> Search:
    """Fit decays. Where no sum of them fits, try averaged decays, then oscillators."""
    all_trials = trials.run(curve, observed, constants)
    estimate = average(all_trials, curve.n_samples, constants)
    oscillator = np.zeros((len(observed.rows), KIND + 1))
    weights, row_deviance = mesh_fit.fit(
        observed, timescales, curve.length, estimate, oscillator, constants
    )
    deviance, misfit = (
        row_deviance.sum(axis=1),
        _misfit(observed, row_deviance, constants),
    )
    series = np.flatnonzero(
        (misfit > 0) & (observed.n_rows() > _N_OSCILLATOR_PARAMETERS)
    )
    averaged = np.zeros(len(misfit), bool)
    if len(series):
        subset = observed.of(series)
        decay_estimate = Estimate(*(field[series] for field in estimate))
        length, no_oscillator = curve.length[series], oscillator[series]
        averaged_weights, row_deviance = mesh_fit.fit(
            subset,
            timescales,
            length,
            decay_estimate,
            no_oscillator,
            constants,
            averaged=True,
        )
        misfit[series] = np.minimum(
            misfit[series], _misfit(subset, row_deviance, constants)
        )
        averaged_decays_fit = misfit[series] <= 0
        averaged[series] = averaged_decays_fit
        weights[averaged], deviance[averaged] = (
            averaged_weights[averaged_decays_fit],
            row_deviance[averaged_decays_fit].sum(axis=1),
        )
        series = series[~averaged_decays_fit]
    if len(series) == 0:
        return Search(all_trials, estimate, weights, deviance, oscillator, averaged)

    oscillating_trials, best = oscillation.run(curve, observed, series, constants)
    # The oscillators' scores get a surcharge, which falls from the whole cutoff at a
    # misfit of 0 to nothing at a misfit of ½. That keeps tau_int continuous in the
    # data.
    surcharge_share = np.maximum(
        1 - 2 * misfit[oscillating_trials.series.astype(int)], 0
    )
    surcharged_deviance = (
        oscillating_trials.deviance + constants.cutoff * surcharge_share
    )
    all_trials = all_trials.joined(
        oscillating_trials._replace(deviance=surcharged_deviance)
    )
    joint_estimate = average(all_trials.of(series), curve.n_samples[series], constants)
    for field, values in zip(estimate, joint_estimate, strict=True):
        field[series] = values

    mesh_inputs = observed.of(series), timescales, curve.length[series], joint_estimate
    best_oscillator = best.models[:, 1]
    weights_without, row_deviance = mesh_fit.fit(
        *mesh_inputs, 0 * best_oscillator, constants
    )
    deviance_without = row_deviance.sum(axis=1)
    weights_with, row_deviance = mesh_fit.fit(*mesh_inputs, best_oscillator, constants)
    # The mesh fit assumes the noise of decays, which is too low for a sharp resonance.
    deviance_with = np.minimum(row_deviance.sum(axis=1), best.deviance)
    needs_oscillator = (
        deviance_with < deviance_without - constants.oscillator_gain
    ) & (weights_with[:, 0] > 0)
    weights[series] = np.where(needs_oscillator[:, None], weights_with, weights_without)
    deviance[series] = np.where(needs_oscillator, deviance_with, deviance_without)
    oscillator[series] = best_oscillator * needs_oscillator[:, None]
    return Search(all_trials, estimate, weights, deviance, oscillator, averaged)


def _misfit(
    observed: Observations, row_deviance: Floats, constants: Constants
) -> Floats:
    """Return the precise rows' deviance as a normal score, minus `oscillation_trigger`.

    A positive result means that the spectrum does not fit.
    """
    is_precise = observed.rows[..., NOISE] < _MAX_PRECISE_NOISE
    n_rows = np.maximum(is_precise.sum(axis=1), 1)
    root = np.cbrt((row_deviance * is_precise).sum(axis=1) / n_rows)
    # Wilson and Hilferty's cube root turns the χ² into a standard normal variable.
    z = (root - 1) * np.sqrt(4.5 * n_rows) + 1 / np.sqrt(4.5 * n_rows)
    return np.asarray(z - constants.oscillation_trigger)
