"""Fit every candidate that has a chance to each series, and score the fits."""

from typing import NamedTuple

import numpy as np

from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.constants import Constants
from xautocorr.core.curves.curve import Curve
from xautocorr.core.curves.observations import NOISE, SIZE, VALUE, Observations
from xautocorr.core.fit import candidates, shapes
from xautocorr.core.traced import scoring
from xautocorr.core.traced.screening import (
    LAST,
    MODELS,
    N_FIRST,
    N_ROWS,
    RARE,
    RISES,
    Rates,
    data_score,
    run_each,
)
from xautocorr.core.traced.tracing import LANES

# Room for this many trials a series is set aside at a time.
_USUAL = 64
# A curve that starts to rise by this many errors is not that of an alternating mode.
_CLEAR = 8.0


class Trials(NamedTuple):
    """Candidates fitted to series. Each field has one number for each such fit."""

    series: Floats
    family: Floats
    first: Floats
    """The lowest level that it describes."""
    start: Floats
    """The octave that its penalty is for."""
    deviance: Floats
    information_gain: Floats
    """The logarithm of the information on the timescale, over that of its prior."""
    weight_error: Floats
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
        return np.asarray(before + data_score(*self[4:8], _rates(constants)))

    def of(self, series: Integers) -> "Trials":
        """Those of some series in ascending order, which are numbered anew."""
        some = np.isin(self.series.astype(int), series)
        place = np.searchsorted(series, self.series[some])
        return Trials(place.astype(float), *(field[some] for field in self[1:]))

    def joined(self, other: "Trials") -> "Trials":
        return Trials(*map(np.concatenate, zip(self, other, strict=True)))


def _rates(constants: Constants) -> Rates:
    return (
        constants.per_information,
        constants.per_weight_error,
        constants.per_rare_octave,
    )


def run(curve: Curve, seen: Observations, constants: Constants) -> Trials:
    """All fits within the cutoff, and a few beyond it."""
    last_octave = int(curve.length.max(initial=2)).bit_length()
    table = shapes.table(last_octave + 1, curve.pairs.shape[1], seen.lengths)
    listed, rows = candidates.up_to(last_octave, constants), scoring.prepared(seen)
    limits = _limits(curve, seen, rows, constants)
    numbers = np.array(
        [constants.cutoff, constants.octave_prior, *_rates(constants)], float
    )
    by_field = np.pad(listed, ((0, LANES), (0, 0)), "edge").T.copy()
    work = np.zeros((MODELS + rows.shape[1], LANES))
    found, done = [np.zeros((len(Trials._fields), 0))], 0
    while done < len(rows):
        room = np.empty((len(Trials._fields), _USUAL * len(rows) + len(listed)))
        done, count = run_each(
            rows, table, listed, by_field, limits, numbers, work, done, room
        )
        found.append(room[:, :count])
    return Trials(*(found[1] if len(found) == 2 else np.hstack(found)))


def _limits(
    curve: Curve, seen: Observations, rows: Floats, constants: Constants
) -> Floats:
    """(series, limit) What decides which candidates suit a series."""
    limits = np.empty((len(rows), RISES + 1))
    limits[:, N_ROWS] = n_rows = seen.n_rows()
    is_level = rows[..., SIZE] == np.exp2(np.arange(rows.shape[1]))
    n_levels = np.logical_and.accumulate(is_level, axis=1).sum(axis=1)
    limits[:, N_FIRST] = np.minimum(n_levels, n_rows - 1)
    limits[:, LAST] = np.log2(2 * curve.length)
    limits[:, RARE] = np.log2(curve.n_samples / constants.repeats)
    second = rows[:, :2][:, -1]
    level = rows[:, 0, VALUE] * (1 + _CLEAR * second[:, NOISE])
    limits[:, RISES] = second[:, VALUE] > level
    return limits
