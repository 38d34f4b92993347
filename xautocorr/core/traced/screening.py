"""The compiled loop that fits the candidates to each series, eight at a time.

They come in order of their penalty, and those that cannot reach the cutoff are skipped.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

from xautocorr.core.compiled import Floats, compiled
from xautocorr.core.fit.candidates import (
    ALTERNATING,
    FAMILY,
    FIRST,
    OCTAVE,
    PENALTY,
    PLATEAU,
    WHITE,
)
from xautocorr.core.traced import scoring
from xautocorr.core.traced.tracing import LANES, Array, Value, row_of, traced, where

# The limits of a series: its rows, and the levels that a candidate may start from; the
# last octave and the first that is rare; and whether its curve starts to rise.
N_ROWS, N_FIRST, LAST, RARE, RISES = range(5)

# The fields of `trials.Trials`.
_N_FIELDS = 11
# The work space has a lane for each candidate. Below its own fields come the bounds
# from screening, its score, the least allowance at which it counts, its trial, and its
# model of each row.
_LEAST, _SCORE, _NEEDED, _TRIAL = range(PENALTY + 1, PENALTY + 5)
MODELS = _TRIAL + _N_FIELDS


Rates = Sequence[Any]


def data_score(
    deviance: Any, information_gain: Any, weight_error: Any, rarity: Any, rates: Rates
) -> Any:
    """The part of a score that depends on the data."""
    return (
        deviance
        + rates[0] * information_gain
        + rates[1] * weight_error
        + rates[2] * rarity
    )


@compiled
def run_each(
    rows: Floats,
    table: Floats,
    listed: Floats,
    by_field: Floats,
    limits: Floats,
    numbers: Floats,
    work: Floats,
    done: int,
    room: Floats,
) -> tuple[int, int]:
    """Go on until the room is full. Return the series done, and the trials written.

    `by_field` is `listed` as (field, candidate), padded to whole lanes.
    """
    cutoff, per_rare_octave = numbers[0], numbers[4]
    n_listed, n_room, count = len(listed), room.size // _N_FIELDS, 0
    slots = row_of(work, 0)
    while done < len(rows) and count + n_listed <= n_room:
        limit, best, n = row_of(limits, done), np.inf, 0
        for index in range(n_listed):
            candidate = row_of(listed, index)
            allowed = best + cutoff - candidate[PENALTY]
            family, octave = candidate[FAMILY], candidate[OCTAVE]
            if index % LANES == 0:
                _screen_lanes(rows, done, table, limit, numbers, by_field, index, slots)
            # The others do not suit the chain, or would lie beyond the cutoff anyway.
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
            is_last = (allowed < 0) | (index == n_listed - 1)
            if (n == LANES) | (is_last & (n > 0)):
                _fit_lanes(rows, done, table, limit, numbers, slots)
                for lane in range(n):
                    penalty = slots[PENALTY * LANES + lane]
                    if slots[_NEEDED * LANES + lane] < best + cutoff - penalty:
                        score = slots[_SCORE * LANES + lane] + penalty
                        best = score if score < best else best
                        for field in range(_N_FIELDS):
                            row_of(room, field)[count] = slots[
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
    numbers: Array,
    work: Value,
    candidate: Sequence[Any],
) -> scoring.Problem:
    own = Array(rows.row(series), (limit[N_ROWS].whole(), rows.shape[2]))
    models = work.at(MODELS * LANES)
    return scoring.Problem(own, table, models, numbers.data[1], *candidate[:FAMILY])


@traced(types.void)
def _screen_lanes(
    rows: Array,
    series: Any,
    table: Array,
    limit: Value,
    numbers: Array,
    by_field: Array,
    index: Any,
    work: Value,
) -> None:
    """Bound the deviance of eight candidates by a first step. Most get no further."""
    candidate = [by_field.row(field).load(index) for field in range(FAMILY)]
    problem = _problem(rows, series, table, limit, numbers, work, candidate)
    work.store(_LEAST * LANES, scoring.first_bound(problem))


@traced(types.void)
def _fit_lanes(
    rows: Array, series: Any, table: Array, limit: Value, numbers: Array, work: Value
) -> None:
    """Fit the candidates in `work` to a series, and write the outcome below them."""
    candidate = [work.load(field * LANES) for field in range(PENALTY)]
    rates = [numbers.data[k] for k in range(2, 5)]
    fit = scoring.fit(_problem(rows, series, table, limit, numbers, work, candidate))
    family, weight_error = candidate[FAMILY], np.log(1 + fit.weight_error)
    rarity = where(family > PLATEAU, np.maximum(fit.octave - limit[RARE], 0.0), 0.0)
    terms = fit.deviance, fit.information_gain, weight_error, rarity
    score = data_score(*terms, rates)
    trial = series, family, candidate[FIRST], candidate[OCTAVE], *terms, *fit[-3:]
    needed = np.maximum(np.maximum(fit.least, fit.deviance), score)
    for field, lanes in enumerate([score, needed, *trial], _SCORE):
        work.store(field * LANES, lanes)
