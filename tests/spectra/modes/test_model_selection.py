"""A quick seeded subset of the benchmark of modes."""

import numpy as np
import pytest

from benchmarks import modes, simulation

N_SEEDS = 40


def at_least(rate):
    """Three standard errors under a rate."""
    return rate - 3 * np.sqrt(rate * (1 - rate) / N_SEEDS)


@pytest.fixture(scope="module")
def found():
    chosen = {"One mode": [1, 3, 6], "Two modes": [1, 2], "Oscillations": [0, 3, 7, 8]}
    return {
        kind: [modes.measure(modes.KNOWN[kind][i], N_SEEDS, 0) for i in some]
        for kind, some in chosen.items()
    }


def test_the_count_is_right(found):
    for kind, rate in [("One mode", 0.95), ("Two modes", 0.9), ("Oscillations", 0.9)]:
        assert np.mean([one.counted for one in found[kind]]) >= rate


def test_the_intervals_cover(found):
    covered = [
        x for some in found.values() for one in some for x in one.covered.values()
    ]
    assert 0.9 < np.mean(covered) < 0.99
    assert min(covered) > at_least(0.95)


def test_oscillations_are_in_tune_and_fit(found):
    assert np.nanmin([one.in_tune for one in found["Oscillations"]]) >= 0.9
    assert np.mean([one.poor_fit for one in found["Oscillations"]]) < 0.05


def test_only_a_continuum_has_effective_modes(found):
    assert np.mean([one.effective for one in found["One mode"]]) < 0.1
    state = simulation.simulate(*modes.CONTINUOUS[0], 20, 0, {}).state
    assert state.modes().effective.mean() > 0.7
