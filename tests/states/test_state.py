import itertools
import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as hs

from tests.strategies import chains, chunkings
from tests.support import ar, archive, assert_same, assert_same_state
from xautocorr import Accumulator, State

X = ar(0.8, 3000, 2).assign_coords(replica=[10, 20])


def labelled(samples):
    return xr.DataArray(samples, dims=[*"ab"[: samples.ndim - 1], "step"])


def state(data, lo=0, hi=None, **options):
    return data.isel(step=slice(lo, hi)).autocorr.state("step", offset=lo, **options)


@given(chains(), hs.data())
def test_merged_pieces_equal_the_single_pass(samples, data):
    chain = labelled(samples)
    edges = np.cumsum([0, *data.draw(chunkings(samples.shape[-1]))])
    merged = state(chain, 0, 0)
    for lo, hi in itertools.pairwise(edges):
        merged = merged.merge(state(chain.transpose(), lo, hi))
    assert_same_state(merged, state(chain))


@pytest.mark.filterwarnings("ignore:.* has gaps")
@given(chains(), hs.booleans(), hs.booleans(), hs.data())
def test_a_resumed_state_equals_the_single_pass(samples, preallocated, skipna, data):
    chain, resumed = labelled(samples), None
    for written in np.cumsum(data.draw(chunkings(samples.shape[-1]))):
        so_far = (
            chain.where(chain.step < written) if preallocated else chain[..., :written]
        )
        resumed = state(so_far, resume=resumed, skipna=skipna)
    assert_same_state(resumed, state(chain, skipna=skipna))


@settings(max_examples=15)
@given(chains())
def test_a_reloaded_state_equals_the_single_pass(tmp_path_factory, samples):
    path, chain = tmp_path_factory.mktemp("state"), labelled(samples)
    half = samples.shape[-1] // 2
    state(chain, 0, half).save(path)
    assert_same_state(State.load(path).merge(state(chain, half)), state(chain))


@given(chains(), hs.data())
def test_the_accumulator_equals_the_single_pass(samples, data):
    chain, steps = labelled(samples), iter(np.moveaxis(samples, -1, 0))
    accumulator = Accumulator(state(chain, 0, 0))
    for size in data.draw(chunkings(samples.shape[-1])):
        block = np.reshape(
            [next(steps) for _ in range(size)], (size, *samples.shape[:-1])
        )
        how = data.draw(hs.sampled_from(["add", "extend", "pickle", "restart"]))
        if how == "pickle":
            accumulator = pickle.loads(pickle.dumps(accumulator))
        elif how == "restart":
            accumulator = Accumulator(accumulator.state())
        if how == "extend":
            accumulator.extend(block)
        else:
            for sample in block:
                accumulator.add(sample)
    assert_same_state(accumulator.state(), state(chain))


def test_lazy_pieces_of_a_dataset_merge():
    run = xr.Dataset({"x": X, "z": X[0] * 1j + 1}).drop_vars("replica")
    merged = state(run, 0, 1000).merge(state(run.chunk(step=700, replica=1), 1000))
    assert "lazy" in repr(merged)
    assert "lazy" not in repr(merged.compute())
    for name in run:
        assert_same_state(merged.compute()[name], state(run[name]))


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (lambda: state(X, 900), r"overlap.*\[0, 1000\).*\[900, 3000\)"),
        (lambda: state(X, 1001), r"hole.*\[0, 1000\).*\[1001, 3000\)"),
        (
            lambda: state(X.assign_coords(replica=[10, 30]), 1000),
            r"\[10 20\] and \[10 30\]",
        ),
        (lambda: state(X[:1], 1000), "dimensions"),
        (lambda: state(X.assign_coords(beta=1), 1000), "beta"),
        (lambda: state(X.rename("y"), 1000), r"\['x'\].*\['y'\]"),
        (lambda: state(X.to_dataset(), 1000), "Dataset"),
        (lambda: state(X.assign_attrs(units="J"), 1000), "eV and J"),
    ],
)
def test_pieces_that_do_not_fit_are_refused(later, message):
    with pytest.raises(ValueError, match=message):
        state(X.assign_attrs(units="eV"), 0, 1000).merge(later())


