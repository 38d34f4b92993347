"""Transients and jumps, with no `discard`."""

import numpy as np
import pytest

from tests.support import ar
from xautocorr import Status

NOISE = ar(0.8, 10_000, 300)
STEP = NOISE.step


def silent_misses(result):
    return ((abs(result.average) > 2 * result.std_error) & (result.status == 0)).mean()


@pytest.mark.parametrize(
    ("transient", "target"),
    [(0.5 * np.exp(-STEP / 2000), 0.10), (5 / np.sqrt(1 + STEP), 0.22)],
)
def test_a_faint_transient_seldom_misses_in_silence(transient, target):
    result = (NOISE + transient).autocorr.summary("step")
    assert silent_misses(result) < target + 2 * np.sqrt(target * (1 - target) / 300)


@pytest.mark.parametrize("at", [1000, 5000, 8765])
@pytest.mark.parametrize("height", [1, 5])
def test_a_jump_is_drift(at, height):
    result = (NOISE[:40] + height * (at <= STEP)).autocorr.summary("step")
    assert (result.status & Status.DRIFT > 0).mean() > 0.9


def test_healthy_chains_pay_little():
    result = NOISE.autocorr.summary("step")
    widening = np.sqrt(result.n_samples / (result.ess * result.tau_int))
    assert (result.status > 0).mean() <= 0.01
    assert widening.median() == pytest.approx(1)
    assert widening.mean() < 1.1
