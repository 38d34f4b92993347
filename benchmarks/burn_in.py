"""The error of the average after an automatic cut, against pymbar's and red's.

Run as `python -m benchmarks.burn_in`.
"""

import logging
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xautocorr
from xautocorr.models import ar1, var1

SEEDS = 50
RED_DATA = Path(__file__).parents[2] / "shared/data/red-equilibration"


def exponential(height, timescale):
    return lambda t: height * np.exp(-t / timescale)


def mode(alpha):
    return lambda n, seed: ar1(alpha, n, n_replicas=SEEDS, seed=seed).values


def two_modes(n, seed):
    chains = var1(n, n_replicas=SEEDS, seed=seed)
    return chains.values / np.sqrt(chains.variance)


# The noise has mean 0 and variance 1. Chains are short because the peers are slow.
CASES = {
    "none, AR(0.9)": (mode(0.9), 5000, np.zeros_like),
    "20 exp(−t/50), AR(0.9)": (mode(0.9), 5000, exponential(20, 50)),
    "20 exp(−t/300), AR(0.9)": (mode(0.9), 5000, exponential(20, 300)),
    "3 exp(−t/200), AR(0.9)": (mode(0.9), 5000, exponential(3, 200)),
    "1 exp(−t/400), AR(0.9)": (mode(0.9), 5000, exponential(1, 400)),
    "2 exp(−t/300), white": (mode(0.0), 3000, exponential(2, 300)),
    "10 exp(−t/100), VAR(1)": (two_modes, 8000, exponential(10, 100)),
    "10 exp(−t/20) + exp(−t/400), AR(0.5)": (
        mode(0.5),
        5000,
        lambda t: exponential(10, 20)(t) + exponential(1, 400)(t),
    ),
    "2 until t = 700, AR(0.8)": (mode(0.8), 5000, lambda t: 2.0 * (t < 700)),
    "5 exp(−t/150) cos(t/40), AR(0.8)": (
        mode(0.8),
        5000,
        lambda t: exponential(5, 150)(t) * np.cos(t / 40),
    ),
}


def ours(chain):
    return int(xr.DataArray(chain).autocorr.burn_in())


def pymbar(chain):
    from pymbar.timeseries import detect_equilibration

    return detect_equilibration(chain)[0]


def red(chain):
    from red import detect_equilibration_window

    return detect_equilibration_window(chain)[0]


METHODS = {"xautocorr": ours, "pymbar": pymbar, "red": red}


def draw(index):
    noise, length, transient = list(CASES.values())[index]
    return noise(length, 100 + index) + transient(np.arange(length, dtype=float))


def rms_error(chains, cuts):
    kept = [chain[cut:].mean() for chain, cut in zip(chains, cuts, strict=True)]
    return np.sqrt(np.mean(np.square(kept)))


def compare_errors():
    print(
        f"RMS error of the average over a peer's, {SEEDS} seeds (target: at most 1)\n"
    )
    print("| Transient and noise | Steps | Median cut | Over pymbar | Over red |")
    print("|---|--:|--:|--:|--:|")
    ratios = []
    for index, name in enumerate(CASES):
        chains = draw(index)
        cuts = {key: [cut(chain) for chain in chains] for key, cut in METHODS.items()}
        error, *peers = (rms_error(chains, found) for found in cuts.values())
        ratios.append(error / np.array(peers))
        row = f"| {name} | {chains.shape[1]} | {np.median(cuts['xautocorr']):.0f} "
        print(row + "| {:.2f} | {:.2f} |".format(*ratios[-1]), flush=True)
    print(
        "| Geometric mean | | | {:.2f} | {:.2f} |\n".format(
            *np.exp(np.log(ratios).mean(0))
        )
    )


def compare_real_runs():
    if not RED_DATA.is_dir():
        print("red's example runs are absent\n")
        return
    chain = np.load(RED_DATA / "example_timeseries.npy").mean(axis=0)
    for name, method in METHODS.items():
        cut = method(chain)
        result = xautocorr.summary(xr.DataArray(chain), discard=cut)
        print(
            f"red's example, {name}: cut {cut}, average {result.average:.3f} "
            f"± {result.std_error:.3f}, tau_int {result.tau_int:.1f}"
        )


def compare_speed():
    chain = ar1(0.9, 10**5, seed=0).values + exponential(20, 500)(np.arange(10**5))
    seconds = []
    for method in (ours, pymbar):
        start = time.perf_counter()
        method(chain)
        seconds.append(time.perf_counter() - start)
    gain = seconds[1] / seconds[0]
    print(f"\n10^5 samples: {gain:.0f} times faster than pymbar (target: 100)")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    compare_errors()
    compare_real_runs()
    compare_speed()
