"""Fit every candidate that has a chance to each series, and score the fits."""

import math
from typing import Any, NamedTuple

import numpy as np

from xautocorr.core.compiled import Floats, Integers, compiled, inlined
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

# Room for this many trials a series is set aside at a time.
_USUAL = 64
# A curve that starts to rise by this many errors is not that of an alternating mode.
_CLEAR = 8.0


Rates = tuple[float, float, float]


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


def _rates(constants: Constants) -> Rates:
    return constants.sharpness, constants.per_doubt, constants.per_rare_octave


def _after(deviance: Any, sharpness: Any, doubt: Any, rarity: Any, rates: Rates) -> Any:
    """The part of a score that depends on the data."""
    return deviance + rates[0] * sharpness + rates[1] * doubt + rates[2] * rarity


_compiled_after = inlined(_after)


def run(curve: Curve, seen: Observations, constants: Constants) -> Trials:
    """All fits that are not hopeless, and a few that are."""
    last_octave = int(curve.length.max(initial=2)).bit_length()
    table = shapes.table(last_octave + 1, curve.pairs.shape[1], seen.lengths)
    listed = candidates.up_to(last_octave, constants)
    # The last octave, the first that is rare, and the first too noisy for fine gaps.
    repeats = (constants.repeats, candidates.FINE_REPEATS)
    limits = np.log2([2 * curve.length, *(curve.n_samples / n for n in repeats)])
    # Plain numbers, since cached code would not notice the table's fields move.
    numbers = _rates(constants), constants.hopeless, constants.stray
    found, done = [np.zeros((len(Trials._fields), 0))], 0
    while done < len(seen.rows):
        room = np.empty((len(Trials._fields), _USUAL * len(seen.rows) + len(listed)))
        done, count = _run_each(
            seen.rows, seen.column, table, listed, limits, *numbers, done, room
        )
        found.append(room[:, :count])
    return Trials(*(found[1] if len(found) == 2 else np.hstack(found)))


@compiled
def _run_each(
    observed: Floats,
    columns: Integers,
    table: Floats,
    listed: Floats,
    limits: Floats,
    rates: Rates,
    hopeless: float,
    stray: float,
    done: int,
    room: Floats,
) -> tuple[int, int]:
    """Go on until the room is full. Return the series done, and the trials written."""
    work = np.zeros((observed.shape[1], scoring.N_FIELDS))
    column = np.empty(observed.shape[1], np.int64)
    count = 0
    while done < len(observed) and count + len(listed) <= room.shape[1]:
        n_rows = n_levels = 0
        for row in range(observed.shape[1]):
            if observed[done, row, NOISE] < np.inf:
                for field in range(observed.shape[2]):
                    work[n_rows, field] = observed[done, row, field]
                column[n_rows] = columns[done, row]
                if row == n_levels and work[n_rows, SIZE] == 1 << n_levels:
                    n_levels += 1
                n_rows += 1
        rows = work[:n_rows]
        shared = scoring.prepare(rows)

        best = np.inf
        rises = n_rows > 1 and rows[1, VALUE] > rows[0, VALUE] * (
            1 + _CLEAR * rows[1, NOISE]
        )
        for index in range(len(listed)):
            candidate = listed[index]
            allowed = best + hopeless - candidate[PENALTY]
            if allowed < 0:
                break
            family, octave = candidate[FAMILY], candidate[OCTAVE]
            # These do not suit the chain, or would be hopeless anyway.
            if family != WHITE and (
                candidate[FIRST] >= min(n_levels, n_rows - 1)
                or octave > limits[0, done]
                or (family == ALTERNATING and rises)
                or family == (PAIR if octave < limits[2, done] else FINE_PAIR)
                or (
                    family > PLATEAU
                    and rates[2] * (octave - 1 - limits[1, done]) > allowed
                )
            ):
                continue
            deviance, sharpness, doubt, tau_int, variance, octave = scoring.fit(
                rows, column, table, candidate, shared, allowed, stray
            )
            if not deviance < allowed:
                continue
            doubt = math.log1p(doubt)
            rarity = max(octave - limits[1, done], 0.0) * (family > PLATEAU)
            score = _compiled_after(deviance, sharpness, doubt, rarity, rates)
            if score < allowed:
                best, trial = min(best, score + candidate[PENALTY]), room[:, count]
                trial[0], trial[1] = done, family
                trial[2], trial[3] = candidate[FIRST], candidate[OCTAVE]
                trial[4], trial[5], trial[6], trial[7] = (
                    deviance,
                    sharpness,
                    doubt,
                    rarity,
                )
                trial[8], trial[9], trial[10] = tau_int, variance, octave
                count += 1
        done += 1
    return done, count
