"""States go on only with the samples that follow them."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

from tests.support import ar, archive, assert_same_state
from xautocorr import Accumulator, AutocorrWarning, State
from xautocorr.states.state import only_variable

BARE = ar(0.8, 3000).drop_vars("step", errors="ignore")
A = BARE.assign_coords(step=10 * np.arange(3000))
STEPS = {
    "counts": A.step.values,
    "range": pd.RangeIndex(5, 3005),
    "backwards": -np.arange(3000),
    "rounded": np.round(np.arange(3000) / 3, 2),
    "single": (1e3 + np.arange(3000) * 0.002).astype(np.float32),
    "dates": pd.date_range("2020", periods=3000, freq="min", tz="UTC"),
    "durations": pd.to_timedelta(np.arange(3000), "ms"),
}


def state(data, **options):
    return data.autocorr.state("step", **options)


def merged(old, later, **options):
    return old.merge(state(later, offset=old.stop, **options))


@pytest.mark.filterwarnings("error:the steps:xautocorr.AutocorrWarning")
@pytest.mark.parametrize("steps", STEPS.values(), ids=STEPS)
def test_labels_that_follow_on_pass_and_no_others(steps, tmp_path):
    chain = BARE.assign_coords(step=steps)
    state(chain[:1000]).save(tmp_path / "s")
    old, whole = State.load(tmp_path / "s"), state(chain)
    pieces = merged(merged(old, chain[1000:1001]), chain[1001:])
    for new in (pieces, state(chain, resume=old)):
        assert_same_state(new, whole)
        assert new.binning().attrs == whole.binning().attrs
    for later, fault in [
        (chain[800:], "overlap"),
        (chain[999:], "overlap"),
        (chain[1001:], "hole"),
        (chain[1000::2], "spacing"),
    ]:
        with pytest.raises(ValueError, match=fault):
            merged(old, later)
    for other, fault in [(chain[600:], "labelled"), (chain[::2], "spacing")]:
        with pytest.raises(ValueError, match=fault):
            state(other, resume=old)


@pytest.mark.parametrize("kind", [lambda x: x, np.sign, lambda x: 1j * x])
@pytest.mark.parametrize("other", [BARE[::-1], BARE[600:], BARE[1:], BARE[::2]])
def test_other_samples_are_refused_without_labels(through, kind, other):
    with pytest.raises(ValueError, match="another run"):
        state(through(kind(other)), resume=state(kind(BARE[:1000]))).compute()


def test_each_series_is_compared_at_its_own_end(through):
    chains = ar(0.8, 9000, 3)
    ends = xr.DataArray([300, 4000, 8000], dims="replica")
    old = state(chains.where(chains.step < ends))
    assert_same_state(state(through(chains), resume=old).compute(), state(chains))
    for replica, end in enumerate(ends.values):
        changed = chains.copy()
        changed[replica, end - 1] += 1
        with pytest.raises(ValueError, match="near position") as error:
            state(through(changed), resume=old).compute()
        assert 0 < end - int(re.findall(r"position (\d+)", str(error.value))[0]) < 128


@pytest.mark.parametrize("weights", [None, 1 + A**2], ids=["plain", "weighted"])
def test_a_rewritten_start_is_noticed(through, weights):
    old = state(A[:2000], weights=weights if weights is None else weights[:2000])
    changed = A.copy()
    changed[:20] = A[100:120].values
    with pytest.raises(ValueError, match="near position 0 are not those"):
        state(through(changed), resume=old, weights=weights).compute()


def test_a_rewritten_middle_is_noticed_as_often_as_it_is_long():
    changed = A.copy()
    changed[500:1500] += 1
    noticed = 0
    for length in range(2000, 2040):
        try:
            state(changed, resume=state(A[:length]))
        except ValueError:
            noticed += 1
    # Half of the coarse bins have changed, so this is 20 ± 3.
    assert 10 <= noticed <= 30


def test_a_range_that_is_never_written_out_has_labels():
    index = xr.indexes.RangeIndex.arange(0.0, 1500.0, 0.5, dim="step")
    chain = BARE.assign_coords(xr.Coordinates.from_xindex(index))
    assert_same_state(merged(state(chain[:1000]), chain[1000:]), state(chain))
    with pytest.raises(ValueError, match="overlap"):
        merged(state(chain[:1000]), chain[900:])


def test_an_accumulator_goes_on_from_and_into_labelled_samples():
    accumulator = Accumulator(state(A[:1000]))
    accumulator.extend(A.values[1000:2000])
    assert_same_state(merged(accumulator.state(), A[2000:]), state(A))
    rounded = state(A.astype(np.float32), resume=accumulator.state())
    assert rounded.summary().average.item() == pytest.approx(A.mean().item(), abs=1e-6)


@pytest.mark.parametrize("first", [0, 1])
def test_files_that_each_count_from_the_start_merge_only_without_labels(first):
    later = A[1000:].assign_coords(step=10 * np.arange(first, first + 2000))
    with pytest.raises(ValueError, match=r"overlap.*drop"):
        merged(state(A[:1000]), later)
    assert_same_state(merged(state(A[:1000]), later.drop_vars("step")), state(A))


def test_the_grown_archive_is_no_later_piece():
    with pytest.raises(ValueError, match=r"overlap.*resume="):
        merged(state(A[:1000]), A)


def test_a_later_piece_may_discard_an_overlap_or_a_burn_in():
    old = state(A[:1000])
    assert merged(old, A[800:], discard=200).stop == 3000
    assert merged(old, A[1000:], discard=200).stop == 2800


@pytest.mark.filterwarnings("ignore:.*not evenly spaced")
def test_steps_that_were_not_labelled_yet_are_not_compared():
    written = np.arange(3000) < 1000
    early = A.where(written).assign_coords(step=np.where(written, A.step, 0))
    assert_same_state(state(A, resume=state(early)), state(A))


def test_units_must_agree():
    nm, angstrom = (A.copy(data=pint.Quantity(A.data, u)) for u in ("nm", "angstrom"))
    old, accumulator = state(nm[:1000]), Accumulator()
    accumulator.add(nm.data[0])
    for join in (
        lambda: merged(old, angstrom[1000:]),
        lambda: state(angstrom, resume=old),
        lambda: State.combine([old, state(angstrom)]),
        lambda: accumulator.add(angstrom.data[1]),
        lambda: accumulator.extend(angstrom[1:]),
    ):
        with pytest.raises(
            ValueError, match=r"nanometer.*angstrom|angstrom.*nanometer"
        ):
            join()
    assert_same_state(merged(old, A[1000:].assign_attrs(units="nm")), state(A))


@pytest.mark.parametrize("name", ["step", "wait"])
def test_the_units_of_coordinates_must_agree(name):
    ps, ns = (A.assign_coords(wait=1).copy() for _ in range(2))
    ps[name].attrs["units"], ns[name].attrs["units"] = "ps", "ns"
    with pytest.raises(ValueError, match=r"ps.*ns"):
        merged(state(ps[:1000]), ns[1000:])


@pytest.mark.parametrize("discards", [(10, 100), (100, 0), ("auto", 100)])
def test_runs_that_discarded_differently_combine_but_do_not_resume(discards, tmp_path):
    runs = ar(0.8, 3000, 2)
    both = State.combine(
        state(run[:1000], discard=n) for run, n in zip(runs, discards, strict=True)
    )
    assert both.summary().n_discarded[1] == discards[1]
    both.save(tmp_path / "s")
    olds = [pickle.loads(pickle.dumps(both)), State.load(tmp_path / "s")]
    if "auto" not in discards:  # As release 0.1.0 kept it.
        key, piece = only_variable(both)
        meta = replace(piece.meta, mixed_discard=False, step_labels=(None, None))
        olds.append(State("DataArray", {key: replace(piece, meta=meta)}))
    for old in olds:
        with pytest.raises(ValueError, match="resume each run"):
            state(runs, resume=old)


def test_no_difference_is_settled_silently():
    with pytest.warns(AutocorrWarning, match="spacings 10 and 20"):
        both = State.combine([state(A), state(A[::2])])
    assert "sample_spacing" not in both.binning().attrs
    with pytest.warns(AutocorrWarning, match="skipna=False"):
        merged(state(A[:1000]), A[1000:], skipna=False)
    with pytest.warns(AutocorrWarning, match="same replica_dim"):
        State.combine([both, both.pool("replica")], "rank")


def test_a_series_of_zeros_is_read_only_at_its_ends(tmp_path):
    run = (ar(0.8, 3000, 2) * [[0], [1]]).rename("x")
    opened, reads = archive(tmp_path, run.to_dataset(), {"step": 500})
    resumed = state(opened.x, resume=state(run[:, :2500])).compute()
    assert set(reads) == {"x/c/0/0", "x/c/0/4", "x/c/0/5"}
    assert_same_state(resumed, state(run))


@pytest.mark.parametrize("written", [1010, 3000])
@pytest.mark.parametrize("keep_encoding", [True, False])
def test_a_packed_unwritten_tail_is_noticed(through, written, keep_encoding):
    def unpacked(n):
        stored = np.round(100 * BARE).where(BARE.step < n, 0).astype(np.int16)
        packed = stored.assign_attrs(scale_factor=0.01, add_offset=300.0).to_dataset()
        chain = xr.decode_cf(packed).x.compute()
        return chain if keep_encoding else chain.drop_encoding()

    old = state(unpacked(1000))
    assert_same_state(state(through(unpacked(1000)), resume=old).compute(), old)
    with pytest.raises(ValueError, match="unwritten tail, from position 1000"):
        state(through(unpacked(written)), resume=old).compute()