def test_runs_of_any_lengths_combine_and_pool(through):
    chains = ar(0.8, 9000, 3)
    lengths = xr.DataArray([100, 9000, 2500], dims="replica")
    runs = [
        state(through(chain[:n].assign_coords(seed=7 + i)))
        for i, (chain, n) in enumerate(zip(chains, lengths.values, strict=True))
    ]
    padded = chains.where(chains.step < lengths).assign_coords(
        seed=("replica", [7, 8, 9])
    )
    combined = State.combine(runs)
    assert_same(combined.spectrum(), padded.autocorr.spectrum("step"))
    expected = padded.autocorr.spectrum("step", replica_dim="replica")
    assert_same(combined.pool("replica").spectrum(), expected)
    twice = State.combine([State.combine(runs[:2]), State.combine(runs[2:])])
    assert_same(
        twice.pool("replica").spectrum().drop_vars("seed", errors="ignore"), expected
    )


def test_combine_and_pool_refuse_wrong_labels():
    with pytest.raises(ValueError, match="replica"):
        State.combine([state(X), state(X.assign_coords(replica=[1, 2]))], "rank")
    with pytest.raises(ValueError, match="cannot pool 'rank'"):
        state(X).pool("rank")


@pytest.mark.parametrize("chunks", [{}, None], ids=["dask", "slabs"])
@pytest.mark.parametrize("discard", [0, 300])
def test_resuming_reads_the_new_chunks_and_few_old_ones(tmp_path, chunks, discard):
    state(X, 0, 2000, discard=discard).save(tmp_path / "old")
    opened, reads = archive(
        tmp_path / "run", X.to_dataset(), {"step": 125}, chunks=chunks
    )
    resumed = opened.x.autocorr.state(
        "step", resume=State.load(tmp_path / "old")
    ).compute()
    assert set(reads.values()) == {1}
    # There are 8 new chunks, and up to two at either end and around a coarse bin.
    assert {f"x/c/0/{k}" for k in (discard // 125, *range(15, 24))} <= set(reads)
    assert len(reads) <= 14
    assert_same_state(resumed, state(X, discard=discard))


def test_resuming_keeps_an_automatic_cut(through):
    chains = X + 30 * np.exp(-np.arange(3000) / 20)
    old = state(chains, 0, 2000, discard="auto")
    result = state(through(chains), resume=old, discard="auto").summary().compute()
    assert (result.n_discarded > 0).all()
    assert_same(result.n_discarded, old.summary().n_discarded)
    assert_same(
        result.average, chains.where(chains.step >= result.n_discarded).mean("step")
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X[:, :1999], {}, "1999 steps.*covers 2000"),
        (X.assign_coords(replica=[20, 10]), {}, "coordinate 'replica'"),
        (X, {"discard": 5}, "discard=0"),
        (X, {"offset": 2000}, "offset=0"),
    ],
)
def test_resume_refuses_another_array(data, options, message):
    with pytest.raises(ValueError, match=message):
        data.autocorr.state("step", resume=state(X, 0, 2000), **options)


@pytest.mark.parametrize("fill", [0, -99])
def test_samples_written_over_fill_values_are_not_lost_silently(through, fill):
    spins = np.sign(X).astype(np.int8)
    unfinished = spins.where(
        spins.step < xr.DataArray([3000, 1234], dims="replica"), fill
    )
    spins.encoding = unfinished.encoding = {"fill_value": fill}
    old = state(unfinished)
    assert_same_state(state(through(unfinished), resume=old).compute(), old)
    with pytest.raises(ValueError, match="unwritten tail, from position 1234"):
        state(through(spins), resume=old).compute()


@pytest.mark.parametrize("weights", [None, 1 + X**2], ids=["plain", "weighted"])
@pytest.mark.parametrize("gap", [0, 500])
def test_samples_that_were_written_into_a_gap_are_read(through, gap, weights):
    holed = X.where((X.step != gap) | (X.replica == X.replica[0]))
    old = state(holed, weights=weights)
    resumed = state(through(X), resume=old, weights=weights).compute()
    assert_same_state(resumed, state(X, weights=weights))


def test_chains_that_have_joined_are_read_from_their_start(through):
    old = state(X.isel(replica=[1]), 0, 2000, discard=7)
    assert_same_state(state(through(X), resume=old).compute(), state(X, discard=7))
    with pytest.raises(ValueError, match="differ in their dimensions"):
        state(X.isel(replica=[0]), resume=state(X))
