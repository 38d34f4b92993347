"""Fit the candidates to each series, and score the fits.

A *candidate* is a simple model of the binning curve (see `candidates.py`), and a
*trial* is its fit to one series. A trial's *score* is its deviance plus penalties.
Trials whose score exceeds the lowest by more than `Constants.cutoff` get no weight, so
most of those are skipped. Step 4 of docs/method.md defines `first`, `octave`,
`weight_error` and `rarity`.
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
    HAS_RISE,
    LAST_OCTAVE,
    MODELS,
    N_FIELDS,
    N_ROWS,
    N_START_LEVELS,
    RARE_OCTAVE,
    PenaltyFactors,
    data_score,
    run_each,
)

# The output buffer has room for this many trials per series. If it fills up, the fit
# continues in a new buffer.
_TRIALS_PER_SERIES = 64
# An alternating mode has a falling curve. It is not tried if level 1 exceeds level 0 by
# this many standard errors.
_SIGNIFICANT_RISE = 8.0


class Trials(NamedTuple):
    """Candidates fitted to series. Each field has one number for each such fit."""

    series: Floats
    family: Floats
    first: Floats
    """The lowest level that the candidate describes."""
    start: Floats
    """The candidate's nominal octave, before fitting. Its penalty is computed from
    this."""
    deviance: Floats
    weight_error: Floats
    """log(1 + the squared relative error of the weight of the main shape)."""
    rarity: Floats
    """The octaves by which the timescale exceeds n_samples / `Constants.min_repeats`,
    or 0 if it does not."""
    tau_int: Floats
    variance: Floats
    """The variance of log tau_int."""
    octave: Floats
    """The base-2 logarithm of the slowest fitted timescale."""
    build_up: Floats
    """The base-2 logarithm of the time over which the sum of the correlations builds
    up. The run must be many times as long. For a decay this is its timescale; for an
    oscillation it is shorter, because later periods cancel."""

    def scores(self, constants: Constants) -> Floats:
        fixed_penalty = candidates.penalty(
            self.family, self.first, self.start, constants
        )
        return np.asarray(
            fixed_penalty + data_score(*self[4:7], _penalty_factors(constants))
        )

    def of(self, series: Integers) -> "Trials":
        """Select the trials of these ascending series, and renumber the series."""
        is_selected = np.isin(self.series.astype(int), series)
        new_index = np.searchsorted(series, self.series[is_selected])
        return Trials(
            new_index.astype(float), *(field[is_selected] for field in self[1:])
        )

    def joined(self, other: "Trials") -> "Trials":
        return Trials(*map(np.concatenate, zip(self, other, strict=True)))


def _penalty_factors(constants: Constants) -> PenaltyFactors:
    return constants.per_weight_error, constants.per_rare_octave


def run(curve: Curve, observed: Observations, constants: Constants) -> Trials:
    """Fit the candidates. Return all trials within the cutoff, and a few beyond it."""
    last_octave = int(curve.length.max(initial=2)).bit_length()
    table = shapes.table(last_octave + 1, curve.pairs.shape[1], observed.lengths)
    candidate_table, rows = (
        candidates.table_up_to(last_octave, constants),
        scoring.prepared(observed),
    )
    limits = _limits(curve, observed, rows, constants)
    settings = np.array(
        [constants.cutoff, constants.octave_prior, *_penalty_factors(constants)], float
    )
    candidates_by_field = np.pad(candidate_table, ((0, LANES), (0, 0)), "edge").T.copy()
    work = np.zeros((MODELS + rows.shape[1], LANES))
    batches, n_done = [np.zeros((N_FIELDS, 0))], 0
    while n_done < len(rows):
        buffer = np.empty(
            (N_FIELDS, _TRIALS_PER_SERIES * len(rows) + len(candidate_table))
        )
        n_done, count = run_each(
            rows,
            table,
            candidate_table,
            candidates_by_field,
            limits,
            settings,
            work,
            n_done,
            buffer,
        )
        batches.append(buffer[:, :count])
    fields = batches[1] if len(batches) == 2 else np.hstack(batches)
    trials = Trials._make([*fields, fields[-1]])
    trials = _with_floor_of_cages(trials, observed, curve.length)
    return trials._replace(build_up=_build_up(trials, observed))


def _with_floor_of_cages(
    trials: Trials, observed: Observations, length: Floats
) -> Trials:
    """Raise the tau_int of trials of the family `cage` to the least that can be seen.

    A cage's curve falls as 1/M with the bin size M, and the floor is about its value at
    half the length of the longest replica. The chain cannot show a further fall, and a
    tau_int near zero would dominate the average of log tau_int over the trials.
    """
    chosen = np.flatnonzero(trials.family == candidates.CAGE)
    series, first = (x[chosen].astype(int) for x in (trials.series, trials.first))
    timescale = np.exp2(np.maximum(trials.octave[chosen], first))
    floor = observed.rows[series, first, VALUE] / (1 + length[series] / (2 * timescale))
    tau_int = trials.tau_int.copy()
    tau_int[chosen] = np.maximum(tau_int[chosen], floor)
    return trials._replace(tau_int=tau_int)


def _build_up(trials: Trials, observed: Observations) -> Floats:
    """Return the field `build_up` of the trials.

    It is the fitted timescale, except in the family `plateau`, which has none. There it
    is the bin size of the first fitted level. If the curve falls onto the plateau from
    above, it is at most the bin size at which the curve peaks.
    """
    levels = np.s_[:, : observed.pairs.shape[1]]
    has_data = np.isfinite(observed.rows[..., NOISE][levels])
    value = np.where(has_data, observed.rows[..., VALUE][levels], 0.0)
    plateaus = np.flatnonzero(
        (trials.family == candidates.PLATEAU) & (trials.first > 0)
    )
    series, first = (x[plateaus].astype(int) for x in (trials.series, trials.first))
    falls_to_plateau = trials.tau_int[plateaus] < value[series, first - 1]
    build_up, peak_level = trials.octave.copy(), value.argmax(axis=1)[series]
    build_up[plateaus[falls_to_plateau]] = np.minimum(first, peak_level)[
        falls_to_plateau
    ]
    return build_up


def _limits(
    curve: Curve, observed: Observations, rows: Floats, constants: Constants
) -> Floats:
    """Return the limits that decide which candidates suit each series.

    The shape is (series, limit), and `traced/screening.py` explains the columns.
    """
    limits = np.empty((len(rows), HAS_RISE + 1))
    limits[:, N_ROWS] = n_rows = observed.n_rows()
    is_level = rows[..., SIZE] == np.exp2(np.arange(rows.shape[1]))
    n_levels = np.logical_and.accumulate(is_level, axis=1).sum(axis=1)
    limits[:, N_START_LEVELS] = np.minimum(n_levels, n_rows - 1)
    limits[:, LAST_OCTAVE] = np.log2(2 * curve.length)
    limits[:, RARE_OCTAVE] = np.log2(curve.n_samples / constants.min_repeats)
    second_row = rows[:, :2][:, -1]
    clear_rise = rows[:, 0, VALUE] * (1 + _SIGNIFICANT_RISE * second_row[:, NOISE])
    limits[:, HAS_RISE] = second_row[:, VALUE] > clear_rise
    return limits
