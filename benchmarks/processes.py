"""Stationary processes whose mean and tau_int are known exactly."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numba
import numpy as np
from scipy import signal, special


@dataclass(frozen=True)
class Process:
    name: str
    tau_int: float
    draw: Callable[[np.random.Generator, int], np.ndarray]
    mean: float = 0.0
    oscillating: bool = False


def decay(timescale: float) -> float:
    """The eigenvalue of a mode."""
    return float(np.exp(-1 / timescale))


def _tau_int(alphas, weights) -> float:
    alphas = np.asarray(alphas)
    return float(np.average((1 + alphas) / (1 - alphas), weights=weights))


def _ar1(rng: np.random.Generator, length: int, alpha: float) -> np.ndarray:
    noise = rng.standard_normal(length)
    noise[1:] *= np.sqrt(1 - alpha**2)
    return signal.lfilter([1], [1, -alpha], noise)


def modes(name: str, alphas: Sequence[float], weights: Sequence[float]) -> Process:
    """A sum of independent AR(1) chains with the given variances."""

    def draw(rng, length):
        pairs = zip(alphas, weights, strict=True)
        return sum(np.sqrt(w) * _ar1(rng, length, alpha) for alpha, w in pairs)

    return Process(name, _tau_int(alphas, weights), draw)


def ar1(alpha: float) -> Process:
    return modes(f"AR(1) {alpha:g}" if alpha else "white noise", [alpha], [1])


def squared(alpha: float) -> Process:
    """The square of an AR(1) chain, which has the single eigenvalue α²."""
    return Process(
        f"square of AR(1) {alpha:g}",
        _tau_int([alpha**2], [1]),
        lambda rng, length: _ar1(rng, length, alpha) ** 2,
        mean=1.0,
    )


def exponential(alpha: float, scale: float = 1.0) -> Process:
    """exp(scale × AR(1)), where α^k has a weight proportional to scale^2k / k!."""
    k = np.arange(1, 60)
    return Process(
        f"exp({scale:g} × AR(1) {alpha:g})",
        _tau_int(alpha**k, scale ** (2 * k) / special.factorial(k)),
        lambda rng, length: np.exp(scale * _ar1(rng, length, alpha)),
        mean=float(np.exp(scale**2 / 2)),
    )


@numba.njit
def _walk(cumulative, state, uniform):
    states = np.empty(len(uniform), np.int64)
    for step, u in enumerate(uniform):
        row, state = cumulative[state], 0
        while state < len(row) - 1 and u > row[state]:
            state += 1
        states[step] = state
    return states


def markov(name: str, transition, values, noise: float = 0.0) -> Process:
    """`values` along a chain with transition[from, to], plus white noise."""
    transition, values = np.asarray(transition), np.asarray(values, dtype=float)
    identity = np.eye(len(values))
    stationary = np.linalg.solve((identity - transition + 1).T, np.ones(len(values)))
    mean = stationary @ values
    centred = values - mean
    variance = stationary @ centred**2
    summed = np.linalg.solve(identity - transition + stationary, centred)
    total = 2 * (stationary * centred) @ summed - variance

    def draw(rng, length):
        start = rng.choice(len(values), p=stationary)
        chain = values[_walk(transition.cumsum(axis=1), start, rng.random(length))]
        return chain + noise * rng.standard_normal(length) if noise else chain

    return Process(name, (total + noise**2) / (variance + noise**2), draw, mean)


def telegraph(up: float, down: float, noise: float = 0.0) -> Process:
    """A signal of ±1 that flips with the given probabilities."""
    name = f"telegraph {up:g}/{down:g}" + (f" + noise {noise:g}" if noise else "")
    return markov(name, [[1 - up, up], [down, 1 - down]], [-1, 1], noise)


def metropolis(name: str, energies, values) -> Process:
    """A Metropolis walk between neighbouring sites of a line."""
    energies = np.asarray(energies, dtype=float)
    sites = np.arange(len(energies))
    accept = np.minimum(1, np.exp(energies[:, None] - energies))
    transition = 0.5 * accept * (abs(sites[:, None] - sites) == 1)
    return markov(name, transition + np.diag(1 - transition.sum(axis=1)), values)


def filtered(name: str, response: np.ndarray) -> Process:
    """White noise through a filter with this impulse response."""

    def draw(rng, length):
        noise = rng.standard_normal(length + len(response) - 1)
        return signal.oaconvolve(noise, response, mode="valid")

    tau_int = response.sum() ** 2 / (response @ response)
    return Process(name, float(tau_int), draw, oscillating=True)


def moving_average(width: int) -> Process:
    return filtered(f"moving average of {width}", np.ones(width))


def ar2(period: float, timescale: float) -> Process:
    """A damped oscillation. Its response is cut where it has fallen to exp(−30)."""
    lags = np.arange(int(30 * timescale) + 2)
    response = np.exp(-lags / timescale) * np.sin(2 * np.pi * (lags + 1) / period)
    return filtered(f"AR(2) period {period:g}, decay {timescale:g}", response)


def decays(name: str, timescales: Sequence[float], weights: Sequence[float]) -> Process:
    return modes(name, [decay(timescale) for timescale in timescales], weights)


def var1(name: str, alphas: Sequence[float], angle: float) -> Process:
    """One component of a VAR(1) chain with unit noise and a rotated eigenbasis."""
    overlaps = np.array([np.cos(angle), np.sin(angle)])
    return modes(name, alphas, overlaps**2 / (1 - np.square(alphas)))


def double_well(sites: int, barrier: float, tilt: float = 0.0) -> Process:
    x = np.linspace(-1.5, 1.5, sites)
    name = f"Metropolis, {sites} sites, barrier {barrier:g}"
    return metropolis(name, barrier * (x**2 - 1) ** 2 + tilt * x, x)


# The constants of the fit were chosen on these processes and on variations of them.
TUNING = (
    *(ar1(alpha) for alpha in (0, -0.5, 0.5, 0.9, 0.99)),
    var1("the paper's VAR(1)", [0.9, 0.985], 0.6),
    decays("3% at 300, the rest at 1", [1, 300], [0.97, 0.03]),
    decays("broad, 1 to 256", [1, 4, 16, 64, 256], [0.4, 0.3, 0.15, 0.1, 0.05]),
    decays("overlapping, 8 and 24", [8, 24], [0.5, 0.5]),
    telegraph(0.02, 0.02),
    telegraph(0.01, 0.03, noise=1),
    squared(0.9),
    exponential(0.9),
    double_well(11, 2),
    ar2(20, 20),
    ar2(7, 5),
    moving_average(16),
)

# These are of the same kinds, with other parameters, and had no part in that choice.
HELD_OUT = (
    *(ar1(alpha) for alpha in (0, -0.7, 0.35, 0.8, 0.98)),
    var1("VAR(1) 0.8 and 0.975", [0.8, 0.975], 0.5),
    decays("4% at 200, the rest at 2", [2, 200], [0.96, 0.04]),
    decays("broad, 2 to 162", [2, 6, 18, 54, 162], [0.35, 0.3, 0.2, 0.1, 0.05]),
    decays("overlapping, 5 and 18", [5, 18], [0.6, 0.4]),
    telegraph(0.04, 0.025),
    telegraph(0.015, 0.015, noise=1.5),
    squared(0.95),
    exponential(0.8, 0.8),
    double_well(9, 1.5, 0.3),
    ar2(30, 18),
    ar2(11, 14),
    moving_average(11),
)

# The worst kinds that a wider search found. The fit's constants were chosen with them.
HARD = (
    decays("9% at 177, the rest at 12", [12, 177], [0.91, 0.09]),
    decays("14% at 77, the rest at 10", [10, 77], [0.86, 0.14]),
    decays("2% at 30, the rest at 1", [1, 30], [0.98, 0.02]),
    decays("1% at 500, the rest at 0.5", [0.5, 500], [0.99, 0.01]),
    modes("eigenvalues −0.5 and 0.5", [-0.5, 0.5], [0.7, 0.3]),
    moving_average(8),
    ar2(40, 50),
)
