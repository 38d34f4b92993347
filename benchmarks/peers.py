"""Other libraries' estimates of tau_int = 1 + 2 Σρ, each at its defaults.

Each takes one chain, or several as (replica, step). They are imported on first use, so
the benchmark's cases load without them. The two from R are written from their
definitions; tests/spectra/fit/test_peers.py holds what R itself gives.
"""

import numpy as np
from scipy import fft, optimize


def emcee(chains: np.ndarray) -> float:
    from emcee.autocorr import integrated_time

    # tol=0 only stops it from raising on a short chain.
    return integrated_time(chains.T, tol=0)[0]


def arviz(chains: np.ndarray) -> float:
    from arviz import ess

    return chains.size / ess(np.atleast_2d(chains), method="identity")


def pyerrors(chains: np.ndarray) -> float:
    from pyerrors import Obs

    replicas = list(np.atleast_2d(chains))
    observable = Obs(replicas, [f"chain|r{i}" for i in range(len(replicas))])
    observable.gamma_method()
    return 2 * observable.e_tauint["chain"]


def pyblock(chains: np.ndarray) -> float:
    """NaN if it finds no bin size that it trusts. Replicas are joined end to end."""
    from pyblock.blocking import find_optimal_block, reblock

    levels = reblock(chains.ravel())
    (best,) = find_optimal_block(chains.size, levels)
    if np.isnan(best):
        return np.nan
    return float(levels[best].std_err / levels[0].std_err) ** 2


def coda(chains: np.ndarray) -> float:
    """R's `coda::effectiveSize`, which adds up the replicas' effective sizes."""
    return 1 / np.mean([1 / _autoregressive(x) for x in np.atleast_2d(chains)])


def geyer(chains: np.ndarray) -> float:
    """The initial convex sequence of R's `mcmc::initseq`, averaged over replicas."""
    return np.mean([_initial_convex(x) for x in np.atleast_2d(chains)])


def stacie(chains: np.ndarray) -> float:
    """With the model that its documentation gives for the error of a mean."""
    from stacie import ExpPolyModel, compute_spectrum, estimate_acint

    chains = np.atleast_2d(chains)
    spectrum = compute_spectrum(chains, prefactors=2.0, include_zero_freq=False)
    return estimate_acint(spectrum, ExpPolyModel([0, 2])).acint / chains.var()


def _autocorrelation(chain):
    size = fft.next_fast_len(2 * len(chain), real=True)
    sums = fft.irfft(abs(fft.rfft(chain - chain.mean(), size)) ** 2, size)
    return sums[: len(chain)] / sums[0]


def _autoregressive(chain):
    """The Yule-Walker fit with the least AIC, by the Levinson-Durbin recursion."""
    n, centred = len(chain), chain - chain.mean()
    lags = range(min(n - 1, int(10 * np.log10(n))) + 1)
    # Not BLAS, whose threads crawl when the cores are busy.
    rho = np.array([np.einsum("i,i", centred[k:], centred[: n - k]) for k in lags])
    rho /= rho[0]
    phi, residual, fits = np.zeros(0), 1.0, [(0.0, 1.0)]
    for order in lags[1:]:
        partial = (rho[order] - phi @ rho[order - 1 : 0 : -1]) / residual
        phi = np.append(phi - partial * phi[::-1], partial)
        residual *= 1 - partial**2
        tau_int = residual * (n - 1) / (n - order - 1) / (1 - phi.sum()) ** 2
        fits.append((n * np.log(residual) + 2 * order, tau_int))
    return min(fits)[1]


def _initial_convex(chain):
    """The greatest convex minorant of the sums of two lags, while positive."""
    pairs = _autocorrelation(chain)[: len(chain) // 2 * 2].reshape(-1, 2).sum(1)
    if (pairs <= 0).any():
        pairs = np.append(pairs[: np.argmax(pairs <= 0)], 0.0)
    pairs = np.minimum.accumulate(pairs)
    slopes = optimize.isotonic_regression(np.diff(pairs)).x
    return 2 * (len(pairs) * pairs[0] + np.cumsum(slopes).sum()) - 1


PEERS = {
    "emcee": emcee,
    "ArviZ": arviz,
    "pyerrors": pyerrors,
    "pyblock": pyblock,
    "coda": coda,
    "Geyer": geyer,
}
