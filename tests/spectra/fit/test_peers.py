"""The benchmark's peers from R.

Two are compared with what coda 0.19-4 and mcmc 0.9-7 print, and momentLS with its
definition.
"""

import numpy as np
import pytest
from scipy import optimize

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


PROCESSES = [
    processes.ar1(0),
    processes.ar1(-0.7),
    processes.ar2(12, 9),
    processes.decays("two decays", [1, 30], [0.7, 0.3]),
]


def plain_gap(x):
    n, gaps = len(x) // 5, []
    for start in range(0, 5 * n, n):
        times, last = np.arange(start, start + n), 0
        for lag in range(2, n, 2):
            later = times[times >= lag]
            if x[later] @ x[later - lag] <= 0:
                break
            last = lag
        gaps.append(max(1 - np.exp(-np.log(n) / (2 * last)), 1 / n) if last else 1)
    return 0.8 * np.mean(gaps)


@pytest.mark.parametrize("length", [53, 1003])
@pytest.mark.parametrize("process", PROCESSES, ids=lambda process: process.name)
def test_moment_ls_chooses_the_gap_by_its_definition(process, length):
    chain = process.draw(np.random.default_rng(6), length)
    centred = chain - chain.mean()
    assert peers.spectral_gap(centred) == pytest.approx(plain_gap(centred))


@pytest.mark.parametrize("n_replicas", [1, 3])
@pytest.mark.parametrize("process", PROCESSES, ids=lambda process: process.name)
def test_moment_ls_is_the_least_squares_fit(process, n_replicas):
    chains = process.draw(np.random.default_rng(7), 600).reshape(n_replicas, -1)
    centred = chains - chains.mean()
    sums = sum(np.correlate(x, x, "full")[len(x) - 1 :] for x in centred)
    rho, gap = sums / sums[0], plain_gap(centred.ravel())
    alpha, weights = peers.fit_mixture(rho, gap)
    assert (alpha[0], alpha[-1]) == pytest.approx((gap - 1, 1 - gap))

    # Every lag but 0 occurs with both signs. The last ones have decayed to nothing.
    lags = np.arange(len(rho) + int(20 / gap))
    counts = np.where(lags, 2, 1)
    decays = np.sqrt(counts)[:, None] * np.vander(alpha, len(lags), increasing=True).T
    data = np.sqrt(counts) * np.pad(rho, (0, len(lags) - len(rho)))
    gradient = (decays @ weights - data) @ decays / np.linalg.norm(decays, axis=0)
    assert weights.min() >= 0
    assert gradient.min() > -1e-8 * np.linalg.norm(data)
    np.testing.assert_allclose(gradient[weights > 0], 0, atol=1e-10)

    tau_int = np.sqrt(counts) @ decays @ optimize.nnls(decays, data)[0]
    assert peers.moment_ls(chains) == pytest.approx(tau_int, rel=1e-4)


@pytest.mark.parametrize("shape", [(40_000,), (4, 10_000)])
@pytest.mark.parametrize("alpha", [-0.5, 0, 0.9])
def test_moment_ls_finds_tau_int_of_one_mode(alpha, shape):
    process = processes.ar1(alpha)
    chains = process.draw(np.random.default_rng(8), 40_000).reshape(shape)
    # This is the error of a sum over five timescales, by Madras and Sokal's formula.
    window = 5 / (1 - abs(alpha))
    error = np.sqrt(2 * (2 * window + 1) / chains.size)
    assert peers.moment_ls(chains) == pytest.approx(process.tau_int, rel=3 * error)
