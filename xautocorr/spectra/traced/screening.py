"""The compiled loop that fits the candidates to each series, eight at a time.

Each of the eight has a *lane*, which is one position in the processor's vectors. The
candidates come in order of their penalty. A cheap first step *screens* them, and those
that cannot come within the cutoff of the best score are skipped.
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

# These are the limits of a series: its number of rows, the number of levels that a
# candidate may start from, the last octave of timescales, the octave from which a
# timescale repeats too rarely, and whether its curve starts to rise.
N_ROWS, N_FIRST, LAST, RARE, RISES = range(5)

# The loop writes this many fields of `trials.Trials`, which is all but the last.
N_FIELDS = 10
# The work array has a lane for each candidate. The candidate's fields come first. Then
# follow the bound on its deviance from screening, its score, the margin to the cutoff
# that it needs to be kept, the fields of its trial, and its model of each row.
_LEAST, _SCORE, _NEEDED, _TRIAL = range(PENALTY + 1, PENALTY + 5)
MODELS = _TRIAL + N_FIELDS


Rates = Sequence[Any]


def data_score(deviance: Any, weight_error: Any, rarity: Any, rates: Rates) -> Any:
    """Return the part of a score that depends on the data."""
    return deviance + rates[0] * weight_error + rates[1] * rarity


@compiled
def run_each(
    rows: Floats,
    table: Floats,
    candidate_table: Floats,
    by_field: Floats,
    limits: Floats,
    settings: Floats,
    work: Floats,
    done: int,
    buffer: Floats,
) -> tuple[int, int]:
    """Fit the series from index `done` on, until `buffer` is nearly full.

    Return the index of the next series, and the number of trials written. `by_field` is
    `candidate_table` as (field, candidate), padded to whole lanes. `settings` holds the
    constants `cutoff`, `octave_prior`, `per_weight_error` and `per_rare_octave`.
    """
    cutoff, per_rare_octave = settings[0], settings[3]
    n_candidates, capacity, count = len(candidate_table), buffer.size // N_FIELDS, 0
    slots = row_of(work, 0)
    while done < len(rows) and count + n_candidates <= capacity:
        limit, best, n = row_of(limits, done), np.inf, 0
        for index in range(n_candidates):
            candidate = row_of(candidate_table, index)
            allowed = best + cutoff - candidate[PENALTY]
            family, octave = candidate[FAMILY], candidate[OCTAVE]
            if index % LANES == 0:
                _screen_lanes(
                    rows, done, table, limit, settings, by_field, index, slots
                )
            # Skip candidates that do not suit the chain or cannot reach the cutoff.
            too_rare = per_rare_octave * (octave - 1 - limit[RARE]) > allowed
            if (family == WHITE) | (
                (candidate[FIRST] < limit[N_FIRST])
                & (octave <= limit[LAST])
                & ((family != ALTERNATING) | (limit[RISES] == 0))
                & ((family <= PLATEAU) | ~too_rare)
                & (slots[_LEAST * LANES + index % LANES] < allowed)
            ):
                for field in range(PENALTY + 1):
                    slots[field * LANES + n] = candidate[field]
                n += 1
            is_last = (allowed < 0) | (index == n_candidates - 1)
            if (n == LANES) | (is_last & (n > 0)):
                _fit_lanes(rows, done, table, limit, settings, slots)
                for lane in range(n):
                    penalty = slots[PENALTY * LANES + lane]
                    if slots[_NEEDED * LANES + lane] < best + cutoff - penalty:
                        score = slots[_SCORE * LANES + lane] + penalty
                        best = score if score < best else best
                        for field in range(N_FIELDS):
                            row_of(buffer, field)[count] = slots[
                                (_TRIAL + field) * LANES + lane
                            ]
                        count += 1
                n = 0
            if is_last:
                break
        done += 1
    return done, count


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
    by_field: Array,
    index: Any,
    work: Value,
) -> None:
    """Bound the deviance of eight candidates by a first step. Most get no further."""
    candidate = [by_field.row(field).load(index) for field in range(FAMILY)]
    problem = _problem(rows, series, table, limit, settings, work, candidate)
    work.store(_LEAST * LANES, scoring.first_bound(problem))


@traced(types.void)
def _fit_lanes(
    rows: Array, series: Any, table: Array, limit: Value, settings: Array, work: Value
) -> None:
    """Fit the candidates in `work` to a series, and write the outcome below them."""
    candidate = [work.load(field * LANES) for field in range(PENALTY)]
    rates = [settings.data[k] for k in range(2, 4)]
    fit = scoring.fit(_problem(rows, series, table, limit, settings, work, candidate))
    family, weight_error = candidate[FAMILY], np.log(1 + fit.weight_error)
    rarity = where(family > PLATEAU, np.maximum(fit.octave - limit[RARE], 0.0), 0.0)
    terms = fit.deviance, weight_error, rarity
    score = data_score(*terms, rates)
    trial = series, family, candidate[FIRST], candidate[OCTAVE], *terms, *fit[-3:]
    needed = np.maximum(np.maximum(fit.least, fit.deviance), score)
    for field, lanes in enumerate([score, needed, *trial], _SCORE):
        work.store(field * LANES, lanes)
