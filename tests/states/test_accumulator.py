import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support import ar, assert_same_state
from xautocorr import Accumulator, AutocorrWarning, Status


def test_floats_integers_and_complex_samples_keep_their_order():
    values = ar(0.9, 50_000).values.tolist()
    values[20_000:20_003] = [1, True, np.float32(2)]
    values[40_000] = 1 + 2j
    accumulator = Accumulator()
    for value in values:
        accumulator.add(value)
    assert_same_state(accumulator.state(), xr.DataArray(values).autocorr.state())


def test_asking_for_the_state_disturbs_nothing():
    watched, unwatched, snapshots = Accumulator(), Accumulator(), []
    for block in ar(0.9, 40_000).values.reshape(8, -1):
        watched.extend(block)
        unwatched.extend(block)
        snapshots.append(watched.state())
    xr.testing.assert_identical(watched.state().binning(), unwatched.state().binning())
    assert snapshots[0].summary().n_samples == 5000


def test_the_caller_may_reuse_its_array():
    chains, sample, accumulator = (
        ar(0.5, 100, 3),
        np.empty(3),
        Accumulator(dims="replica"),
    )
    for values in chains.values.T:
        sample[:] = values
        accumulator.add(sample)
    assert_same_state(accumulator.state(), chains.autocorr.state("step"))


def test_labels_come_from_the_arguments_or_from_the_samples():
    chains = ar(0.5, 60, 6).values.reshape(2, 3, 60)
    chains = xr.DataArray(chains, {"a": [1, 2], "b": [*"xyz"], "step": range(60)})
    given = Accumulator(coords={"a": [1, 2], "b": [*"xyz"]})
    given.extend(chains.values.transpose(2, 0, 1))
    taken = Accumulator()
    taken.add(chains[..., 0])
    taken.add(chains[..., 1].T)
    taken.extend(chains[..., 2:])
    for accumulator in (given, taken):
        assert_same_state(accumulator.state(), chains.autocorr.state("step"))


@pytest.mark.parametrize(
    ("sample", "error"),
    [
        (1.0, ValueError),
        ([1.0], ValueError),
        ([[1.0, 2.0]], ValueError),
        (["a", "b"], TypeError),
        (None, TypeError),
        (xr.DataArray([1.0, 2.0], dims="other"), ValueError),
        (xr.DataArray([1.0, 2.0], {"site": [1, 0]}), ValueError),
    ],
)
@pytest.mark.parametrize("n_before", [0, 5])
def test_a_wrong_sample_changes_nothing(sample, error, n_before):
    accumulator = Accumulator(coords={"site": [0, 1]})
    for _ in range(n_before):
        accumulator.add([1, 2])
    before = accumulator.state()
    with pytest.raises(error):
        accumulator.add(sample)
    assert_same_state(accumulator.state(), before)
    accumulator.add([3, 4])
    assert accumulator.state().stop == n_before + 1


def test_an_empty_accumulator_has_no_data_and_can_be_restarted():
    empty = Accumulator().state()
    assert empty.summary().status == Status.NO_DATA
    assert Accumulator(empty).state().stop == 0


def test_size_grows_as_the_logarithm():
    accumulator, block, sizes = Accumulator(), np.arange(2.0**16), []
    for _ in range(64):
        accumulator.extend(block)
        sizes.append(len(pickle.dumps(accumulator)))
    assert sizes[-1] - sizes[0] < 1000


@pytest.mark.parametrize("coords", [None, {"site": ["a", "b"]}])
@pytest.mark.parametrize(
    "swapped",
    [
        lambda a: a.add(pd.Series({"b": 2.0, "a": 1.0})),
        lambda a: a.extend(pd.DataFrame({"b": [2.0], "a": [1.0]})),
        lambda a: a.extend([pd.Series({"b": 2.0, "a": 1.0})]),
    ],
)
def test_pandas_labels_in_another_order_are_refused(swapped, coords):
    accumulator = Accumulator(coords=coords)
    if coords is None:
        accumulator.add(pd.Series({"a": 1.0, "b": 2.0}))
    with pytest.raises(ValueError, match=r"\['b', 'a'\].*\['a', 'b'\]"):
        swapped(accumulator)
    accumulator.extend(pd.DataFrame({"a": [1.0], "b": [2.0]}))
    assert list(accumulator.state().summary().average) == [1, 2]


def test_a_list_of_samples_keeps_their_labels_and_masks():
    accumulator = Accumulator(coords={"site": ["a", "b"]})
    with pytest.raises(ValueError, match="'site' differs"):
        accumulator.extend([xr.DataArray([2.0, 1.0], {"site": ["b", "a"]})] * 2)
    accumulator.extend([np.ma.array([1.0, 9.0], mask=[0, 1]), np.array([1.0, 2.0])])
    assert list(accumulator.state().summary().average) == [1, 2]


def test_blocks_whose_steps_go_back_are_refused():
    x = ar(0.5, 3000).assign_coords(step=10 * np.arange(3000))
    old = x[:1000].autocorr.state()
    with pytest.warns(AutocorrWarning, match="spacing"):
        Accumulator(old).extend(x[1000::2])
    accumulator = Accumulator(old)
    for later in (x[900:], x):
        with pytest.raises(ValueError, match="overlap"):
            accumulator.extend(later)
    with warnings.catch_warnings(action="error"):
        for block in (x[1000:1001], x[1001:2000], x[2000:]):
            accumulator.extend(block)
    assert_same_state(accumulator.state(), x.autocorr.state())
    assert accumulator.state().summary().sample_spacing == 10


def test_a_discard_that_outlasts_its_piece_gets_a_warning():
    x = ar(0.5, 300)
    early = x[:50].autocorr.state(discard=100)
    for go_on in (Accumulator, lambda s: s.merge(x[50:].autocorr.state())):
        with pytest.warns(AutocorrWarning, match="discard=100 left nothing"):
            go_on(early)


@pytest.mark.parametrize("shape", [(), (3,)])
def test_threads_lose_no_sample(shape):
    accumulator, n = Accumulator(), 2000 if shape else 250_000

    def feed(value):
        for k in range(n):
            accumulator.add(np.full(shape, value) if shape else value)
            if k % 50_000 == 0:
                accumulator.extend(np.full((2, *shape), value))
                pickle.dumps(accumulator)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(feed, [1.0, 2.0, 3.0, 4.0]))
    result = accumulator.state().summary()
    assert (result.n_samples == 4 * (n + 2 * len(range(0, n, 50_000)))).all()
    np.testing.assert_allclose(result.average, 2.5, rtol=1e-12)


def test_declared_weights_are_applied():
    x = ar(0.5, 100)
    weights, accumulator = (x**2).assign_attrs(xautocorr_role="weights"), Accumulator()
    accumulator.extend(x.assign_coords(w=weights))
    expected = np.average(x, weights=weights)
    assert accumulator.state().summary().average == pytest.approx(expected)
