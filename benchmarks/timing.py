"""Ratios of times and peaks of memory, on a machine that may be noisy."""

import subprocess
import sys
import time
import tracemalloc
import warnings

import numpy as np


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def ratio(function, baseline, repeats=9):
    """The median ratio over pairs of runs, after one pair that warms up."""
    pairs = [(seconds(function), seconds(baseline)) for _ in range(repeats + 1)]
    return float(np.median([ours / theirs for ours, theirs in pairs[1:]]))


def peak_bytes(function):
    """The most that Python and numpy had allocated at one time during a call."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def peak_of_process():
    """The most memory that this process has had, in MB. This needs Linux."""
    with open("/proc/self/status") as status:
        peak = next(line for line in status if line.startswith("VmHWM"))
    return int(peak.split()[1]) / 1000


def in_new_process(code, **options):
    """The numbers that a program prints."""
    done = subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, check=True, **options
    )
    return [float(word) for word in done.stdout.split()]


def row(work, measured, target="", met=None):
    missed = " (missed)" if met is not None and not met else ""
    print(f"| {work} | {measured} | {target}{missed} |", flush=True)


def at_most(work, value, limit, unit="×"):
    row(work, f"{value:.2f}{unit}", f"≤ {limit:g}{unit}", value <= limit)


def within(work, value, low=-np.inf, high=np.inf, form=".1%"):
    target = f"{low:{form}} to {high:{form}}"
    if np.isinf([low, high]).any():
        target = f"≤ {high:{form}}" if np.isinf(low) else f"≥ {low:{form}}"
    row(work, f"{value:{form}}", target.replace(".0%", "%"), low <= value <= high)


def run_sections(sections):
    """Print the rows of those that the command line names, or of all."""
    warnings.simplefilter("ignore")
    known = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no section {unknown.pop()!r}; choose from {', '.join(known)}")
    print("| Work | Measured | Target |\n|---|--:|---|")
    for name in sys.argv[1:] or known:
        known[name]()
