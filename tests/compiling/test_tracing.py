import numba
import numpy as np
import pytest
from numba import types

from xautocorr.compiling.tracing import (
    LANES,
    Kept,
    each,
    gather_pairs,
    places,
    switch,
    traced,
    where,
)


def applied(function, rows):
    """A function of a row's lanes, traced and run on each row."""

    @traced(types.void)
    def overwrite(array):
        for i in each(array.shape[0]):
            array.row(i).store(0, function(array.row(i).load(0)))

    rows = np.array(rows, float).reshape(-1, LANES)
    numba.njit(lambda array: overwrite(array))(rows)
    return rows.ravel()


def test_the_logarithm_is_good_to_the_last_digits():
    rng = np.random.default_rng(0)
    x = np.r_[10 ** rng.uniform(-300, 300, 4000), rng.uniform(0.5, 2, 4000)]
    x = np.r_[x, 1 + rng.normal(0, 1e-9, 792), [1.0] * 8]
    np.testing.assert_allclose(applied(np.log, x), np.log(x), rtol=1e-15)


def test_what_has_no_logarithm_gets_nan():
    x = [0, -1, np.inf, -np.inf, np.nan, -np.nan, 5e-324, -0.0]
    assert np.isnan(applied(np.log, x)).all()


def test_arithmetic_is_numpy_s():
    def formula(x, choose=where):
        return choose(x > 1, np.sqrt(x * x + 1) / 3, np.copysign(2 - np.floor(x), x))

    x = np.random.default_rng(0).normal(0, 3, 64)
    np.testing.assert_allclose(applied(formula, x), formula(x, np.where), rtol=1e-15)


def test_a_bound_replaces_nan():
    x = [np.nan, -np.inf, np.inf, -2, 2, 0.5, -0.5, 0]
    bounded = applied(lambda x: np.minimum(np.maximum(x, -1.0), 1.0), x)
    assert bounded.tolist() == [-1, -1, 1, -1, 1, 0.5, -0.5, 0]


@pytest.mark.parametrize("n", [0, 1, 5])
def test_kept_lanes_pass_from_turn_to_turn(n):
    def powers(x):
        kept = Kept((1.0, (0.0,)))
        for i in each(n):
            power, (total,) = kept.value
            kept.value = power * x, (total + i * power,)
        return kept.value[1][0]

    x = np.arange(8.0)
    assert (
        applied(powers, x).tolist() == sum((i * x**i for i in range(n)), 0 * x).tolist()
    )


@pytest.mark.parametrize("case", range(3))
def test_a_switch_runs_one_case_on_vectors_of_any_length(case):
    @traced(types.void)
    def scale(array, index):
        x = array.data.load(0, 4)
        array.data.store(0, switch(index, 3, lambda k: where(x > 1, x * k, -1.0)))

    x = np.arange(6.0)
    numba.njit(lambda array, index: scale(array, index))(x, case)
    assert x.tolist() == [-1, -1, 2 * case, 3 * case, 4, 5]


def test_each_lane_gathers_its_own_pair():
    @traced(types.void)
    def gather(table, out):
        found = gather_pairs(places(table.data, out.data.load(0)), 3)
        for k, lanes in enumerate(found):
            out.row(k).store(0, lanes)

    table, offsets = np.arange(50.0) ** 2, np.array([7, 0, 31, 2, 2, 45, 11, 20])
    out = np.array([offsets, offsets], float)
    numba.njit(lambda a, b: gather(a, b))(table, out)
    assert out.tolist() == [table[offsets + k].tolist() for k in (3, 4)]


def test_a_branch_on_a_value_is_refused():
    with pytest.raises(TypeError, match="choose with where"):
        applied(lambda x: x if x > 0 else 0.0, [0] * 8)


def test_a_strided_array_is_refused():
    first = traced(types.float64)(lambda array: array.data[0])
    with pytest.raises(TypeError, match="only contiguous"):
        numba.njit(lambda array: first(array))(np.zeros(8)[::2])
