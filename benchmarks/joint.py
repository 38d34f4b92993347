"""The joint analysis against the plain one and other libraries, and its speed.

Run as `python -m benchmarks.joint`; `--help` lists the options.
"""

import argparse
import logging
import tempfile
import time
import warnings
from typing import NamedTuple

import dask
import numpy as np
import xarray as xr
from scipy import special

import xautocorr
from benchmarks import peers, processes
from benchmarks.timing import at_most, row

MAX_COUPLED, MAX_UNCOUPLED, MAX_SILENT, MAX_TIME = 0.6, 1.15, 0.09, 2.5


class Mixture(NamedTuple):
    """Observables that are sums of independent modes.

    The first has a weak slow mode, the second shows it, and the others do not couple.
    """

    name: str
    timescales: list[float]
    amplitudes: np.ndarray
    """(observable, mode)"""

    def modes(self):
        return [processes.ar1(processes.decay(t) if t else 0) for t in self.timescales]

    def variance(self):
        return (self.amplitudes**2).sum(1)

    def tau_int(self):
        each = [mode.tau_int for mode in self.modes()]
        return self.amplitudes**2 @ each / self.variance()

    def draw(self, rng, length):
        samples = self.amplitudes @ [mode.draw(rng, length) for mode in self.modes()]
        return xr.DataArray(samples, dims=("observable", "step"))


def weak(share, slow, fast, n, shown=0.9, mixed=False):
    """With `mixed`, the observables but the first share their fast modes."""
    timescales = [slow, fast, 2, *([fast, 0, 1, 3, 6] * n)[: n - 2]]
    weights = np.eye(n, n + 1, 1)
    weights[0, :2], weights[1, [0, 2]] = (share, 1 - share), (shown, 1 - shown)
    amplitudes = np.sqrt(weights)
    if mixed:
        noise = np.random.default_rng(n).normal(size=(n - 1, n)) / np.sqrt(n)
        amplitudes[1:, 1:] += noise * np.sqrt(weights[1:, 1:].sum(1, keepdims=True))
    name = f"{share:.0%} at {slow}, the rest at {fast:g}; {shown:.0%} shown"
    return Mixture(name + "; shared noise" * mixed, timescales, amplitudes)


def difference(share, slow, fast):
    """No observable shows the mode, but the difference of the first two does."""
    amplitudes = [[(share / (1 - share)) ** 0.5, 1, 0, 0], [0, 1, 0.1, 0], [0, 0, 0, 1]]
    name = f"{share:.0%} at {slow}, seen only in a difference"
    return Mixture(name, [slow, fast, 0, 1], np.array(amplitudes))


def two_modes(slower, slow):
    """The first has both; two others show one each."""
    amplitudes = np.zeros((4, 6))
    amplitudes[:, :2] = [[0.14, 0.25], [1, 0], [0, 1], [0, 0]]
    amplitudes[:, 2:] = np.diag([1, 0.3, 0.4, 1])
    name = f"2% at {slower} and 6% at {slow}"
    return Mixture(name, [slower, slow, 1, 2, 1, 2], amplitudes)


def impure(slow, medium, shown):
    """The observable that shows the mode has another, which the third has too."""
    amplitudes = [[0.2, 0, 0, 1], [shown**0.5, (1 - shown) ** 0.5, 0, 0], [0, 1, 1, 0]]
    name = f"4% at {slow}; {shown:.0%} shown, beside a mode at {medium}"
    return Mixture(name, [slow, medium, 0, 3], np.array(amplitudes))


# The method's constants were chosen on the tuning set and on variations of it.
SETS = {
    "tuning": (
        weak(0.01, 500, 0.5, 2),
        weak(0.03, 300, 1, 4),
        weak(0.09, 177, 12, 4),
        weak(0.02, 30, 1, 4),
        weak(0.04, 100, 2, 30),
        weak(0.02, 300, 3, 10, mixed=True),
        weak(0.05, 150, 3, 4, shown=0.3),
        weak(0.01, 500, 5, 4),
        difference(0.03, 200, 2),
        two_modes(600, 50),
        impure(150, 6, 0.15),
        impure(200, 40, 0.5),
    ),
    "held-out": (
        weak(0.01, 400, 1, 2),
        weak(0.015, 60, 0.7, 3),
        weak(0.02, 250, 4, 5),
        weak(0.03, 120, 2.5, 30),
        weak(0.06, 80, 5, 3, shown=0.5),
        weak(0.05, 350, 8, 12, mixed=True),
        weak(0.1, 140, 9, 6),
        difference(0.04, 130, 3),
        two_modes(450, 35),
        impure(110, 8, 0.4),
    ),
}


class Case(NamedTuple):
    plain: float
    joint: float
    """The RMS errors of the first observable's tau_int."""
    best_peer: str
    peer: float
    covered: float
    plain_silent: float
    silent: float
    flagged: float
    uncoupled: float
    """The joint RMS error over the plain one, of all that do not couple."""


