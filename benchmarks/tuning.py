"""Refit the constants of the default fit on the tuning processes.

Run as `python -m benchmarks.tuning`. It starts from today's constants, and prints those
that it ends with, for spectra/constants.py. Each candidate is fitted only once,
since the constants that are tuned change only its weight.
"""

import argparse
import logging
import warnings
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from benchmarks import simulation
from benchmarks.process_sets import SETS
from xautocorr.spectra.constants import TUNED
from xautocorr.spectra.curves import mode_curves
from xautocorr.spectra.curves.observations import observe
from xautocorr.spectra.fit import averaging, likelihood
from xautocorr.spectra.fit.trials import Trials

NAMES = TUNED._fields
ESTIMATE = NAMES[: NAMES.index("soft_temperature")]
INTERVAL = NAMES[len(ESTIMATE) : NAMES.index("octave_prior")]
# Trials this much beyond the cutoff are kept, as other constants may give them weight.
RESERVE = 8.0
# The cost of the squared logarithm of a constant's change. It holds those still that
# the processes say nothing about.
INERTIA = 1e-2


class Study(NamedTuple):
    """The trials of all runs; the other fields are (case, run) or (case, 1)."""

    trials: Trials
    n_samples: np.ndarray
    tau_int: np.ndarray
    peer_error: np.ndarray

    def ratios(self, constants):
        """Estimates over the truth."""
        models = averaging.ModelWeights(self.trials, self.n_samples.ravel(), constants)
        log_tau = models.mean(
            np.log(models.tau_int), models.weights(constants.temperature)
        )
        return np.exp(log_tau).reshape(self.n_samples.shape) / self.tau_int


def prepare(cases, constants):
    """From pairs of a process and its runs."""
    wide, trials, rows = (
        constants._replace(cutoff=constants.cutoff + RESERVE),
        [],
        [],
    )
    for process, (_, curve, estimates) in cases:
        mesh = mode_curves.timescales(int(curve.length.max()))
        found = likelihood.search(curve, observe(curve, wide), mesh, wide).trials
        near = averaging.ModelWeights(found, curve.n_samples, wide).delta < wide.cutoff
        found = found._replace(series=found.series + len(rows) * len(curve.length))
        trials.append(np.array(found)[:, near])
        errors = [simulation.rms_error(x, process) for x in estimates.values()]
        rows.append((curve.n_samples, [process.tau_int], [np.nanmin([*errors, 1])]))
    return Study(
        Trials(*np.hstack(trials).copy()), *map(np.array, zip(*rows, strict=True))
    )


def _rms(values):
    return np.sqrt(np.mean(values**2, axis=1))


def estimate_loss(study, constants):
    """The mean logarithm of the error over the best peer's, and two things to avoid."""
    ratio = study.ratios(constants)
    over = np.log(_rms((ratio - 1) / study.peer_error))
    # A peer that is far better still owes it to two biases that cancel.
    losing = np.clip(over - np.log(1.3), 0, 1) ** 2
    # The chance that twice std_error covers the mean. A missed slow mode lowers it.
    covered = special.erf(np.sqrt(2 * ratio)).mean(axis=1)
    return np.mean(over + 10 * losing + 20 * np.maximum(0.94 - covered, 0))


def interval_loss(study, constants):
    """The interval score for 96%, with more for bad cover and for a wide interval."""
    found = averaging.average(study.trials, study.n_samples.ravel(), constants)
    tau_int, below, above = np.reshape(found[:3], (3, *study.n_samples.shape))
    ratio = tau_int / study.tau_int
    outside = np.maximum(np.log(ratio) - 2 * below, -np.log(ratio) - 2 * above)
    score = np.mean(below + above + np.maximum(outside, 0) / 0.04, axis=1)
    covered = special.expit(-8 * outside / (below + above)).mean(axis=1)
    width = np.mean(np.log(np.mean(below + above, 1) / 1.96 / _rms(np.log(ratio))))
    extra = (
        80 * np.clip(0.9 - covered, 0, 0.2) ** 2
        + 30 * max(width - np.log(1.15), 0) ** 2
    )
    return np.mean(np.log(score) + extra)


def search(study, constants, names, loss, steps):
    """Minimise a loss over the logarithms of some constants."""
    start = np.array([getattr(constants, name) for name in names])

    def moved(x):
        return constants._replace(**dict(zip(names, start * np.exp(x), strict=True)))

    result = optimize.minimize(
        lambda x: loss(study, moved(x)) + INERTIA * x @ x,
        np.zeros(len(names)),
        method="L-BFGS-B",
        bounds=[(-3, 2)] * len(names),
        options={"maxiter": steps, "eps": 1e-4},
    )
    print(f"{loss.__name__}: from {loss(study, constants):.3f} to {result.fun:.3f}")
    return moved(result.x)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--cache", help="a folder that keeps the simulated runs")
    options = parser.parse_args()
    cases, seed, n_seeds = SETS["tuning"]
    runs = [
        (x, simulation.simulate(x, length, n_seeds, seed, cache=options.cache))
        for x, length in cases
    ]
    study = prepare(runs, TUNED)
    constants = search(study, TUNED, ESTIMATE, estimate_loss, options.steps)
    constants = search(study, constants, INTERVAL, interval_loss, options.steps)
    for name in (*ESTIMATE, *INTERVAL):
        print(f"{name}: float = {float(f'{getattr(constants, name):.3g}')}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    main()
