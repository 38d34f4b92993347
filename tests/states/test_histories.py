"""Whatever is done with states gives the single-pass answer, or a ValueError."""

import pickle
import tempfile

import numpy as np
import pytest
import xarray as xr
from hypothesis import settings
from hypothesis import strategies as hs
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
)

from tests.support import ar
from xautocorr import Accumulator, State

RUNS = ar(0.8, 6000, 3).drop_vars(["replica", "step"], errors="ignore")
DISCARDS = hs.sampled_from([0, 3, 20])
MISTAKES = {
    "another run": lambda x: x.copy(data=x.values[..., ::-1] + 1),
    "pruned": lambda x: x.isel(step=slice(7, None)),
    "thinned": lambda x: x.isel(step=slice(None, None, 2)),
}


class History(RuleBasedStateMachine):
    """An archive of `length` steps, and a state of each run's steps [discard, end)."""

    @initialize(labelled=hs.booleans(), discard=DISCARDS, length=hs.integers(30, 300))
    def begin(self, labelled, discard, length):
        self.runs = RUNS.assign_coords(step=5 * RUNS.step) if labelled else RUNS
        self.length, self.ranges = length, [(discard, length)]
        self.state = self.archive().autocorr.state("step", discard=discard)
        self.knows_last_label = labelled

    def archive(self):
        n = len(self.ranges)
        return self.runs[slice(n) if n > 1 else 0, : self.length]

    def reach_the_end(self):
        self.ranges = [(discard, self.length) for discard, _ in self.ranges]
        self.knows_last_label = "step" in self.runs.coords

    @rule(n=hs.integers(1, 300))
    def append(self, n):
        self.length += n

    @rule(chunks=hs.sampled_from([None, None, 150]))
    def resume(self, chunks):
        archive = self.archive().chunk(step=chunks) if chunks else self.archive()
        if len({discard for discard, _ in self.ranges}) > 1:
            with pytest.raises(ValueError, match="discarded different"):
                archive.autocorr.state("step", resume=self.state)
            return
        self.state = archive.autocorr.state("step", resume=self.state).compute()
        self.reach_the_end()

    @rule(mistake=hs.sampled_from(list(MISTAKES)))
    def resume_wrongly(self, mistake):
        with pytest.raises(ValueError, match="'x'"):
            MISTAKES[mistake](self.archive()).autocorr.state("step", resume=self.state)

    @precondition(lambda self: len(set(self.ranges)) == 1)
    @rule(shift=hs.sampled_from([0, 0, -9, -1, 1]), by_label=hs.booleans())
    def merge(self, shift, by_label):
        later = self.archive()[..., self.ranges[0][1] + shift :]
        # A wrong slice with the right offset shows only in the labels.
        by_label = by_label and self.knows_last_label and later.size
        offset = self.state.stop + (0 if by_label else shift)
        piece = later.autocorr.state("step", offset=offset)
        if shift:
            with pytest.raises(ValueError, match=r"overlap|hole|order"):
                self.state.merge(piece)
            return
        known, self.state = self.knows_last_label, self.state.merge(piece)
        self.reach_the_end()
        self.knows_last_label &= known or bool(later.size)

    @precondition(lambda self: len(set(self.ranges)) == 1)
    @rule()
    def accumulate(self):
        accumulator = Accumulator(self.state)
        accumulator.extend(self.archive().values[..., self.ranges[0][1] :].T)
        self.state = accumulator.state()
        self.reach_the_end()
        self.knows_last_label = False

    @precondition(lambda self: len(self.ranges) < len(RUNS))
    @rule(discard=hs.none() | DISCARDS)
    def combine(self, discard):
        discard = self.ranges[0][0] if discard is None else discard
        run = self.runs[len(self.ranges), : self.length]
        other = run.autocorr.state("step", discard=discard)
        self.state = State.combine([self.state, other])
        self.ranges.append((discard, self.length))
        self.knows_last_label = False

    @rule(pickled=hs.booleans())
    def save_and_load(self, pickled):
        if pickled:
            self.state = pickle.loads(pickle.dumps(self.state))
            return
        with tempfile.TemporaryDirectory() as folder:
            self.state.save(folder)
            self.state = State.load(folder)

    @invariant()
    def equals_the_single_pass(self):
        kept = [self.runs.values[i, lo:hi] for i, (lo, hi) in enumerate(self.ranges)]
        padded = np.full((len(kept), max(map(len, kept))), np.nan)
        for row, samples in zip(padded, kept, strict=True):
            row[: len(samples)] = samples
        chains = xr.DataArray(padded, dims=["replica", "step"]).squeeze()
        expected = chains.autocorr.binning("step")
        xr.testing.assert_allclose(self.state.binning(), expected, rtol=1e-9)


TestHistory = History.TestCase
TestHistory.settings = settings(max_examples=15, stateful_step_count=15, deadline=None)