def measure(mixture, length, n_seeds, others=peers.PEERS):
    rng = np.random.default_rng([length, *mixture.name.encode()])
    plain, joint, theirs = [], [], []
    for start in range(0, n_seeds, 10):
        some = [mixture.draw(rng, length) for _ in range(min(10, n_seeds - start))]
        runs = xr.concat(some, "seed")
        plain.append(xautocorr.summary(runs, "step"))
        joint.append(xautocorr.summary(runs, "step", joint="observable"))
        theirs += [[peer(x) for peer in others.values()] for x in runs.values[:, 0]]
    plain, joint = xr.concat(plain, "seed"), xr.concat(joint, "seed")
    exact = mixture.tau_int()

    def squared(result):
        return ((result.tau_int.values / exact - 1) ** 2).mean(0)

    def silent(result):
        """The averages are Gaussian, so each error bar's chance to miss is known."""
        true_error = np.sqrt(mixture.variance()[0] * exact[0] / length)
        misses = 2 * special.ndtr(-2 * result.std_error.values[:, 0] / true_error)
        return np.mean(misses * (result.status.values[:, 0] == 0))

    errors = np.sqrt(np.nanmean((np.array(theirs) / exact[0] - 1) ** 2, axis=0))
    ranked = sorted(zip(np.nan_to_num(errors, nan=np.inf), others, strict=True))
    slow = np.array(mixture.timescales) >= 30
    apart = ~mixture.amplitudes[:, slow].any(1)
    ratios = (squared(joint) / squared(plain))[apart]
    first = joint.isel(observable=0)
    return Case(
        np.sqrt(squared(plain)[0]),
        np.sqrt(squared(joint)[0]),
        *(ranked[0][::-1] if ranked else ("", np.nan)),
        np.mean(
            (first.tau_int_lower < exact[0]) & (exact[0] < first.tau_int_upper)
        ).item(),
        silent(plain),
        silent(joint),
        np.mean(first.status != 0).item(),
        np.sqrt(ratios.max()) if apart.any() else np.nan,
    )


def accuracy(mixtures, n_seeds, others):
    print(
        "| Mixture | Observables | Steps | Plain error | Joint error | Best peer "
        "| `tau_int` covered | Silent, plain | Silent, joint | Flagged | Uncoupled |\n"
        "|---|--:|--:|--:|--:|---|--:|--:|--:|--:|--:|"
    )
    cases = []
    for mixture in mixtures:
        for length in (15_000, 60_000):
            cases.append(c := measure(mixture, length, n_seeds, others))
            print(
                f"| {mixture.name} | {len(mixture.amplitudes)} | {length:,} "
                f"| {c.plain:.0%} | {c.joint:.0%} | {c.peer:.0%} {c.best_peer} "
                f"| {c.covered:.0%} | {c.plain_silent:.1%} | {c.silent:.1%} "
                f"| {c.flagged:.0%} | {c.uncoupled:.2f} |",
                flush=True,
            )
    print("\n| Measure | Result | Target |\n|---|--:|--:|")
    over_plain, over_peer = np.exp(
        np.mean(np.log([(c.joint / c.plain, c.joint / c.peer) for c in cases]), axis=0)
    )
    at_most("Error over the plain one, geometric mean", over_plain, MAX_COUPLED)
    row("Error over the best peer's, geometric mean", f"{over_peer:.2f}×")
    worst = 100 * max(c.silent for c in cases)
    at_most("Silent misses, worst case", worst, 100 * MAX_SILENT, "%")
    worst = np.nanmax([c.uncoupled for c in cases])
    at_most("Uncoupled, error over the plain one, worst of all", worst, MAX_UNCOUPLED)


def speed():
    """Processor time on one thread, for 10 variables of 2**22 steps each."""
    run = weak(0.03, 300, 1, 10).draw(np.random.default_rng(0), 2**22)
    run = run.assign_coords(observable=list("abcdefghij")).to_dataset("observable")

    def seconds(call):
        start = time.process_time()
        call().compute()
        return time.process_time() - start

    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="sync"):
        run.chunk(step=2**19).to_zarr(folder, mode="w", consolidated=False)
        run = xr.open_zarr(folder, consolidated=False)
        ratios = [
            seconds(lambda: run.autocorr.summary("step", joint=True))
            / seconds(lambda: run.sum("step", skipna=False))
            for _ in range(6)
        ]
    at_most("Time over `sum`: 10 observables in zarr", np.median(ratios[1:]), MAX_TIME)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", choices=SETS, default="held-out")
    parser.add_argument("--seeds", type=int, default=60)
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    accuracy(SETS[options.set], options.seeds, {} if options.no_peers else peers.PEERS)
    speed()


if __name__ == "__main__":
    main()
