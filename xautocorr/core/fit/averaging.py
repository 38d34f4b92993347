"""Fit every candidate to each series, and average their values of tau_int.

The constants here and in `candidates` were chosen on the benchmark's tuning processes.
"""

import math

import numpy as np

from xautocorr.core.compiled import Floats, Integers, compiled, subroutine
from xautocorr.core.fit import scoring
from xautocorr.core.fit.candidates import COMPANION, FIRST, OCTAVE, PENALTY, SHAPE
from xautocorr.core.fit.observations import NOISE, SIZE, Observations
from xautocorr.core.fit.shapes import Shape

# A timescale is penalised for each octave by which it fits into the samples fewer times
# than this.
REPEATS = 32
_PER_RARE_OCTAVE = 8.0
# Times log(1 + squared relative error of a candidate's main weight). Without it, slow
# modes that rest on a few bins carry the average away.
_PER_DOUBT = 30.0
# A candidate's weight is exp(−score / 2T). No candidate is exactly true, and softer
# weights than the likelihood's own (T = 1) give a smaller error.
_TEMPERATURE = 2.5
# A candidate this far behind the best has no weight. What it would have is taken off
# the others too, so that the average is continuous in the data.
_HOPELESS = 40.0
_LAST_WEIGHT = math.exp(-_HOPELESS / (2 * _TEMPERATURE))

# The error bar has to cover the slow modes that the penalties keep out of the estimate.
# Its weights waive the penalty for doubt, and favour a candidate whose tau_int is r
# times the estimate by r**_TILT, for r from 1 to e.
_TILT = 2.0
# It adds up the candidates' own errors, of which averaging removes a part, and their
# distances from the estimate. A chain that already shows several timescales is likelier
# to hide one more, so distances count more with the root of the share of the variance
# outside the slowest mode.
_OWN_ERROR = 0.68
_DISTANCE, _DISTANCE_PER_ROOT = 0.6, 1.45

_SCORE, _DOUBT, _LOG_TAU, _VARIANCE, _OCTAVE, _OUTSIDE = range(6)
_ALTERNATING = int(Shape.ALTERNATING)
_NOTHING, _WHITE = int(Shape.NOTHING), int(Shape.WHITE)


def average(
    seen: Observations,
    table: Floats,
    candidates: Floats,
    n_samples: Floats,
    length: Floats,
) -> tuple[Floats, Floats, Floats]:
    """tau_int, the error of its logarithm, and the slowest timescale."""
    results = np.empty((len(n_samples), 3))
    _average_each(seen.rows, seen.column, table, candidates, n_samples, length, results)
    return np.exp(results[:, 0]), results[:, 1], np.exp2(results[:, 2])


@compiled
def _average_each(
    observed: Floats,
    columns: Integers,
    table: Floats,
    candidates: Floats,
    n_samples: Floats,
    length: Floats,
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
        rare = math.log2(n_samples[series] / REPEATS)

        best, n_fits = np.inf, 0
        for index in range(len(candidates)):
            candidate = candidates[index]
            allowed = best + _HOPELESS - candidate[PENALTY]
            if allowed < 0:
                break
            timed = candidate[SHAPE] != _WHITE
            if (timed or candidate[COMPANION] != _NOTHING) and (
                candidate[FIRST] >= min(n_levels, n_rows - 1)
                or candidate[OCTAVE] > last_octave
            ):
                continue
            score, tau_int, variance, doubt, octave = scoring.fit(
                rows, column, table, candidate, shared, allowed
            )
            doubt = _PER_DOUBT * math.log1p(doubt)
            score += candidate[PENALTY] + doubt
            score += _PER_RARE_OCTAVE * max(octave - rare, 0.0) * timed
            if score < best + _HOPELESS:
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
        _combine(fits[:n_fits], best, results[series])


@subroutine
def _combine(fits: Floats, best: float, result: Floats) -> None:
    """Write the averages of log tau_int, of its error, and of the octave."""
    total = centre = octave = outside = 0.0
    for k in range(len(fits)):
        weight = math.exp((best - fits[k, _SCORE]) / (2 * _TEMPERATURE))
        weight = fits[k, _SCORE] = max(weight - _LAST_WEIGHT, 0.0)
        total += weight
        centre += weight * fits[k, _LOG_TAU]
        octave += weight * fits[k, _OCTAVE]
        outside += weight * fits[k, _OUTSIDE]
    centre /= total
    result[0], result[2] = centre, octave / total
    stretch = _DISTANCE + _DISTANCE_PER_ROOT * math.sqrt(outside / total)

    total = squares = 0.0
    for k in range(len(fits)):
        distance = fits[k, _LOG_TAU] - centre
        waived = min(fits[k, _DOUBT], _HOPELESS / 2) / (2 * _TEMPERATURE)
        tilt = _TILT * min(max(distance, 0.0), 1.0)
        weight = fits[k, _SCORE] * math.exp(waived + tilt)
        total += weight
        squares += weight * _OWN_ERROR**2 * fits[k, _VARIANCE]
        squares += weight * (stretch * distance) ** 2
    result[1] = math.sqrt(squares / total)
