"""Silent misses: runs with status 0 whose truth lies beyond twice `std_error`.

Run as `python -m benchmarks.trust`; `--help` lists the options.
"""

import argparse
import collections
import logging
import warnings
from typing import NamedTuple

import numpy as np

from benchmarks.kinds import KINDS, LONG_MEMORY, WEAK, Kind
from benchmarks.timing import row, within
from xautocorr import Status

MAX_FALSE_ALARMS, MAX_WIDENING = 0.01, 0.06


class Outcome(NamedTuple):
    silent: float
    flagged: float
    usual_flag: str
    widening: float = np.nan
    """The mean share by which doubt has widened the error bars."""


def measure(kind, x, weights):
    result = kind.analyse(x, weights)
    status = result.status.values
    missed = ~(kind.deviation(result.average) <= 2 * result.std_error.values)
    flags = collections.Counter(f.name for bits in status for f in Status(int(bits)))
    usual = [name for name, n in flags.most_common(2) if n > len(status) / 10]
    widening = np.nan
    if "n_samples" in result:
        widening = np.sqrt(result.n_samples / result.ess / result.tau_int).mean() - 1
    silent = np.mean(missed & (status == 0))
    return Outcome(silent, np.mean(status != 0), ", ".join(usual), float(widening))


def measure_arviz(kind, x, weights):
    """By its advice: R-hat below 1.01 and a bulk ESS above 400.

    It has no weights and no gaps, so it gets each row as often as its count says, and
    the valid samples. A single chain goes in as its two halves, as R-hat needs two.
    None for what it cannot estimate.
    """
    import arviz

    counted = weights is not None and np.all(weights == np.round(weights))
    if kind.call != "summary" or kind.options or not (weights is None or counted):
        return None
    passed, missed = [], []
    for run, chains in enumerate(x.values.astype(float)):
        if chains.ndim == 1:
            if counted:
                chains = np.repeat(chains, weights.values[run].astype(int))
            chains = chains[~np.isnan(chains)]
            chains = chains[: len(chains) // 2 * 2].reshape(2, -1)
        passed.append(arviz.rhat(chains) < 1.01 and arviz.ess(chains) > 400)
        error = arviz.mcse(chains) if passed[-1] else np.inf
        missed.append(not kind.deviation(chains.mean()) <= 2 * error)
    return Outcome(np.mean(missed), 1 - np.mean(passed), "")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--arviz", type=int, default=300, help="runs; 0 skips it")
    parser.add_argument("--seed", type=int, default=7)
    options = parser.parse_args()
    print(
        "| Input | Steps | Silent misses | Flagged | As | Widened | ArviZ: silent "
        "| Flagged |\n|---|--:|--:|--:|---|--:|--:|--:|"
    )
    ours, theirs = {}, {}
    for kind in KINDS:
        x, weights = kind.samples(options.runs, options.seed)
        own = ours[kind.name] = measure(kind, x, weights)
        peer = options.arviz and measure_arviz(kind, x[: options.arviz], weights)
        cells = f"{peer.silent:.1%} | {peer.flagged:.0%}" if peer else "- | -"
        if peer and not kind.undetectable:
            theirs[kind.name] = peer.silent
        mark = " (healthy)" * kind.healthy + " (undetectable)" * kind.undetectable
        widened = "-" if np.isnan(own.widening) else f"{own.widening:z.0%}"
        print(
            f"| {kind.name}{mark} | {kind.length:,} | {own.silent:.1%} "
            f"| {own.flagged:.1%} | {own.usual_flag} | {widened} | {cells} |",
            flush=True,
        )
    print("\n| Figure | Measured | Target |\n|---|--:|---|")
    for name, limit in [
        ("weak slow mode", WEAK["max_silent"]),
        ("power law or long memory", LONG_MEMORY["max_silent"]),
        ("other detectable kind", Kind.max_silent),
    ]:
        some = [k for k in KINDS if k.max_silent == limit and not k.undetectable]
        worst = max(ours[kind.name].silent for kind in some)
        within(f"Silent misses, worst {name}", worst, high=limit)
    healthy = [ours[kind.name] for kind in KINDS if kind.healthy]
    alarms = [outcome.flagged for outcome in healthy]
    within("Flagged, worst healthy kind", max(alarms), high=MAX_FALSE_ALARMS)
    within("Flagged, all healthy kinds", np.mean(alarms), high=MAX_FALSE_ALARMS)
    widening = np.nanmean([outcome.widening for outcome in healthy])
    within("Healthy error bars are widened by", widening, high=MAX_WIDENING)
    if theirs:
        row(
            "ArviZ's silent misses, worst detectable kind",
            f"{max(theirs.values()):.1%}",
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    main()
