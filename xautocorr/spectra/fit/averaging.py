"""Compute tau_int and its interval as averages over the fitted candidates."""

from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Floats
from xautocorr.spectra.constants import Constants
from xautocorr.spectra.fit.candidates import MODE, OSCILLATING, POWER_LAW
from xautocorr.spectra.fit.trials import Trials

# No relative error is smaller than this, which is the accuracy of the table of shapes.
_MIN_ERROR = 1e-4
# All but 2% of a power law's tau_int lies within this many octaves above its timescale.
_TAIL = 9.0


class Estimate(NamedTuple):
    tau_int: Floats
    below: Floats
    above: Floats
    """The errors of log tau_int to either side. The interval spans twice each error."""
    slowest: Floats
    """The slowest timescale."""
    reach: Floats
    """The slowest timescale, extended to cover the tail of a power law."""
    build_up: Floats
    """The time over which tau_int builds up."""


class ModelWeights:
    """Akaike weights exp(−Δ / 2T), where Δ is a score less the best of its series."""

    def __init__(self, trials: Trials, n_samples: Floats, constants: Constants) -> None:
        self.series, self.cutoff = trials.series.astype(int), constants.cutoff
        scores, best = trials.scores(constants), np.full(len(n_samples), np.inf)
        np.minimum.at(best, self.series, scores)
        self.n_series = len(n_samples)
        self.delta = scores - best[self.series]
        # The variance about the average falls short by a share tau_int/N.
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
    centre = mean(log_tau, weight)
    distance = log_tau - centre[models.series]

    # The interval has to cover the slow modes that the penalties keep out, so upwards
    # the scores go without their term per_weight_error × weight_error.
    soft_weight = models.weights(constants.soft_temperature)
    waived_penalty = np.minimum(
        constants.per_weight_error * trials.weight_error, constants.cutoff / 2
    )
    lenient_weight = soft_weight * np.exp(
        waived_penalty / (2 * constants.soft_temperature)
    )
    up, down = np.maximum(distance, 0), np.minimum(distance, 0)
    above = mean(variance + (constants.distance_above * up) ** 2, lenient_weight)
    # A chain that already shows several timescales is likelier to hide one more.
    in_slowest = np.minimum(
        models.tau_int * np.tanh(0.5 * np.exp2(-trials.octave)), 1.0
    )
    decays = (trials.family >= MODE) & (trials.family < OSCILLATING)
    above *= (1 + constants.mixed * mean((1 - in_slowest) * decays, weight)) ** 2
    below = mean(variance, weight) + constants.distance_below**2 * mean(
        down**2, soft_weight
    )
    octave = mean(trials.octave, weight)
    power_law_share = mean(1.0 * (trials.family == POWER_LAW), weight)
    return Estimate(
        np.exp(centre),
        np.clip(np.sqrt(below), _MIN_ERROR, constants.max_error),
        np.clip(np.sqrt(above), _MIN_ERROR, constants.max_error),
        np.exp2(octave),
        np.exp2(octave + _TAIL * power_law_share),
        np.exp2(mean(trials.build_up, weight)),
    )
