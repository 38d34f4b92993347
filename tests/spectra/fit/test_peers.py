"""The benchmark's two peers from R, against what coda 0.19-4 and mcmc 0.9-7 print."""

import numpy as np
import pytest

from benchmarks import peers, processes


@pytest.mark.parametrize(
    ("seed", "process", "length", "coda", "geyer"),
    [
        (0, processes.ar1(0.9), 2000, 19.07454393, 22.12964540),
        (1, processes.ar1(-0.5), 501, 0.2360437745, 0.3408488840),
        (2, processes.ar2(12, 9), 3000, 1.469861550, 4.046870185),
        (3, processes.decays("", [1, 30], [0.8, 0.2]), 5000, 10.47812529, 11.84563309),
        (4, processes.ar1(0), 300, 1.0, 0.9876629247),
    ],
)
def test_one_chain(seed, process, length, coda, geyer):
    chain = process.draw(np.random.default_rng(seed), length)
    assert (peers.coda(chain), peers.geyer(chain)) == pytest.approx((coda, geyer))


def test_a_list_of_chains():
    chains = processes.ar1(0.8).draw(np.random.default_rng(5), 1500).reshape(3, -1)
    assert peers.coda(chains) == pytest.approx(9.493339561)
