"""Compute tau_int and its interval as averages over the fitted candidates.

A *candidate* is a simple model of the binning curve, and a *trial* is its fit to one
series. A trial's *score* is its deviance plus penalties. Step 5 of docs/method.md has
the formulas, and defines `below`, `above`, `slowest` and `build_up`.
"""

from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.constants import Constants
from xautocorr.spectra.fit.candidates import MODE, OSCILLATING, POWER_LAW
from xautocorr.spectra.fit.trials import Trials

# The relative error of tau_int is at least this, which is the accuracy of the
# interpolated curves in `shapes.py`.
_MIN_ERROR = 1e-4
# A power law is a sum of modes. Those up to this many octaves above its nominal
# timescale make up 98% of its tau_int.
_POWER_LAW_OCTAVES = 9.0


class Estimate(NamedTuple):
    """The averages over the candidates, with one value for each series."""

    tau_int: Floats
    below: Floats
    """The error of log tau_int downwards. The interval spans twice this error."""
    above: Floats
    """The error of log tau_int upwards. The interval spans twice this error."""
    slowest: Floats
    """The slowest timescale."""
    reach: Floats
    """The slowest timescale, extended to cover the tail of a power law."""
    build_up: Floats
    """The time over which tau_int builds up; see `Trials.build_up`."""


class ModelWeights:
    """Akaike weights exp(−Δ / 2T), where Δ is a score minus its series' lowest one."""

    def __init__(self, trials: Trials, n_samples: Floats, constants: Constants) -> None:
        self.series, self.cutoff = trials.series.astype(int), constants.cutoff
        scores, best_score = trials.scores(constants), np.full(len(n_samples), np.inf)
        np.minimum.at(best_score, self.series, scores)
        self.n_series = len(n_samples)
        self.delta = scores - best_score[self.series]
        # The curve was divided by the variance about the sample average, which is too
        # low by the share tau_int/N. This removes the resulting bias.
        self.tau_int = trials.tau_int / (1 + trials.tau_int / n_samples[self.series])

    def weights(self, temperature: float) -> Floats:
        """Weigh the trials. The weights fall continuously to zero at the cutoff."""
        at_cutoff = np.exp(-self.cutoff / (2 * temperature))
        return np.asarray(
            np.maximum(np.exp(self.delta / (-2 * temperature)) - at_cutoff, 0)
        )

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """Average over each series' trials, giving NaN if its curve is not finite."""
        total = np.bincount(self.series, weights, self.n_series)
        return np.asarray(
            np.bincount(self.series, weights * values, self.n_series) / total, float
        )


def average(trials: Trials, n_samples: Floats, constants: Constants) -> Estimate:
    """Average the trials of each series, as step 5 of docs/method.md describes."""
    models = ModelWeights(trials, n_samples, constants)
    mean = models.mean
    log_tau, variance = np.log(models.tau_int), np.minimum(trials.variance, 1.0)
    weight = models.weights(constants.temperature)
    mean_log_tau = mean(log_tau, weight)
    distance = log_tau - mean_log_tau[models.series]

    # The penalty `per_weight_error` suppresses weak slow modes, but the interval must
    # cover them. So the weights for the upper error waive that penalty, up to half of
    # the cutoff.
    soft_weight = models.weights(constants.soft_temperature)
    waived_penalty = np.minimum(
        constants.per_weight_error * trials.weight_error, constants.cutoff / 2
    )
    lenient_weight = soft_weight * np.exp(
        waived_penalty / (2 * constants.soft_temperature)
    )
    distance_up, distance_down = np.maximum(distance, 0), np.minimum(distance, 0)
    above = mean(
        variance + (constants.distance_above * distance_up) ** 2, lenient_weight
    )
    # A chain that already shows several timescales is likelier to hide one more.
    slowest_mode_share = np.minimum(
        models.tau_int * np.tanh(0.5 * np.exp2(-trials.octave)), 1.0
    )
    is_decay = (trials.family >= MODE) & (trials.family < OSCILLATING)
    above *= (
        1
        + constants.hidden_mode_allowance
        * mean((1 - slowest_mode_share) * is_decay, weight)
    ) ** 2
    below = mean(variance, weight) + constants.distance_below**2 * mean(
        distance_down**2, soft_weight
    )
    octave = mean(trials.octave, weight)
    power_law_share = mean(1.0 * (trials.family == POWER_LAW), weight)
    return Estimate(
        np.exp(mean_log_tau),
        np.clip(np.sqrt(below), _MIN_ERROR, constants.max_error),
        np.clip(np.sqrt(above), _MIN_ERROR, constants.max_error),
        np.exp2(octave),
        np.exp2(octave + _POWER_LAW_OCTAVES * power_law_share),
        np.exp2(mean(trials.build_up, weight)),
    )
