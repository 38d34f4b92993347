"""Silent misses: runs with status 0 whose truth lies beyond twice `std_error`.

Run as `python -m benchmarks.trust`; `--help` lists the options.
"""

import argparse
import collections
import logging
import warnings
from typing import NamedTuple

import numpy as np

from benchmarks.kinds import KINDS
from benchmarks.timing import row
from xautocorr import Status

MAX_SILENT, MAX_FALSE_ALARMS = 0.09, 0.05


class Outcome(NamedTuple):
    silent: float
    flagged: float
    usual_flag: str


def measure(kind, x, weights):
    result = kind.analyse(x, weights)
    status = result.status.values
    missed = ~(kind.deviation(result.average) <= 2 * result.std_error.values)
    flags = collections.Counter(f.name for bits in status for f in Status(int(bits)))
    usual = [name for name, n in flags.most_common(2) if n > len(status) / 10]
    return Outcome(
        np.mean(missed & (status == 0)), np.mean(status != 0), ", ".join(usual)
    )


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
        "| Input | Steps | Silent misses | Flagged | As | ArviZ: silent | Flagged |\n"
        "|---|--:|--:|--:|---|--:|--:|"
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
        print(
            f"| {kind.name}{mark} | {kind.length:,} | {own.silent:.1%} "
            f"| {own.flagged:.1%} | {own.usual_flag} | {cells} |",
            flush=True,
        )
    silent = max(ours[kind.name].silent for kind in KINDS if not kind.undetectable)
    alarms = max(ours[kind.name].flagged for kind in KINDS if kind.healthy)
    print("\n| Figure | Measured | Target |\n|---|--:|---|")
    for figure, value, limit in [
        ("Silent misses, worst detectable kind", silent, MAX_SILENT),
        ("Flagged, worst healthy kind", alarms, MAX_FALSE_ALARMS),
    ]:
        row(figure, f"{value:.1%}", f"≤ {limit:.0%}", value <= limit)
    if theirs:
        row(
            "ArviZ's silent misses, worst detectable kind",
            f"{max(theirs.values()):.1%}",
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    main()
