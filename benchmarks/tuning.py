"""Refit the constants of the default fit on the tuning processes.

Run as `python -m benchmarks.tuning`. It starts from today's constants, and prints those
that it ends with, for xautocorr/core/fit/constants.py.
"""

import argparse
import logging
import warnings
from typing import NamedTuple

import numpy as np

from benchmarks import accuracy, peers
from xautocorr.core.curves import mode_curves
from xautocorr.core.curves.curve import Curve
from xautocorr.core.curves.pooling import scaled, tally
from xautocorr.core.fit import likelihood
from xautocorr.core.fit.constants import TUNED
from xautocorr.core.states.samples import states_of

NAMES = TUNED._fields
ESTIMATE = NAMES[: NAMES.index("tilt")]
ERROR_BAR = NAMES[NAMES.index("tilt") : NAMES.index("stray")]
# A smaller gain of the loss is noise of the seeds.
MIN_GAIN = 1e-3


class Case(NamedTuple):
    curve: Curve
    tau_int: float
    peer_error: float


def curve_of(chains):
    """The binning curves of chains (series, replica, step)."""
    with np.errstate(all="ignore"):
        sums = tally(states_of(chains, 0))
    return scaled(sums.curve, sums.variance, sums.variance > 0)


def simulate(process, length, n_seeds, seed, others=peers.PEERS):
    chains = accuracy.draw(process, length, n_seeds, seed).values
    errors = [
        accuracy.rms_error([peer(chain) for chain in chains], process)
        for peer in others.values()
    ]
    return Case(curve_of(chains[:, None]), process.tau_int, np.nanmin([*errors, 1]))


def fit(case, constants):
    mesh = mode_curves.timescales(int(case.curve.length.max()))
    return likelihood.fit(case.curve, mesh, constants)


def estimate_loss(cases, constants):
    """The mean logarithm of the error over the best peer's; losing counts extra."""
    errors = [fit(case, constants).tau_int / case.tau_int - 1 for case in cases]
    ratios = np.sqrt(np.mean(np.square(errors), 1)) / [c.peer_error for c in cases]
    return np.mean(np.log(ratios) + 4 * np.maximum(np.log(ratios), 0) ** 2)


def error_bar_loss(cases, constants):
    """The logarithm of the interval score of two errors, which is least for 95%."""
    scores = []
    for case in cases:
        result = fit(case, constants)
        width = 2 * result.tau_int_error
        missed = np.maximum(abs(result.tau_int - case.tau_int) - width, 0)
        scores.append(np.mean(width + missed / 0.05))
    return np.mean(np.log(scores))


def search(cases, constants, names, loss, rounds):
    """Scale one constant after the other, by less in each round, while that helps."""
    best = loss(cases, constants)
    for step in 1 + 0.3 / np.arange(1, rounds + 1):
        for name in names:
            for factor in (step, 1 / step):
                while True:
                    value = float(f"{getattr(constants, name) * factor:.3g}")
                    trial = constants._replace(**{name: value})
                    if not (now := loss(cases, trial)) < best - MIN_GAIN:
                        break
                    constants, best = trial, now
        print(f"{loss.__name__}: {best:.4f}", flush=True)
    return constants


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    cases = [
        simulate(process, length, options.seeds, seed)
        for chosen, lengths, seed in (accuracy.SETS["tuning"], accuracy.SETS["hard"])
        for process in chosen
        for length in lengths
    ]
    constants = search(cases, TUNED, ESTIMATE, estimate_loss, options.rounds)
    constants = search(cases, constants, ERROR_BAR, error_bar_loss, options.rounds)
    for name in (*ESTIMATE, *ERROR_BAR):
        print(f"{name}: float = {getattr(constants, name)}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    main()
