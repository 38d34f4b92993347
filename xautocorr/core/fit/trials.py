"""Fit every candidate that has a chance to each series, and score the fits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types

from xautocorr.core.compiled import Floats, Integers, compiled
from xautocorr.core.constants import Constants
from xautocorr.core.curves.curve import Curve
from xautocorr.core.curves.observations import NOISE, SIZE, VALUE, Observations
from xautocorr.core.fit import candidates, scoring, shapes
from xautocorr.core.fit.candidates import (
    ALTERNATING,
    FAMILY,
    FINE_PAIR,
    FIRST,
    OCTAVE,
    PAIR,
    PENALTY,
    PLATEAU,
    WHITE,
)
from xautocorr.core.tracing import LANES, Array, Value, row_of, traced, where

# Room for this many trials a series is set aside at a time.
_USUAL = 64
# A curve that starts to rise by this many errors is not that of an alternating mode.
_CLEAR = 8.0

# The limits of a series: its rows, and the levels that a candidate may start from; the
# last octave, the first that is rare and the first too noisy for fine gaps; and whether
# its curve starts to rise.
_N_ROWS, _N_FIRST, _LAST, _RARE, _COARSE, _RISES = range(6)

Rates = Sequence[Any]


class Trials(NamedTuple):
    """Candidates fitted to series. Each field has one number for each such fit."""

    series: Floats
    family: Floats
    first: Floats
    """The lowest level that it describes."""
    start: Floats
    """The octave that its penalty is for."""
    deviance: Floats
    sharpness: Floats
    """The logarithm of the information on the timescale, over that of its prior."""
    doubt: Floats
    """log(1 + the squared relative error of the main weight)."""
    rarity: Floats
    """The octaves by which its timescale is too slow to repeat in the samples."""
    tau_int: Floats
    variance: Floats
    """That of log tau_int."""
    octave: Floats
    """That of its slowest timescale."""

    def scores(self, constants: Constants) -> Floats:
        before = candidates.penalty(self.family, self.first, self.start, constants)
        return np.asarray(before + _after(*self[4:8], _rates(constants)))

    def of(self, series: Integers) -> "Trials":
        """Those of some series in ascending order, which are numbered anew."""
        some = np.isin(self.series.astype(int), series)
        place = np.searchsorted(series, self.series[some])
        return Trials(place.astype(float), *(field[some] for field in self[1:]))

    def joined(self, other: "Trials") -> "Trials":
        return Trials(*map(np.concatenate, zip(self, other, strict=True)))


_N_FIELDS = len(Trials._fields)
# The work space has a lane for each candidate. Below its own fields come its score, the
# least allowance at which it counts, its trial, and its model of each row.
_SCORE, _NEEDED, _TRIAL = range(PENALTY + 1, PENALTY + 4)
_MODELS = _TRIAL + _N_FIELDS


def _rates(constants: Constants) -> Rates:
    return constants.sharpness, constants.per_doubt, constants.per_rare_octave


def _after(deviance: Any, sharpness: Any, doubt: Any, rarity: Any, rates: Rates) -> Any:
    """The part of a score that depends on the data."""
    return deviance + rates[0] * sharpness + rates[1] * doubt + rates[2] * rarity


def run(curve: Curve, seen: Observations, constants: Constants) -> Trials:
    """All fits that are not hopeless, and a few that are."""
    last_octave = int(curve.length.max(initial=2)).bit_length()
    table = shapes.table(last_octave + 1, curve.pairs.shape[1], seen.lengths)
    listed, rows = candidates.up_to(last_octave, constants), scoring.prepared(seen)
    limits = _limits(curve, seen, rows, constants)
    numbers = np.array([constants.hopeless, constants.stray, *_rates(constants)], float)
    work = np.zeros((_MODELS + rows.shape[1], LANES))
    found, done = [np.zeros((len(Trials._fields), 0))], 0
    while done < len(rows):
        room = np.empty((len(Trials._fields), _USUAL * len(rows) + len(listed)))
        done, count = _run_each(rows, table, listed, limits, numbers, work, done, room)
        found.append(room[:, :count])
    return Trials(*(found[1] if len(found) == 2 else np.hstack(found)))


def _limits(
    curve: Curve, seen: Observations, rows: Floats, constants: Constants
) -> Floats:
    """(series, limit) What decides which candidates suit a series."""
    limits = np.empty((len(rows), _RISES + 1))
    limits[:, _N_ROWS] = n_rows = seen.n_rows()
    is_level = rows[..., SIZE] == np.exp2(np.arange(rows.shape[1]))
    n_levels = np.logical_and.accumulate(is_level, axis=1).sum(axis=1)
    limits[:, _N_FIRST] = np.minimum(n_levels, n_rows - 1)
    limits[:, _LAST] = np.log2(2 * curve.length)
    limits[:, _RARE] = np.log2(curve.n_samples / constants.repeats)
    limits[:, _COARSE] = np.log2(curve.n_samples / candidates.FINE_REPEATS)
    second = rows[:, :2][:, -1]
    level = rows[:, 0, VALUE] * (1 + _CLEAR * second[:, NOISE])
    limits[:, _RISES] = second[:, VALUE] > level
    return limits


@compiled
def _run_each(
    rows: Floats,
    table: Floats,
    listed: Floats,
    limits: Floats,
    numbers: Floats,
    work: Floats,
    done: int,
    room: Floats,
) -> tuple[int, int]:
    """Go on until the room is full. Return the series done, and the trials written."""
    hopeless, per_rare_octave = numbers[0], numbers[4]
    n_listed, n_room, count = len(listed), room.size // _N_FIELDS, 0
    slots = row_of(work, 0)
    while done < len(rows) and count + n_listed <= n_room:
        limit, best, n = row_of(limits, done), np.inf, 0
        for index in range(n_listed):
            candidate = row_of(listed, index)
            allowed = best + hopeless - candidate[PENALTY]
            family, octave = candidate[FAMILY], candidate[OCTAVE]
            # The others do not suit the chain, or would be hopeless anyway.
            too_rare = per_rare_octave * (octave - 1 - limit[_RARE]) > allowed
            if (family == WHITE) | (
                (candidate[FIRST] < limit[_N_FIRST])
                & (octave <= limit[_LAST])
                & ((family != ALTERNATING) | (limit[_RISES] == 0))
                & (family != (PAIR if octave < limit[_COARSE] else FINE_PAIR))
                & ((family <= PLATEAU) | ~too_rare)
            ):
                for field in range(PENALTY + 1):
                    slots[field * LANES + n] = candidate[field]
                n += 1
            is_last = (allowed < 0) | (index == n_listed - 1)
            if (n == LANES) | (is_last & (n > 0)):
                _fit_lanes(rows, done, table, limit, numbers, slots)
                for lane in range(n):
                    penalty = slots[PENALTY * LANES + lane]
                    if slots[_NEEDED * LANES + lane] < best + hopeless - penalty:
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


@traced(types.void)
def _fit_lanes(
    rows: Array, series: Any, table: Array, limit: Value, numbers: Array, work: Value
) -> None:
    """Fit the candidates in `work` to a series, and write the outcome below them."""
    candidate = [work.load(field * LANES) for field in range(PENALTY)]
    own = Array(rows.row(series), (limit[_N_ROWS].whole(), rows.shape[2]))
    _, stray, *rates = (numbers.data[k] for k in range(5))
    models = work.at(_MODELS * LANES)
    fit = scoring.fit(scoring.Problem(own, table, models, stray, *candidate[:FAMILY]))
    family, doubt = candidate[FAMILY], np.log(1 + fit.doubt)
    rarity = where(family > PLATEAU, np.maximum(fit.octave - limit[_RARE], 0.0), 0.0)
    terms = fit.deviance, fit.sharpness, doubt, rarity
    score = _after(*terms, rates)
    trial = series, family, candidate[FIRST], candidate[OCTAVE], *terms, *fit[-3:]
    needed = np.maximum(np.maximum(fit.least, fit.deviance), score)
    for field, lanes in enumerate([score, needed, *trial], _SCORE):
        work.store(field * LANES, lanes)
