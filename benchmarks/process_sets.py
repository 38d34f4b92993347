"""The processes that the fit is tuned on, and those that it is judged on."""

import functools

import numpy as np

from benchmarks import processes as p


def _between(rng, low, high):
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def _random_processes(rng):
    """One process of each kind, with random parameters."""

    between = functools.partial(_between, rng)

    def decays(timescales, weights):
        named = zip(timescales, np.divide(weights, sum(weights)), strict=True)
        name = ", ".join(f"{weight:.0%} at {t:.3g}" for t, weight in named)
        return p.decays(name, timescales, weights)

    def two(low, high, share):
        slow = between(10, 250)
        return decays([slow / between(low, high), slow], [1 - share, share])

    def oscillator(lead=1.0):
        return p.oscillator(between(5, 120), between(0.5, 10), lead)

    def replicas(process):
        return p.pooled(process, round(between(3, 24)))

    ladder = between(0.7, 3) * between(2.5, 4) ** np.arange(4)
    return [
        p.ar1(p.decay(between(0.4, 8))),
        p.ar1(p.decay(between(8, 100))),
        p.ar1(0.0 if rng.random() < 0.4 else -between(0.2, 0.9)),
        two(2.5, 6, between(0.25, 0.7)),
        two(6, 30, between(0.1, 0.7)),
        two(15, 200, between(0.015, 0.1)),
        decays(ladder, between(0.4, 1) ** np.arange(4)),
        p.telegraph(between(0.01, 0.1), between(0.01, 0.1), rng.choice([0, 1, 2])),
        p.squared(between(0.7, 0.98))
        if rng.random() < 0.5
        else p.exponential(between(0.6, 0.95), between(0.5, 1)),
        p.double_well(rng.integers(7, 13), between(1, 2.5), between(0.05, 0.4)),
        p.power_law(between(1, 12), between(1.4, 2.2)),
        p.ar2(between(5, 50), between(4, 40)),
        oscillator(),
        p.oscillator(between(8, 150), between(0.5, 0.8)),
        oscillator(0.0)
        if rng.random() < 0.5
        else p.moving_average(round(between(3, 30))),
        p.beside(oscillator(), 0, between(0.05, 0.6)),
        p.beside(oscillator(), between(2, 150), between(0.05, 0.6)),
        replicas(p.ar1(p.decay(between(1, 40)))),
        replicas(two(4, 50, between(0.05, 0.5))),
        replicas(oscillator() if rng.random() < 0.6 else p.power_law(between(1, 8))),
    ]


def _random_tails(rng):
    """More of the kinds whose tau_int is easily underestimated."""
    between = functools.partial(_between, rng)

    def weak(fast):
        slow = fast * between(12, 80)
        share = between(0.3, 1.5) * max(fast, 0.7) / slow
        name = f"{share:.1%} at {slow:.3g}, the rest at {fast:.3g}"
        return p.decays(name, [fast, slow], [1 - share, share])

    return [
        weak(between(0.4, 1.5)),
        weak(between(0.8, 4)),
        p.power_law(between(0.7, 10)),
    ]


def _random_hidden(rng):
    """A weak slow mode beside an oscillator."""
    between = functools.partial(_between, rng)
    oscillator, slow = p.oscillator(between(6, 30), between(0.5, 5)), between(50, 200)
    return [p.beside(oscillator, slow, between(0.2, 1) * oscillator.tau_int / slow)]


def _random_faint(rng):
    """Nearly white noise."""
    return [p.ar1(_between(rng, 0.01, 0.15))]


def _random_broad(rng):
    """Spectra whose slow end the chain hardly shows."""
    between = functools.partial(_between, rng)
    timescales, fall = (
        between(1, 3) * between(2.5, 3.2) ** np.arange(5),
        between(0.5, 0.75),
    )
    name = f"broad, {timescales[0]:.2g} to {timescales[-1]:.3g}"
    return [
        p.decays(name, timescales, fall ** np.arange(5)),
        p.rounded_power_law(between(1, 8)),
    ]


def tuning():
    """Eight of each kind, each at a length of its own, of at least 150 tau_int."""
    rng, cases = np.random.default_rng(2), []
    for kinds, longest in (
        (_random_processes, 200_000),
        (_random_tails, 60_000),
        (_random_hidden, 60_000),
        (_random_faint, 20_000),
        (_random_broad, 50_000),
    ):
        for length in np.geomspace(4000, longest, 8):
            for process in kinds(rng):
                least = max(length * rng.uniform(0.8, 1.25), 150 * process.tau_int)
                cases.append((process, int(least)))
    return cases


def unrelated():
    """Draw two more of each main kind, which had no part in the design of the fit."""
    rng = np.random.default_rng(4)
    return [
        (process, int(max(length, 150 * process.tau_int)))
        for length in (12_000, 120_000)
        for process in _random_processes(rng)
    ]


# These had no part in the tuning.
HELD_OUT = (
    *(p.ar1(alpha) for alpha in (0, -0.7, 0.35, 0.8, 0.98)),
    p.var1("VAR(1) 0.8 and 0.975", [0.8, 0.975], 0.5),
    p.decays("4% at 200, the rest at 2", [2, 200], [0.96, 0.04]),
    p.decays("broad, 2 to 162", [2, 6, 18, 54, 162], [0.35, 0.3, 0.2, 0.1, 0.05]),
    p.decays("overlapping, 5 and 18", [5, 18], [0.6, 0.4]),
    p.telegraph(0.04, 0.025),
    p.telegraph(0.015, 0.015, noise=1.5),
    p.squared(0.95),
    p.exponential(0.8, 0.8),
    p.double_well(9, 1.5, 0.3),
    p.ar2(30, 18),
    p.ar2(11, 14),
    p.moving_average(11),
    p.oscillator(40, 0.5),
    p.oscillator(25, 6),
    p.beside(p.oscillator(50, 2), 0, 0.3),
    p.beside(p.oscillator(14, 4), 30, 0.3),
    p.power_law(2),
    p.rounded_power_law(4),
    p.pooled(p.ar1(0.9), 8),
    p.pooled(p.decays("20% at 60, the rest at 3", [3, 60], [0.8, 0.2]), 16),
    p.pooled(p.oscillator(30, 1.5), 4),
)

# The worst kinds that a wider search found. Others of their kinds are in the tuning.
HARD = (
    p.decays("9% at 177, the rest at 12", [12, 177], [0.91, 0.09]),
    p.decays("14% at 77, the rest at 10", [10, 77], [0.86, 0.14]),
    p.decays("2% at 30, the rest at 1", [1, 30], [0.98, 0.02]),
    p.decays("1% at 500, the rest at 0.5", [0.5, 500], [0.99, 0.01]),
    p.modes("eigenvalues −0.5 and 0.5", [-0.5, 0.5], [0.7, 0.3]),
    p.moving_average(8),
    p.ar2(40, 50),
)

# The cases (process, samples in all), the seed, and the usual number of runs.
SETS = {
    "held-out": ([(x, n) for x in HELD_OUT for n in (12_000, 120_000)], 1, 200),
    "tuning": (tuning(), 2, 60),
    "hard": ([(x, 15_000) for x in HARD], 3, 200),
    "random": (unrelated(), 4, 200),
}
