"""What each part of the default fit buys: the error of tau_int without it.

Run as `python -m benchmarks.ablation`. The other constants stay as they are.
"""

import argparse
import re
import warnings

import numpy as np

from benchmarks import processes, simulation
from benchmarks.accuracy import geometric_mean
from benchmarks.process_sets import SETS
from xautocorr.spectra.constants import TUNED
from xautocorr.spectra.curves import mode_curves
from xautocorr.spectra.fit import likelihood

# A price that no deviance makes up for.
NEVER = 1e9
# For each part, the constants that take it out.
PARTS = {
    "The family `alternating`": {"alternating": NEVER},
    "The family `plateau`": {"plateau": NEVER},
    "The family `mode`": {"mode": NEVER},
    "The family `averaged`": {"averaged": NEVER},
    "The family `power_law`": {"power_law": NEVER},
    "The family `window`": {"window": NEVER},
    "The family `close_pair`": {"close_pair": NEVER},
    "The family `pair`": {"pair": NEVER},
    "All oscillators": {"oscillation_trigger": NEVER},
    "The oscillator `spring`": {"spring": NEVER},
    "The oscillator `stepped`": {"stepped": NEVER},
    "The oscillator `overdamped`": {"overdamped": NEVER},
    "The oscillator `cosine`": {"cosine": NEVER},
    "The oscillator `wave`": {"wave": NEVER},
    "Noise beside an oscillator": {"beside_noise": NEVER},
    "A decay beside an oscillator": {"beside_decay": NEVER},
    "Skipping the lowest levels": {"per_level": NEVER},
    "The term `per_octave`": {"per_octave": 0.0},
    "The term `per_weight_error`": {"per_weight_error": 0.0},
    "The term `per_rare_octave`": {"per_rare_octave": 0.0},
    "The `temperature` above 1": {"temperature": 1.0},
    "The average, in place of the best model": {"temperature": 0.01},
    "The interval's factor `hidden_mode_allowance`": {"hidden_mode_allowance": 0.0},
    "The interval's own temperature": {"soft_temperature": TUNED.temperature},
    "The interval's distances": {"distance_below": 0.0, "distance_above": 0.0},
    "The term `law_per_octave`": {"law_per_octave": TUNED.per_octave},
}
# For each kind of observation, the curve without it.
OBSERVATIONS = {
    "The cousins": lambda c: c._replace(cousins=0 * c.cousins),
    "The kurtosis": lambda c: c._replace(kurtosis=3 + 0 * c.kurtosis),
    "The scatter of the replicas": lambda c: c._replace(scatter_dof=0 * c.scatter_dof),
}
# What the sets lack: the averages that most quantum Monte Carlo codes write, an
# oscillator of little inertia, and a spring below critical damping.
FURTHER = [
    (process, length)
    for process in (
        processes.binned(0.7, 16),
        processes.binned(3, 16),
        processes.oscillator(30, 1.5, lead=0.5),
        processes.overdamped(20, 4),
    )
    for length in (4000, 40_000)
]


def measure(runs, constants=TUNED, change=lambda curve: curve):
    """Of each case: the RMS error, the share of intervals that cover, their width."""
    found = []
    for process, curve in runs:
        mesh = mode_curves.timescales(int(curve.length.max()))
        fit, truth = likelihood.fit(change(curve), mesh, constants), process.tau_int
        covered = (fit.tau_int_lower <= truth) & (truth <= fit.tau_int_upper)
        width = np.log(fit.tau_int_upper / fit.tau_int_lower).mean()
        error = simulation.rms_error(fit.tau_int, process)
        found.append((error, covered.mean(), width))
    return np.transpose(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="a pattern for the parts to try")
    parser.add_argument("--cache", help="a folder that keeps the simulated runs")
    options = parser.parse_args()
    # The random set is left out, so that it has no part in the choice of the models.
    sets = [SETS[name] for name in ("held-out", "tuning", "hard")]
    runs = [
        (x, simulation.simulate(x, length, n_seeds, seed, {}, options.cache).curve)
        for cases, seed, n_seeds in [*sets, (FURTHER, 4, 200)]
        for x, length in cases
    ]
    error, covered, width = measure(runs)
    print(f"{len(runs)} cases, of whose intervals {covered.mean():.1%} cover.\n")
    print("| Without | Error | Worst case | Which | Coverage | Worst case | Width |")
    print("|---|--:|--:|---|--:|--:|--:|")
    changes = {name: {"constants": TUNED._replace(**x)} for name, x in PARTS.items()}
    changes |= {name: {"change": change} for name, change in OBSERVATIONS.items()}
    for name, change in changes.items():
        if not re.search(options.only, name):
            continue
        own_error, own_covered, own_width = measure(runs, **change)
        ratio, points = own_error / error, 100 * (own_covered - covered)
        print(
            f"| {name} | {geometric_mean(ratio) - 1:+z.1%} | {ratio.max() - 1:+z.0%} "
            f"| {runs[ratio.argmax()][0].name if ratio.max() > 1.005 else ''} "
            f"| {points.mean():+z.1f} | {points.min():+z.0f} "
            f"| {geometric_mean(own_width / width) - 1:+z.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
