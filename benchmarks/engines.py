"""Statuses and errors on real engines, where the scatter of many seeds is the truth.

Run as `python -m benchmarks.engines`; `--help` lists the options.
"""

import argparse
import logging
import warnings
from typing import NamedTuple

import numpy as np

from benchmarks import peers
from benchmarks.engine_runs import CACHE, ENGINES, runs_of
from benchmarks.timing import within

# An error bar of this many times the scatter is of no use.
TOO_WIDE = 3
# Its draws are biased, so the average of its runs is not the truth.
UNHEALTHY = "NUTS, funnel"
# `benchmarks.verdicts` judges these runs, at several lengths.
LONG_RUNS = "LAMMPS, long NPT"


class Outcome(NamedTuple):
    flagged: float
    silent: float
    over_scatter: float
    """The median error bar, over the scatter of the averages."""
    too_wide: float


def judged(average, error, ok):
    scatter = np.std(average, ddof=1)
    missed = np.abs(average - np.mean(average)) > 2 * error
    return Outcome(
        1 - np.mean(ok),
        np.mean(ok & missed),
        np.nanmedian(error) / scatter,
        np.mean(ok & (error > TOO_WIDE * scatter)),
    )


def ours(x):
    pooled = "replica" if "replica" in x.dims else None
    result = x.autocorr.summary("step", replica_dim=pooled)
    return judged(
        result.average.values, result.std_error.values, result.status.values == 0
    )


def by_arviz(x):
    """It passes a run if R-hat is below 1.01 and the bulk ESS above 400."""
    import arviz

    half = x.shape[-1] // 2
    runs = x.values if x.ndim == 3 else x.values[:, : 2 * half].reshape(-1, 2, half)
    ok = [arviz.rhat(run) < 1.01 and arviz.ess(run) > 400 for run in runs]
    errors = np.ravel([arviz.mcse(run) for run in runs])
    return judged(runs.mean((1, 2)), errors, np.array(ok))


def by_geyer(x):
    """The initial positive sequence, which has no flags."""
    runs = x.values.reshape(len(x), -1, x.shape[-1])
    tau_int = np.array([peers.PEERS["Geyer"](run) for run in x.values])
    errors = np.sqrt(np.abs(tau_int) * runs.var((1, 2)) / runs[0].size)
    return judged(runs.mean((1, 2)), errors, np.ones(len(x), bool))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--cache",
        default=CACHE,
        help="a folder that keeps the simulated runs",
    )
    options = parser.parse_args()
    print(
        "| Engine | Observable | Flagged | Silent | Error bar | Too wide "
        "| ArviZ: flagged | Silent | Error bar | Geyer: silent | Error bar |\n"
        "|---|---|" + "--:|" * 9
    )
    found = {}
    for engine in (name for name in ENGINES if name != LONG_RUNS):
        runs = runs_of(engine, options.runs, options.seed, options.cache)
        # The components of a vector share a row, which has their average.
        vectors = [name.partition("[")[0] for name in runs.observable.values]
        for vector in dict.fromkeys(vectors):
            each = runs[np.equal(vectors, vector)]
            found[engine, vector] = [ours(x) for x in each]
            own, arviz, geyer = (
                Outcome(*np.mean([method(x) for x in each], 0))
                for method in (ours, by_arviz, by_geyer)
            )
            print(
                f"| {engine} | `{vector}` | {own.flagged:.1%} | {own.silent:.1%} "
                f"| {own.over_scatter:.2f} | {own.too_wide:.0%} | {arviz.flagged:.0%} "
                f"| {arviz.silent:.1%} | {arviz.over_scatter:.2f} | {geyer.silent:.1%} "
                f"| {geyer.over_scatter:.2f} |",
                flush=True,
            )

    def outcomes(prefix):
        keys = (k for k in found if k[0].startswith(prefix) and k[0] != UNHEALTHY)
        return Outcome(*np.transpose([one for key in keys for one in found[key]]))

    print("\n| Figure | Measured | Target |\n|---|--:|---|")
    within(
        "Healthy NUTS series that are flagged",
        outcomes("NUTS").flagged.mean(),
        high=0.015,
    )
    for prefix in ("NUTS", "LAMMPS", "emcee"):
        within(f"Silent misses, {prefix}", outcomes(prefix).silent.mean(), high=0.09)
    within("Ok but too wide, worst observable", outcomes("").too_wide.max(), high=0.2)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    main()
