"""Fit every candidate to each series, and average their values of tau_int."""

import math

import numpy as np

from xautocorr.core.compiled import Floats, Integers, compiled, subroutine
from xautocorr.core.fit import scoring
from xautocorr.core.fit.candidates import COMPANION, FIRST, OCTAVE, PENALTY, SHAPE
from xautocorr.core.fit.constants import Constants
from xautocorr.core.fit.observations import NOISE, SIZE, Observations
from xautocorr.core.fit.shapes import Shape

_SCORE, _DOUBT, _LOG_TAU, _VARIANCE, _OCTAVE, _OUTSIDE = range(6)
_ALTERNATING = int(Shape.ALTERNATING)
_NOTHING, _WHITE = int(Shape.NOTHING), int(Shape.WHITE)


def average(
    seen: Observations,
    table: Floats,
    candidates: Floats,
    n_samples: Floats,
    length: Floats,
    constants: Constants,
) -> tuple[Floats, Floats, Floats]:
    """tau_int, the error of its logarithm, and the slowest timescale."""
    results = np.empty((len(n_samples), 3))
    _average_each(
        seen.rows, seen.column, table, candidates, n_samples, length, constants, results
    )
    return np.exp(results[:, 0]), results[:, 1], np.exp2(results[:, 2])


@compiled
def _average_each(
    observed: Floats,
    columns: Integers,
    table: Floats,
    candidates: Floats,
    n_samples: Floats,
    length: Floats,
    constants: Constants,
    results: Floats,
) -> None:
    work = np.zeros((observed.shape[1], scoring.N_FIELDS))
    column = np.empty(observed.shape[1], np.int64)
    fits = np.empty((len(candidates), 6))
    for series in range(len(observed)):
        n_rows = n_levels = 0
        for row in range(observed.shape[1]):
            if observed[series, row, NOISE] < np.inf:
                for field in range(observed.shape[2]):
                    work[n_rows, field] = observed[series, row, field]
                column[n_rows] = columns[series, row]
                if row == n_levels and work[n_rows, SIZE] == 1 << n_levels:
                    n_levels += 1
                n_rows += 1
        rows = work[:n_rows]
        shared = scoring.prepare(rows)
        last_octave = math.log2(length[series]) + 1
        rare = math.log2(n_samples[series] / constants.repeats)

        best, n_fits = np.inf, 0
        for index in range(len(candidates)):
            candidate = candidates[index]
            allowed = best + constants.hopeless - candidate[PENALTY]
            if allowed < 0:
                break
            timed = candidate[SHAPE] != _WHITE
            if (timed or candidate[COMPANION] != _NOTHING) and (
                candidate[FIRST] >= min(n_levels, n_rows - 1)
                or candidate[OCTAVE] > last_octave
            ):
                continue
            score, tau_int, variance, doubt, octave = scoring.fit(
                rows, column, table, candidate, shared, allowed, constants
            )
            doubt = constants.per_doubt * math.log1p(doubt)
            score += candidate[PENALTY] + doubt
            score += constants.per_rare_octave * max(octave - rare, 0.0) * timed
            if score < best + constants.hopeless:
                best = min(best, score)
                # The variance about the average falls short by a share tau_int/N.
                tau_int /= 1 + tau_int / n_samples[series]
                fits[n_fits, _SCORE], fits[n_fits, _DOUBT] = score, doubt
                fits[n_fits, _LOG_TAU] = math.log(tau_int)
                fits[n_fits, _VARIANCE] = min(variance, 1.0)
                fits[n_fits, _OCTAVE] = octave
                inside = 1.0
                if timed and candidate[SHAPE] != _ALTERNATING:
                    inside = min(tau_int * math.tanh(0.5 / 2**octave), 1.0)
                fits[n_fits, _OUTSIDE] = 1 - inside
                n_fits += 1
        _combine(fits[:n_fits], best, constants, results[series])


@subroutine
def _combine(fits: Floats, best: float, constants: Constants, result: Floats) -> None:
    """Write the averages of log tau_int, of its error, and of the octave."""
    # What a hopeless candidate would weigh is taken off all the others, so that the
    # average is continuous in the data.
    last_weight = math.exp(-constants.hopeless / (2 * constants.temperature))
    total = centre = octave = outside = 0.0
    for k in range(len(fits)):
        weight = math.exp((best - fits[k, _SCORE]) / (2 * constants.temperature))
        weight = fits[k, _SCORE] = max(weight - last_weight, 0.0)
        total += weight
        centre += weight * fits[k, _LOG_TAU]
        octave += weight * fits[k, _OCTAVE]
        outside += weight * fits[k, _OUTSIDE]
    centre /= total
    result[0], result[2] = centre, octave / total
    stretch = constants.distance + constants.distance_per_root * math.sqrt(
        outside / total
    )

    # The weights of the error waive the penalty for doubt, and favour a larger tau_int.
    total = squares = 0.0
    for k in range(len(fits)):
        distance = fits[k, _LOG_TAU] - centre
        waived = min(fits[k, _DOUBT], constants.hopeless / 2) / (
            2 * constants.temperature
        )
        tilt = constants.tilt * min(max(distance, 0.0), 1.0)
        weight = fits[k, _SCORE] * math.exp(waived + tilt)
        total += weight
        squares += weight * constants.own_error**2 * fits[k, _VARIANCE]
        squares += weight * (stretch * distance) ** 2
    result[1] = math.sqrt(squares / total)
