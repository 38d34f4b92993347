"""The compiled loop that fits the candidates to each series, eight at a time.

The *candidates* are the models of `fit/candidates.py`, and a *trial* is the fit of one
to a series. Its *score* is its deviance plus penalties. Each of the eight candidates
has a *lane*, which is one position in the processor's vectors.

The candidates come in order of rising penalty. One cheap step of the fit *screens* them
by estimating a lower bound on the deviance. A candidate is skipped if its score cannot
come within `Constants.cutoff` of the best score so far.

A *row* is one observation of a series: the power of one level, or the scatter of the
averages of one group of replicas. `curves/observations.py` defines both.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

from xautocorr.compiling.compiled import Floats, compiled
from xautocorr.compiling.tracing import LANES, Array, Value, row_of, traced, where
from xautocorr.spectra.fit.candidates import (
    ALTERNATING,
    FAMILY,
    FIRST,
    OCTAVE,
    PENALTY,
    PLATEAU,
    WHITE,
)
from xautocorr.spectra.traced import scoring

# These index the limits that decide which candidates suit a series.
# N_ROWS is the number of rows that have data.
# A candidate's lowest fitted level must be below N_START_LEVELS.
# LAST_OCTAVE is log₂ of the slowest timescale that is tried.
# RARE_OCTAVE is log₂ of the timescale beyond which `per_rare_octave` is charged.
# HAS_RISE is 1 if level 1 clearly exceeds level 0, which rules out alternating modes.
N_ROWS, N_START_LEVELS, LAST_OCTAVE, RARE_OCTAVE, HAS_RISE = range(5)

# The loop writes this many fields of `trials.Trials`, which is all but the last.
N_FIELDS = 10
# The array `work` is (field, lane), and begins with the fields of the candidates.
# _DEVIANCE_BOUND is the lower bound from screening.
# _SCORE is the fitted score, without the candidate's fixed penalty.
# _SCORE_BOUND is the larger of _SCORE and the fit's estimated bound on the deviance. It
# decides whether the trial is kept.
# The fields of the trial start at _TRIAL, and the model values of the rows at MODELS.
_DEVIANCE_BOUND, _SCORE, _SCORE_BOUND, _TRIAL = range(PENALTY + 1, PENALTY + 5)
MODELS = _TRIAL + N_FIELDS


# These are `per_weight_error` and `per_rare_octave` of `Constants`.
PenaltyFactors = Sequence[Any]


def data_score(
    deviance: Any, weight_error: Any, rarity: Any, penalty_factors: PenaltyFactors
) -> Any:
    """Return the part of a score that depends on the data."""
    return deviance + penalty_factors[0] * weight_error + penalty_factors[1] * rarity


@compiled
def run_each(
    rows: Floats,
    table: Floats,
    candidate_table: Floats,
    candidates_by_field: Floats,
    limits: Floats,
    settings: Floats,
    work: Floats,
    n_done: int,
    buffer: Floats,
) -> tuple[int, int]:
    """Fit the series from index `n_done` on, until `buffer` is nearly full.

    Return the index of the next series, and the number of trials written. `table` is
    `shapes.table`. `candidates_by_field` is `candidate_table` as (field, candidate),
    padded to whole lanes. `settings` holds the constants `cutoff`, `octave_prior`,
    `per_weight_error` and `per_rare_octave`.
    """
    cutoff, per_rare_octave = settings[0], settings[3]
    n_candidates, capacity, count = len(candidate_table), buffer.size // N_FIELDS, 0
    lanes = row_of(work, 0)
    while n_done < len(rows) and count + n_candidates <= capacity:
        limit, best_score, n_queued = row_of(limits, n_done), np.inf, 0
        for index in range(n_candidates):
            candidate = row_of(candidate_table, index)
            score_budget = best_score + cutoff - candidate[PENALTY]
            family, octave = candidate[FAMILY], candidate[OCTAVE]
            if index % LANES == 0:
                _screen_lanes(
                    rows,
                    n_done,
                    table,
                    limit,
                    settings,
                    candidates_by_field,
                    index,
                    lanes,
                )
            # Queue the candidate in the next free lane, unless it does not suit the
            # chain or cannot come within the cutoff. Full lanes are fitted together.
            is_too_slow = (
                per_rare_octave * (octave - 1 - limit[RARE_OCTAVE]) > score_budget
            )
            if (family == WHITE) | (
                (candidate[FIRST] < limit[N_START_LEVELS])
                & (octave <= limit[LAST_OCTAVE])
                & ((family != ALTERNATING) | (limit[HAS_RISE] == 0))
                & ((family <= PLATEAU) | ~is_too_slow)
                & (lanes[_DEVIANCE_BOUND * LANES + index % LANES] < score_budget)
            ):
                for field in range(PENALTY + 1):
                    lanes[field * LANES + n_queued] = candidate[field]
                n_queued += 1
            is_last = (score_budget < 0) | (index == n_candidates - 1)
            if (n_queued == LANES) | (is_last & (n_queued > 0)):
                _fit_lanes(rows, n_done, table, limit, settings, lanes)
                for lane in range(n_queued):
                    penalty = lanes[PENALTY * LANES + lane]
                    if (
                        lanes[_SCORE_BOUND * LANES + lane]
                        < best_score + cutoff - penalty
                    ):
                        score = lanes[_SCORE * LANES + lane] + penalty
                        best_score = score if score < best_score else best_score
                        for field in range(N_FIELDS):
                            row_of(buffer, field)[count] = lanes[
                                (_TRIAL + field) * LANES + lane
                            ]
                        count += 1
                n_queued = 0
            if is_last:
                break
        n_done += 1
    return n_done, count


def _problem(
    rows: Array,
    series: Any,
    table: Array,
    limit: Value,
    settings: Array,
    work: Value,
    candidate: Sequence[Any],
) -> scoring.Problem:
    series_rows = Array(rows.row(series), (limit[N_ROWS].whole(), rows.shape[2]))
    models = work.at(MODELS * LANES)
    return scoring.Problem(
        series_rows, table, models, settings.data[1], *candidate[:FAMILY]
    )


@traced(types.void)
def _screen_lanes(
    rows: Array,
    series: Any,
    table: Array,
    limit: Value,
    settings: Array,
    candidates_by_field: Array,
    index: Any,
    work: Value,
) -> None:
    """Write `_DEVIANCE_BOUND` for the eight candidates from `index` on."""
    candidate = [candidates_by_field.row(field).load(index) for field in range(FAMILY)]
    problem = _problem(rows, series, table, limit, settings, work, candidate)
    work.store(_DEVIANCE_BOUND * LANES, scoring.first_bound(problem))


@traced(types.void)
def _fit_lanes(
    rows: Array, series: Any, table: Array, limit: Value, settings: Array, work: Value
) -> None:
    """Fit the candidates in `work` to a series, and write their scores and trials."""
    candidate = [work.load(field * LANES) for field in range(PENALTY)]
    penalty_factors = [settings.data[k] for k in range(2, 4)]
    fit = scoring.fit(_problem(rows, series, table, limit, settings, work, candidate))
    family, weight_error = candidate[FAMILY], np.log(1 + fit.weight_error)
    rarity = where(
        family > PLATEAU, np.maximum(fit.octave - limit[RARE_OCTAVE], 0.0), 0.0
    )
    terms = fit.deviance, weight_error, rarity
    score = data_score(*terms, penalty_factors)
    trial = series, family, candidate[FIRST], candidate[OCTAVE], *terms, *fit[-3:]
    score_bound = np.maximum(np.maximum(fit.deviance_bound, fit.deviance), score)
    for field, lanes in enumerate([score, score_bound, *trial], _SCORE):
        work.store(field * LANES, lanes)
