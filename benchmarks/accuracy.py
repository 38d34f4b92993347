"""The error of tau_int against other libraries, its coverage, and the statuses.

Run as `python -m benchmarks.accuracy`; `--help` lists the options.
"""

import argparse
import logging
import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

import xautocorr
from benchmarks import peers, processes
from benchmarks.processes import Process
from benchmarks.timing import row
from xautocorr import Status

# Processes, lengths and a seed.
SETS = {
    "held-out": (processes.HELD_OUT, (12_000, 300_000), 1),
    "tuning": (processes.TUNING, (10_000, 2**18), 2),
    "hard": (processes.HARD, (15_000,), 3),
}


class Case(NamedTuple):
    process: Process
    length: int
    error: float
    best_peer: str
    ratio: float
    covered: float
    mean_covered: float
    flagged: float
    over_stacie: float


def draw(process, length, n_seeds, seed):
    rng = np.random.default_rng([seed, length, *process.name.encode()])
    chains = [process.draw(rng, length) for _ in range(n_seeds)]
    return xr.DataArray(chains, dims=("seed", "step"))


def rms_error(estimates, process):
    """Relative. Runs where a peer gives no answer are left out, in its favour."""
    return np.sqrt(np.nanmean((np.asarray(estimates) / process.tau_int - 1) ** 2))


def measure(process, length, n_seeds, seed, others=peers.PEERS, n_stacie=0):
    chains = draw(process, length, n_seeds, seed)
    result = xautocorr.summary(chains, "step")
    errors = {
        name: rms_error([peer(chain) for chain in chains.values], process)
        for name, peer in others.items()
    }
    best = min(errors, key=lambda name: np.nan_to_num(errors[name], nan=np.inf))
    error, over_stacie = rms_error(result.tau_int, process), np.nan
    if n_stacie:
        theirs = [peers.stacie(chain) for chain in chains.values[:n_stacie]]
        ours = result.tau_int[:n_stacie]
        over_stacie = rms_error(ours, process) / rms_error(theirs, process)
    # An oscillation is no sum of decays, so POOR_FIT is the right verdict on it.
    expected = Status.POOR_FIT.value if process.oscillating else 0
    return Case(
        process,
        length,
        error,
        best,
        error / errors[best],
        np.mean(
            abs(result.tau_int - process.tau_int) < 2 * result.tau_int_error
        ).item(),
        np.mean(abs(result.average - process.mean) < 2 * result.std_error).item(),
        np.mean(result.status & ~expected != 0).item(),
        over_stacie,
    )


def share_too_short(process, n_seeds, seed):
    """Of chains of 2 and of 5 tau_int. A chain that never moved is flagged as that."""
    lengths = [max(int(multiple * process.tau_int), 2) for multiple in (2, 5)]
    status = [
        xautocorr.summary(draw(process, length, n_seeds, seed), "step").status
        for length in lengths
    ]
    return np.mean(np.array(status) & (Status.TOO_SHORT | Status.CONSTANT) != 0)


def geometric_mean(values):
    return np.exp(np.mean(np.log(values)))


def print_targets(cases, too_short):
    def between(work, value, low, high, form=".1%"):
        target = f"{low:{form}} to {high:{form}}"
        if low == 0 or high == np.inf:
            target = f"≤ {high:{form}}" if low == 0 else f"≥ {low:{form}}"
        row(work, f"{value:{form}}", target.replace(".0%", "%"), low <= value <= high)

    ratios = np.array([case.ratio for case in cases])
    oscillating = np.array([case.process.oscillating for case in cases])
    covered = [case.covered for case in cases]
    healthy = [c.flagged for c in cases if c.length > 1000 * c.process.tau_int]
    print("\n| Figure | Measured | Target |\n|---|--:|---|")
    over = "Error over the best peer's"
    between(f"{over}, geometric mean", geometric_mean(ratios), 0, 0.8, ".2f")
    between(f"{over}, worst case", ratios[~oscillating].max(), 0, 1.3, ".2f")
    between(f"{over}, worst oscillation", ratios[oscillating].max(), 0, 1.6, ".2f")
    between("Twice `tau_int_error` covers the truth", np.mean(covered), 0.92, 0.98)
    between("The same, worst case", min(covered), 0.8, np.inf)
    mean_covered = np.mean([case.mean_covered for case in cases])
    between("Twice `std_error` covers the true mean", mean_covered, 0.93, 0.97)
    between("Chains of 2 and 5 `tau_int` that are flagged", too_short, 0.9, np.inf)
    between("Healthy chains over 1000 `tau_int`, flagged", np.mean(healthy), 0, 0.04)
    over_stacie = geometric_mean([case.over_stacie for case in cases])
    if np.isfinite(over_stacie):
        row("Error over STACIE's, geometric mean", f"{over_stacie:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", choices=SETS, default="held-out")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--stacie", type=int, default=10, help="seeds; 0 skips it")
    options = parser.parse_args()
    chosen, lengths, seed = SETS[options.set]
    print(
        "| Process | Steps | `tau_int` | RMS error | Best peer | Over it "
        "| Over STACIE | Covered |\n|---|--:|--:|--:|---|--:|--:|--:|"
    )
    cases = []
    for process in chosen:
        for length in lengths:
            case = measure(
                process, length, options.seeds, seed, n_stacie=options.stacie
            )
            cases.append(case)
            print(
                f"| {process.name} | {length:,} | {process.tau_int:.3g} "
                f"| {case.error:.1%} | {case.best_peer} | {case.ratio:.2f} "
                f"| {case.over_stacie:.2f} | {case.covered:.0%} |".replace("nan", "-"),
                flush=True,
            )
    too_short = [share_too_short(process, options.seeds, seed) for process in chosen]
    print_targets(cases, np.mean(too_short))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    main()
