"""Fit every candidate that has a chance to each series, and score the fits."""

from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.compiling.tracing import LANES
from xautocorr.spectra.constants import Constants
from xautocorr.spectra.curves.curve import Curve
from xautocorr.spectra.curves.observations import NOISE, SIZE, VALUE, Observations
from xautocorr.spectra.fit import candidates, shapes
from xautocorr.spectra.traced import scoring
from xautocorr.spectra.traced.screening import (
    LAST,
    MODELS,
    N_FIELDS,
    N_FIRST,
    N_ROWS,
    RARE,
    RISES,
    Rates,
    data_score,
    run_each,
)

# Each output buffer holds this many trials for each series. More follow if it fills.
_TRIALS_PER_SERIES = 64
# A curve that starts to rise by this many errors is not that of an alternating mode.
_SIGNIFICANT_RISE = 8.0


class Trials(NamedTuple):
    """Candidates fitted to series. Each field has one number for each such fit."""

    series: Floats
    family: Floats
    first: Floats
    """The lowest level that the candidate describes."""
    start: Floats
    """The octave of the timescale from which the penalty is computed."""
    deviance: Floats
    weight_error: Floats
    """log(1 + the squared relative error of the main weight)."""
    rarity: Floats
    """The octaves by which its timescale is too slow to repeat in the samples."""
    tau_int: Floats
    variance: Floats
    """The variance of log tau_int."""
    octave: Floats
    """The base-2 logarithm of the slowest fitted timescale."""
    build_up: Floats
    """The same for the time over which tau_int builds up, which the samples must
    repeat. For a decay that is its timescale. What cancels later does not count."""

    def scores(self, constants: Constants) -> Floats:
        before = candidates.penalty(self.family, self.first, self.start, constants)
        return np.asarray(before + data_score(*self[4:7], _rates(constants)))

    def of(self, series: Integers) -> "Trials":
        """Select the trials of these ascending series, and renumber those from 0."""
        selected = np.isin(self.series.astype(int), series)
        place = np.searchsorted(series, self.series[selected])
        return Trials(place.astype(float), *(field[selected] for field in self[1:]))

    def joined(self, other: "Trials") -> "Trials":
        return Trials(*map(np.concatenate, zip(self, other, strict=True)))


def _rates(constants: Constants) -> Rates:
    return constants.per_weight_error, constants.per_rare_octave


def run(curve: Curve, observed: Observations, constants: Constants) -> Trials:
    """Fit the candidates. Return all trials within the cutoff, and a few beyond it."""
    last_octave = int(curve.length.max(initial=2)).bit_length()
    table = shapes.table(last_octave + 1, curve.pairs.shape[1], observed.lengths)
    candidate_table, rows = (
        candidates.up_to(last_octave, constants),
        scoring.prepared(observed),
    )
    limits = _limits(curve, observed, rows, constants)
    settings = np.array(
        [constants.cutoff, constants.octave_prior, *_rates(constants)], float
    )
    by_field = np.pad(candidate_table, ((0, LANES), (0, 0)), "edge").T.copy()
    work = np.zeros((MODELS + rows.shape[1], LANES))
    batches, done = [np.zeros((N_FIELDS, 0))], 0
    while done < len(rows):
        buffer = np.empty(
            (N_FIELDS, _TRIALS_PER_SERIES * len(rows) + len(candidate_table))
        )
        done, count = run_each(
            rows, table, candidate_table, by_field, limits, settings, work, done, buffer
        )
        batches.append(buffer[:, :count])
    fields = batches[1] if len(batches) == 2 else np.hstack(batches)
    fitted = Trials._make([*fields, fields[-1]])
    fitted = _with_floor_of_relaxations(fitted, observed, curve.length)
    return fitted._replace(build_up=_build_up(fitted, observed))


def _with_floor_of_relaxations(
    trials: Trials, observed: Observations, length: Floats
) -> Trials:
    """Let no relaxation fall further than it can within half of the longest replica.

    The chain cannot show a further fall, and a tau_int near zero would dominate the
    average of the logarithms.
    """
    chosen = np.flatnonzero(trials.family == candidates.RELAXATION)
    series, first = (x[chosen].astype(int) for x in (trials.series, trials.first))
    timescale = np.exp2(np.maximum(trials.octave[chosen], first))
    floor = observed.rows[series, first, VALUE] / (1 + length[series] / (2 * timescale))
    tau_int = trials.tau_int.copy()
    tau_int[chosen] = np.maximum(tau_int[chosen], floor)
    return trials._replace(tau_int=tau_int)


def _build_up(trials: Trials, observed: Observations) -> Floats:
    """A plateau takes the levels that it skips for a timescale, as far as they rise.

    If the curve comes down onto the plateau, that is only as far as its peak.
    """
    levels = np.s_[:, : observed.pairs.shape[1]]
    present = np.isfinite(observed.rows[..., NOISE][levels])
    value = np.where(present, observed.rows[..., VALUE][levels], 0.0)
    plateaus = np.flatnonzero(
        (trials.family == candidates.PLATEAU) & (trials.first > 0)
    )
    series, first = (x[plateaus].astype(int) for x in (trials.series, trials.first))
    from_above = trials.tau_int[plateaus] < value[series, first - 1]
    build_up, peak = trials.octave.copy(), value.argmax(axis=1)[series]
    build_up[plateaus[from_above]] = np.minimum(first, peak)[from_above]
    return build_up


def _limits(
    curve: Curve, observed: Observations, rows: Floats, constants: Constants
) -> Floats:
    """(series, limit) What decides which candidates suit a series."""
    limits = np.empty((len(rows), RISES + 1))
    limits[:, N_ROWS] = n_rows = observed.n_rows()
    is_level = rows[..., SIZE] == np.exp2(np.arange(rows.shape[1]))
    n_levels = np.logical_and.accumulate(is_level, axis=1).sum(axis=1)
    limits[:, N_FIRST] = np.minimum(n_levels, n_rows - 1)
    limits[:, LAST] = np.log2(2 * curve.length)
    limits[:, RARE] = np.log2(curve.n_samples / constants.repeats)
    second = rows[:, :2][:, -1]
    level = rows[:, 0, VALUE] * (1 + _SIGNIFICANT_RISE * second[:, NOISE])
    limits[:, RISES] = second[:, VALUE] > level
    return limits
