"""How often `modes` counts right, covers the truth, and finds the frequency.

Run as `python -m benchmarks.modes`; `--help` lists the options.
"""

import argparse
import logging
import warnings
from typing import NamedTuple

import numpy as np

from benchmarks import processes as p
from benchmarks import simulation
from benchmarks.timing import within
from xautocorr import Status

QUANTITIES = ("timescale", "weight", "frequency")


class Known(NamedTuple):
    process: p.Process
    length: int
    modes: list[tuple[float, float, float]]
    """The `QUANTITIES` of each, slowest first."""


class Found(NamedTuple):
    counted: float
    """The share of runs with the right number of modes. Coverage is among those."""
    covered: dict[str, float]
    in_tune: float
    """The share of all runs that have the frequency to within 10%."""
    poor_fit: float
    """Of `spectrum`."""
    effective: float


def single(process, timescale, length, weight=1.0, frequency=0.0):
    return Known(process, length, [(timescale, weight, frequency)])


def two(slow, factor, share):
    """On a chain of 2000 times the slower."""
    fast = slow / factor
    name = f"{share:.0%} at {slow:g}, the rest at {fast:.3g}"
    process = p.decays(name, [slow, fast], [share, 1 - share])
    return Known(process, 2000 * slow, [(slow, share, 0), (fast, 1 - share, 0)])


def oscillator(period, quality, beside=0.0, share=0.0, lead=1.0):
    process, (timescale, frequency) = (
        p.oscillator(period, quality, lead),
        p.ringing(period, quality),
    )
    modes = [(timescale, 1 - share, frequency), *[(beside, share, 0)] * bool(beside)]
    process = p.beside(process, beside, share) if share else process
    return Known(process, 40_000, sorted(modes, reverse=True))


KNOWN = {
    "One mode": [
        *(single(p.ar1(p.decay(t)), t, 20_000) for t in (1, 9.5, 60)),
        single(p.ar1(-p.decay(3)), 3, 20_000, frequency=0.5),
        single(p.ar1(p.decay(20)), 20, 200_000),
        single(p.telegraph(0.02, 0.03), -1 / np.log(0.95), 20_000),
        single(p.beside(p.ar1(p.decay(15)), 0, 0.5), 15, 20_000, 0.5),
        single(p.pooled(p.ar1(p.decay(6)), 8), 6, 20_000),
    ],
    "Two modes": [
        two(66, 7, 0.75),
        two(14, 7, 0.5),
        two(35, 7, 0.25),
        two(40, 20, 0.1),
        two(60, 12, 0.9),
    ],
    "Oscillations": [
        oscillator(60, 0.5),
        oscillator(35, 0.8),
        oscillator(9, 2),
        oscillator(32, 10),
        oscillator(21, 3, lead=0),
        single(p.ar2(13, 9), 9, 40_000, frequency=1 / 13),
        oscillator(45, 0.5, share=0.3),
        oscillator(27, 5, share=0.5),
        oscillator(12, 4, beside=50, share=0.3),
        oscillator(70, 3, beside=3, share=0.4),
    ],
}
CONTINUOUS = [(p.power_law(3), 100_000), (p.power_law(8, 2), 100_000)]


def measure(known, n_seeds, seed, cache=None):
    state = simulation.simulate(
        known.process, known.length, n_seeds, seed, {}, cache
    ).state
    result = state.modes()
    right = result.isel(seed=(result.n_modes == len(known.modes)).values)
    truth, covered, in_tune = (
        dict(zip(QUANTITIES, np.transpose(known.modes), strict=True)),
        {},
        np.nan,
    )
    for name, values in truth.items():
        lower, upper = (
            right[name + end].values[:, : len(values)] for end in ("_lower", "_upper")
        )
        # A weight of 1 and a frequency of 0 or ½ are no estimates.
        estimated = ~np.isin(
            values, {"weight": [1], "frequency": [0, 0.5]}.get(name, [])
        )
        if estimated.any():
            covered[name] = np.mean(
                ((lower <= values) & (values <= upper))[:, estimated]
            )
    if "frequency" in covered:
        off = abs(result.frequency / truth["frequency"].max() - 1).min("mode")
        in_tune = np.mean(off < 0.1).item()
    poor_fit = np.mean(state.summary().status & Status.POOR_FIT > 0).item()
    counted = right.sizes["seed"] / n_seeds
    return Found(counted, covered, in_tune, poor_fit, result.effective.mean().item())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--seed", type=int, default=5)
    parser.add_argument("--cache", help="a folder that keeps the simulated runs")
    options = parser.parse_args()
    runs = options.seeds, options.seed
    print(
        "| Process | Steps | Right count | `timescale` covered | `weight` "
        "| `frequency` | Within 10% | `POOR_FIT` | `effective` |"
    )
    print("|---" + "|--:" * 8 + "|")
    found = {kind: [] for kind in KNOWN}
    for kind, cases in KNOWN.items():
        for known in cases:
            found[kind].append(one := measure(known, *runs, options.cache))
            covered = [one.covered.get(name, np.nan) for name in QUANTITIES]
            cells = [
                f"{x:.0%}".replace("nan%", "-") for x in (one[0], *covered, *one[2:])
            ]
            print(
                f"| {known.process.name} | {known.length:,} |",
                " | ".join(cells),
                "|",
                flush=True,
            )

    def worst(kind, field):
        return np.nanmin([getattr(one, field) for one in found[kind]])

    covered = [
        x for some in found.values() for one in some for x in one.covered.values()
    ]
    print("\n| Figure | Measured | Target |\n|---|--:|---|")
    within("One mode counts as one, worst case", worst("One mode", "counted"), 0.95)
    within("Two modes count as two, worst case", worst("Two modes", "counted"), 0.9)
    within("The intervals cover", np.mean(covered), 0.9, 0.99)
    within("The same, lowest", min(covered), 0.9)
    within("The same, highest", max(covered), high=0.99)
    within(
        "The frequency is within 10%, worst case", worst("Oscillations", "in_tune"), 0.9
    )
    poor_fit = max(one.poor_fit for one in found["Oscillations"])
    within("Oscillations get `POOR_FIT`, worst case", poor_fit, high=0.05)
    states = [
        simulation.simulate(*case, *runs, {}, options.cache).state
        for case in CONTINUOUS
    ]
    effective = min(state.modes().effective.mean().item() for state in states)
    within("Modes of power laws are `effective`, worst case", effective, 0.9)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    main()
