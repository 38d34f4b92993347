"""Other libraries' estimates of tau_int = 1 + 2 Σρ, each at its defaults.

Each takes one chain, or several as (replica, step). They are imported on first use, so
the benchmark's cases load without them. The three from R are written from their
definitions; tests/spectra/fit/test_peers.py holds what R itself gives for two of them.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval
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


def moment_ls(chains: np.ndarray) -> float:
    """Our version of Berg and Song's moment least squares (arXiv:2207.12705).

    It has the settings of their R package momentLS, but was not run against it. They
    treat one chain. Replicas are here joined end to end to choose δ, and the fit is to
    the average of their autocovariances about the common mean.
    """
    centred = np.atleast_2d(chains) - chains.mean()
    size = fft.next_fast_len(2 * centred.shape[1], real=True)
    power = np.mean(abs(fft.rfft(centred, size)) ** 2, axis=0)
    sums = fft.irfft(power, size)[: centred.shape[1]]
    alpha, weights = fit_mixture(sums / sums[0], spectral_gap(centred.ravel()))
    return weights @ ((1 + alpha) / (1 - alpha))


def spectral_gap(centred: np.ndarray) -> float:
    """Choose δ as momentLS does in its README and in its multivariate estimator.

    Each fifth of the chain gives a δ from the last even lag up to which its even
    autocovariances are positive. The result is 0.8 times their mean.
    """
    n = len(centred) // 5
    size = fft.next_fast_len(2 * n, real=True)
    parts = centred[: 5 * n].reshape(5, n)
    # A product belongs to the part that holds the later of its two samples.
    before = np.vstack([np.zeros(n), parts[:-1]])
    extended = np.hstack([parts, np.zeros((5, size - 2 * n)), before])
    sums = fft.irfft(fft.rfft(parts, size) * fft.rfft(extended).conj(), size)
    last_lags = 2 * np.cumprod(sums[:, 2:n:2] > 0, axis=1).sum(axis=1)
    gaps = [1 - n ** (-0.5 / lag) if lag else 1.0 for lag in last_lags]
    return 0.8 * np.maximum(gaps, 1 / n).mean()


def fit_mixture(rho: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Fit Σ weight α^|lag| to `rho` by least squares over all lags of either sign.

    Return the 1001 values of α, for which 1 − |α| falls geometrically from 1 to `gap`,
    and their weights, which are not negative. Beyond its end, `rho` counts as 0.
    """
    positive = 1 - np.geomspace(1, gap, 501)
    alpha = np.append(-positive[:0:-1], positive)
    # The later lags are lost in rounding, since |α|^lag < exp(−gap lag).
    overlaps = 2 * _power_series(rho[: int(37 / gap)], alpha) - rho[0]
    norms = np.sqrt(_gram(alpha, alpha))
    tolerance = 1e-8 * np.sqrt(2 * np.sum(rho**2) - rho[0] ** 2)
    # This is Lawson and Hanson's method, which needs only a few columns of the matrix.
    weights = np.zeros(len(alpha))
    for _ in range(1000):
        (active,) = weights.nonzero()
        fitted = weights[active] @ _gram(alpha[active, None], alpha)
        gains = (overlaps - fitted) / norms
        if gains.max() < tolerance:
            return alpha, weights
        active = np.append(active, gains.argmax())
        weights[active] = _descend(alpha[active], overlaps[active], weights[active])
    raise RuntimeError("The fit of the mixture did not converge.")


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


def _gram(a, b):
    """Sum (ab)^|lag| over all lags."""
    return (1 + a * b) / (1 - a * b)


def _power_series(coefficients, x, width=64):
    """Sum coefficients[k] x^k by Horner's rule, with `width` terms in each step."""
    blocks = np.pad(coefficients, (0, -len(coefficients) % width)).reshape(-1, width)
    powers = np.vander(x, width, increasing=True)
    return polyval(x**width, np.einsum("bk,xk->bx", blocks, powers), tensor=False)


def _descend(alpha, overlaps, weights):
    """Move the weights to their unconstrained fit, and drop each one that reaches 0."""
    gram, free = _gram(alpha[:, None], alpha), np.ones(len(alpha), bool)
    while True:
        target = np.zeros(len(alpha))
        target[free] = np.linalg.solve(gram[free][:, free], overlaps[free])
        (falling,) = np.nonzero(target < 0)
        if not len(falling):
            return target
        steps = weights[falling] / (weights[falling] - target[falling])
        weights = weights + steps.min() * (target - weights)
        free[falling[steps.argmin()]] = False


PEERS = {
    "emcee": emcee,
    "ArviZ": arviz,
    "pyerrors": pyerrors,
    "pyblock": pyblock,
    "coda": coda,
    "Geyer": geyer,
    "momentLS": moment_ls,
}
