"""Fit every candidate that has a chance to each series, and score the fits.

A *trial* is the fit of one candidate to one series.
"""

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
    """The octaves by which the timescale is too slow to repeat enough in the
    samples."""
    tau_int: Floats
    variance: Floats
    """The variance of log tau_int."""
    octave: Floats
    """The base-2 logarithm of the slowest fitted timescale."""
    build_up: Floats
    """The base-2 logarithm of the time over which tau_int builds up, which the samples
    must repeat. For a decay that is its timescale. What cancels later does not
    count."""

    def scores(self, constants: Constants) -> Floats:
        fixed_penalty = candidates.penalty(
            self.family, self.first, self.start, constants
        )
        return np.asarray(fixed_penalty + data_score(*self[4:7], _rates(constants)))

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
    return fitted._replace(build_up=_build_up(fitted, observed))


def _build_up(trials: Trials, observed: Observations) -> Floats:
    """Return the field `build_up` of the trials.

    A plateau has no timescale, so it uses the bin size of its first fitted level. If
    the curve comes down onto the plateau, it uses at most the bin size of the peak.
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
    """Return the limits (series, limit) that decide which candidates suit a series."""
    limits = np.empty((len(rows), RISES + 1))
    limits[:, N_ROWS] = n_rows = observed.n_rows()
    is_level = rows[..., SIZE] == np.exp2(np.arange(rows.shape[1]))
    n_levels = np.logical_and.accumulate(is_level, axis=1).sum(axis=1)
    limits[:, N_FIRST] = np.minimum(n_levels, n_rows - 1)
    limits[:, LAST] = np.log2(2 * curve.length)
    limits[:, RARE] = np.log2(curve.n_samples / constants.repeats)
    second_row = rows[:, :2][:, -1]
    clear_rise = rows[:, 0, VALUE] * (1 + _SIGNIFICANT_RISE * second_row[:, NOISE])
    limits[:, RISES] = second_row[:, VALUE] > clear_rise
    return limits
