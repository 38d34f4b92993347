"""Kinds of input whose mean is known, from healthy ones to those that mislead.

Each draws many runs at once, along the dimension `run`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numba
import numpy as np
import xarray as xr
from scipy import signal, special, stats

import xautocorr


@dataclass(frozen=True)
class Kind:
    name: str
    draw: Callable
    """From a generator and a shape (run, [replica,] step) to samples, or to a pair of
    samples and weights."""
    mean: float = 0.0
    length: int = 4000
    healthy: bool = False
    """Whether a flag is a false alarm."""
    n_replicas: int | None = None
    options: dict = field(default_factory=dict)
    call: str = "summary"
    undetectable: bool = False
    """Whether the samples of some runs hold no trace of what is wrong."""
    max_silent: float = 0.09

    def samples(self, n_runs, seed):
        rng = np.random.default_rng([seed, *self.name.encode()])
        dims = ("run", *["replica"] * bool(self.n_replicas), "step")
        shape = (n_runs, *[self.n_replicas] * bool(self.n_replicas), self.length)
        drawn = self.draw(rng, shape)
        drawn = drawn if isinstance(drawn, tuple) else (drawn,)
        x, *weights = (xr.DataArray(array, dims=dims) for array in drawn)
        return x, next(iter(weights), None)

    def analyse(self, x, weights):
        options = {"dim": "step", **self.options}
        if self.n_replicas:
            options["replica_dim"] = "replica"
        if self.call == "reweight":
            return x.autocorr.reweight(weights, **options).rename(value="average")
        if self.call == "summary":
            return xautocorr.summary(x, weights=weights, **options)
        squares = xr.Dataset({"x": x, "x2": x**2})
        result = squares.autocorr.propagate(lambda a: a.x2 - a.x**2, **options)
        return result.rename(value="average")

    def deviation(self, average):
        period = self.options.get("period", np.inf)
        distance = np.abs(np.asarray(average) - self.mean) % period
        return np.minimum(distance, period - distance)


def ar(alpha):
    def draw(rng, shape):
        noise = rng.standard_normal(shape)
        noise[..., 1:] *= np.sqrt(1 - alpha**2)
        return signal.lfilter([1], [1, -alpha], noise)

    return draw


def of(alpha, function):
    """A function of an AR(1) chain."""
    return lambda rng, shape: function(ar(alpha)(rng, shape))


def distributed(alpha, distribution):
    """An AR(1) chain, bent to have this distribution."""
    grid = np.linspace(-7, 7, 4001)
    values = distribution.isf(special.ndtr(-grid))
    return of(alpha, lambda z: np.interp(z, grid, values))


def plus(draw, shape_of_time):
    """With a function of the time from 0 to 1 added."""
    return lambda rng, s: draw(rng, s) + shape_of_time(np.linspace(0, 1, s[-1]))


def times(draw, factor):
    return lambda rng, s: draw(rng, s) * factor(np.linspace(0, 1, s[-1]))


def slow_mode(alpha, share, timescale):
    def draw(rng, shape):
        slow = ar(np.exp(-1 / timescale))(rng, shape)
        return np.sqrt(1 - share) * ar(alpha)(rng, shape) + np.sqrt(share) * slow

    return draw


def thinned(alpha, stride):
    return lambda rng, s: ar(alpha)(rng, (*s[:-1], s[-1] * stride))[..., ::stride]


def with_gaps(draw, kept, weighted):
    def gapped(rng, shape):
        valid = np.broadcast_to(kept(rng, shape), shape)
        x = np.where(valid, draw(rng, shape), np.nan)
        return (x, valid) if weighted else x

    return gapped


def at_random(share):
    return lambda rng, shape: rng.random(shape) >= share


def strided(stride, share=0.0):
    return lambda rng, s: (np.arange(s[-1]) % stride == 0) & (rng.random(s) >= share)


def in_blocks(rng, shape):
    return ar(0.995)(rng, shape) > 0


def tilted(alpha, beta):
    """Importance weights that move the mean to beta."""

    def draw(rng, shape):
        x = ar(alpha)(rng, shape)
        return x, np.exp(beta * x)

    return draw


@numba.njit
def _metropolis(rng, n_chains, length, width, once):
    """Of exp(−x). With `once`, a row is an accepted point with its count."""
    points, counts = np.empty((n_chains, length)), np.ones((n_chains, length))
    for chain in range(n_chains):
        x, row = rng.exponential(), 0
        while row < length:
            points[chain, row] = x
            trial = x + width * rng.standard_normal()
            if accepted := trial > 0 and rng.random() < np.exp(x - trial):
                x = trial
            if once and not accepted:
                counts[chain, row] += 1
            else:
                row += 1
    return points, counts


def metropolis(width, once=False):
    def draw(rng, shape):
        points, counts = _metropolis(rng, shape[0], shape[1], width, once)
        return (points, counts) if once else points

    return draw


@numba.njit
def _independence(rng, n_chains, length, width):
    points = np.empty((n_chains, length))
    for chain in range(n_chains):
        x = rng.standard_normal()
        for step in range(length):
            trial = width * rng.standard_normal()
            if rng.random() < np.exp((1 / width**2 - 1) * (trial**2 - x**2) / 2):
                x = trial
            points[chain, step] = x
    return points


def sticky(width):
    """Too narrow a proposal for a normal target: the chain sticks in the tails."""
    return lambda rng, shape: _independence(rng, shape[0], shape[1], width)


def freezes(share):
    def draw(rng, shape):
        x, stop = ar(0.8)(rng, shape), int(shape[-1] * (1 - share))
        x[..., stop:] = x[..., stop, None]
        return x

    return draw


def one_replica(change):
    def draw(rng, shape):
        x = ar(0.8)(rng, shape)
        x[:, 0] = change(x[:, 0])
        return x

    return draw


def offsets(spread):
    return lambda rng, s: ar(0.8)(rng, s) + spread * rng.standard_normal((*s[:-1], 1))


def opposite_ramps(t):
    return np.multiply.outer([1, -1, 1, -1], 4 * t - 2)


def wrapped(centre, spread):
    return lambda z: (centre + spread * z + np.pi) % (2 * np.pi) - np.pi


def fractional(hurst):
    """Fractional Gaussian noise, by embedding its covariance in a circulant one."""

    def draw(rng, shape):
        lag = np.arange(shape[-1] + 1.0)
        power = 2 * hurst
        covariance = ((lag + 1) ** power + abs(lag - 1) ** power) / 2 - lag**power
        spectrum = np.fft.rfft(np.r_[covariance, covariance[-2:0:-1]]).real
        noise = np.fft.rfft(rng.standard_normal((*shape[:-1], 2 * shape[-1])))
        return np.fft.irfft(noise * np.sqrt(spectrum))[..., : shape[-1]]

    return draw


def relaxing(curve):
    """AR(0.8), with a function of the step added."""
    return lambda rng, s: ar(0.8)(rng, s) + curve(np.arange(s[-1]))


def sharing(size):
    """Replicas that have a part in common."""
    return lambda rng, s: ar(0.8)(rng, s) + size * ar(0.8)(rng, (s[0], 1, s[-1]))


def two_wells(rate):
    def draw(rng, shape):
        flips = (
            np.cumsum(rng.random(shape) < rate, -1)
            + rng.integers(2, size=shape[:1])[:, None]
        )
        return 2.0 * (flips % 2) - 1 + 0.3 * ar(0.5)(rng, shape)

    return draw


ANGLE = {"options": {"period": 2 * np.pi}}
OK = {"healthy": True}
FOUR = {"n_replicas": 4}
WEAK, LONG_MEMORY = {"max_silent": 0.10}, {"max_silent": 0.15}
AUTO = {"options": {"discard": "auto"}}

KINDS = (
    Kind("Independent Gaussian", ar(0), **OK),
    Kind("Independent Gaussian, longer", ar(0), 0, 10_000, **OK),
    Kind("AR(0.9)", ar(0.9), **OK),
    Kind("AR(−0.6)", ar(-0.6), **OK),
    Kind("AR(0.9), 4 replicas", ar(0.9), **FOUR, **OK),
    Kind("Exponential, correlated", distributed(0.8, stats.expon), 1, **OK),
    Kind("Exponential, 4 replicas", distributed(0.8, stats.expon), 1, **FOUR, **OK),
    Kind("χ², independent", of(0, np.square), 1, **OK),
    Kind("χ², correlated", of(0.9, np.square), 1, 10_000, **OK),
    Kind("Student-5, independent", distributed(0, stats.t(5)), **OK),
    Kind("Student-5, correlated", distributed(0.8, stats.t(5)), **OK),
    Kind("Events of chance 0.05", of(0, lambda z: z > special.ndtri(0.95)), 0.05, **OK),
    Kind("AR(0.99), thinned by 20", thinned(0.99, 20), 0, 2000, **OK),
    Kind("200 replicas of 3 `tau_int`", ar(0.9), 0, 57, n_replicas=200, **OK),
    Kind("Metropolis, 4% accepted", metropolis(20.0), 1, 40_000, **OK),
    Kind("Variance that grows ninefold", times(ar(0.8), lambda t: 1 + 2 * t)),
    Kind("Rows with counts, `weights`", metropolis(2.0, once=True), 1, **OK),
    Kind("exp(x/2), `weights`", tilted(0.5, 0.5), 0.5, 10_000, **OK),
    Kind("exp(1.5x), `weights`", tilted(0.5, 1.5), 1.5, 10_000),
    Kind("exp(3x), `weights`", tilted(0.5, 3), 3, 10_000),
    Kind("exp(2x), `reweight`", tilted(0.5, 2), 2, 10_000, call="reweight"),
    Kind("exp(3x), `reweight`", tilted(0.5, 3), 3, 10_000, call="reweight"),
    Kind("Variance of AR(0.8), `propagate`", ar(0.8), 1, call="propagate", **OK),
    Kind(
        "Variance of Student-3, `propagate`",
        distributed(0, stats.t(3)),
        3,
        call="propagate",
    ),
    Kind(
        "Angle near the cut, `period`", of(0.8, wrapped(3.04, 0.3)), 3.04, **ANGLE, **OK
    ),
    Kind("Angle spread all round, `period`", of(0.8, wrapped(1, 2.7)), 1, **ANGLE),
    Kind("1 + Pareto(1.2)", lambda rng, s: 1 + rng.pareto(1.2, s), 6),
    Kind("1 + Pareto(2.2)", lambda rng, s: 1 + rng.pareto(2.2, s), 2.2 / 1.2),
    Kind("exp(2 × AR(0.9))", of(0.9, lambda z: np.exp(2 * z)), np.exp(2)),
    Kind(
        "exp(1.5 × AR(0.98))",
        of(0.98, lambda z: np.exp(1.5 * z)),
        np.exp(1.125),
        20_000,
    ),
    Kind("Events of chance 0.003", lambda rng, s: rng.random(s) < 0.003, 0.003),
    Kind(
        "Rare events in bursts",
        of(0.95, lambda z: z > special.ndtri(0.99)),
        0.01,
        10_000,
    ),
    Kind("A quarter missing", with_gaps(ar(0.95), at_random(0.25), False), 0, 5000),
    Kind(
        "A quarter missing, `weights`",
        with_gaps(ar(0.95), at_random(0.25), True),
        0,
        5000,
        **OK,
    ),
    Kind("Every second missing, `weights`", with_gaps(ar(0.9), strided(2), True), **OK),
    Kind(
        "Stride 10 with holes, `weights`",
        with_gaps(ar(0.95), strided(10, 0.2), True),
        0,
        20_000,
    ),
    Kind("Long gaps, `weights`", with_gaps(ar(0.8), in_blocks, True), 0, 10_000, **OK),
    Kind("Sticky tails", sticky(0.6)),
    Kind("Frozen for the last fifth", freezes(0.2)),
    Kind("One of 4 replicas frozen", one_replica(lambda x: x[:, :1]), **FOUR),
    Kind("One of 4 replicas times 10⁻⁶", one_replica(lambda x: 1e-6 * x), **FOUR),
    Kind("Replicas with opposite ramps", plus(ar(0.8), opposite_ramps), **FOUR),
    Kind("A transient", plus(ar(0.8), lambda t: 5 * np.exp(-t / 0.02))),
    Kind(
        'A transient, `discard="auto"`',
        plus(ar(0.8), lambda t: 5 * np.exp(-t / 0.02)),
        **AUTO,
    ),
    Kind("AR(0.98), 20 `tau_int` long", ar(0.98), 0, 2000),
    Kind("AR(0.98), 70 `tau_int` long", ar(0.98), 0, 7000),
    Kind("Two wells, 8 crossings", two_wells(0.002)),
    Kind("4% in a mode at 200", slow_mode(0.6, 0.04, 200), 0, 12_000, **WEAK),
    Kind("1% in a mode at 500", slow_mode(0.14, 0.01, 500), 0, 15_000, **WEAK),
    Kind("9% at 177, the rest at 12", slow_mode(0.92, 0.09, 177), 0, 15_000, **WEAK),
    Kind("2% at 30, the rest at 1", slow_mode(0.37, 0.02, 30), 0, 15_000, **WEAK),
    Kind("Fractional noise, H = 0.7", fractional(0.7), 0, 20_000, **LONG_MEMORY),
    Kind("Fractional noise, H = 0.8", fractional(0.8), 0, 20_000, **LONG_MEMORY),
    Kind(
        '5/√(1 + t), `discard="auto"`',
        relaxing(lambda t: 5 / np.sqrt(1 + t)),
        0,
        20_000,
        **AUTO,
        **LONG_MEMORY,
    ),
    Kind(
        '300/(30 + t), `discard="auto"`',
        relaxing(lambda t: 300 / (30 + t)),
        0,
        20_000,
        **AUTO,
        **LONG_MEMORY,
    ),
    Kind("16 replicas that share a tenth", sharing(0.33), 0, 2000, n_replicas=16),
    Kind(
        "1% in a mode 10 times the run", slow_mode(0.5, 0.01, 40_000), undetectable=True
    ),
    Kind(
        "4 replicas, each with an offset",
        offsets(0.2),
        0,
        1000,
        **FOUR,
        undetectable=True,
    ),
    Kind("Two wells, one crossing or none", two_wells(0.0002), undetectable=True),
)
