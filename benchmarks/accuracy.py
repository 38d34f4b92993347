"""The error of tau_int against other libraries, its coverage, and the statuses.

Run as `python -m benchmarks.accuracy`; `--help` lists the options.
"""

import argparse
import logging
import warnings
from typing import NamedTuple

import numpy as np

import xautocorr
from benchmarks import peers
from benchmarks.process_sets import SETS
from benchmarks.processes import Process
from benchmarks.simulation import draw, rms_error, simulate
from benchmarks.timing import row, within
from xautocorr import Status


class Case(NamedTuple):
    process: Process
    length: int
    error: float
    bias: float
    ratios: dict[str, float]
    """The error over each peer's."""
    covered: float
    """By the interval."""
    width: float
    """That of the interval in the logarithm, over what the RMS error calls for."""
    error_covered: float
    mean_covered: float
    flagged: float

    @property
    def best_peer(self):
        return max(self.ratios, key=lambda name: np.nan_to_num(self.ratios[name]))

    @property
    def ratio(self):
        return self.ratios[self.best_peer]


def measure(process, length, n_seeds, seed, others=peers.PEERS, cache=None):
    state, _, estimates = simulate(process, length, n_seeds, seed, others, cache)
    result, truth = state.summary(), process.tau_int
    error, tau_int = rms_error(result.tau_int, process), result.tau_int.values
    lower, upper = result.tau_int_lower.values, result.tau_int_upper.values
    needed = 2 * 1.96 * np.sqrt(np.mean(np.log(tau_int / truth) ** 2))
    return Case(
        process,
        length,
        error,
        np.mean(tau_int) / truth - 1,
        {name: error / rms_error(x, process) for name, x in estimates.items()},
        np.mean((lower <= truth) & (truth <= upper)),
        np.mean(np.log(upper / lower)) / needed,
        np.mean(abs(tau_int - truth) < 2 * result.tau_int_error).item(),
        np.mean(abs(result.average - process.mean) < 2 * result.std_error).item(),
        np.mean(result.status != 0).item(),
    )


def share_too_short(process, n_seeds, seed):
    """Of chains of 2 and of 5 tau_int. A chain that never moved is flagged as that."""
    lengths = [max(int(multiple * process.tau_int), 2) for multiple in (2, 5)]
    runs = [draw(process, process.n_replicas * n, n_seeds, seed) for n in lengths]
    status = [xautocorr.summary(chains, "step").status for chains in runs]
    return np.mean(np.array(status) & (Status.TOO_SHORT | Status.CONSTANT) != 0)


def geometric_mean(values):
    return np.exp(np.nanmean(np.log(values)))


def print_targets(cases, too_short):
    def all_(field):
        return [getattr(case, field) for case in cases]

    healthy = [c.flagged for c in cases if c.length > 1000 * c.process.tau_int]
    print("\n| Figure | Measured | Target |\n|---|--:|---|")
    over, ratio = "Error over the best peer's", {"form": ".2f"}
    within(f"{over}, geometric mean", geometric_mean(all_("ratio")), high=0.95, **ratio)
    within(f"{over}, worst case", max(all_("ratio")), high=1.6, **ratio)
    for name in cases[0].ratios:
        mean = geometric_mean([case.ratios[name] for case in cases])
        row(f"Error over {name}'s, geometric mean", f"{mean:.2f}")
    within("The interval covers `tau_int`", np.mean(all_("covered")), 0.93, 0.98)
    within("The same, worst case", min(all_("covered")), 0.8)
    within("Its width over the need", geometric_mean(all_("width")), high=1.3, **ratio)
    within(
        "Twice `tau_int_error` covers it", np.mean(all_("error_covered")), 0.92, 0.98
    )
    within(
        "Twice `std_error` covers the mean", np.mean(all_("mean_covered")), 0.93, 0.97
    )
    within("Chains of 2 and 5 `tau_int` that are flagged", too_short, 0.9)
    within("Healthy chains over 1000 `tau_int`, flagged", np.mean(healthy), high=0.04)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", choices=SETS, default="held-out")
    parser.add_argument("--seeds", type=int, help="runs of each case")
    parser.add_argument("--stacie", action="store_true", help="add this slow peer")
    parser.add_argument("--cache", help="a folder that keeps the simulated runs")
    options = parser.parse_args()
    chosen, seed, n_seeds = SETS[options.set]
    n_seeds = options.seeds or n_seeds
    others = peers.PEERS | ({"STACIE": peers.stacie} if options.stacie else {})
    print(
        "| Process | Steps | `tau_int` | RMS error | Bias | Best peer | Over it "
        "| Covered |\n|---|--:|--:|--:|--:|---|--:|--:|"
    )
    cases = []
    for process, length in chosen:
        case = measure(process, length, n_seeds, seed, others, options.cache)
        cases.append(case)
        print(
            f"| {process.name} | {length:,} | {process.tau_int:.3g} | {case.error:.1%} "
            f"| {case.bias:+z.0%} | {case.best_peer} | {case.ratio:.2f} "
            f"| {case.covered:.0%} |",
            flush=True,
        )
    processes = dict.fromkeys(process for process, _ in chosen)
    print_targets(
        cases, np.mean([share_too_short(x, n_seeds, seed) for x in processes])
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    main()
