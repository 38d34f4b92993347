"""Quantiles and rank diagnostics: coverage, approximation, and speed against ArviZ.

Run as `python -m benchmarks.ranks [SECTION ...]`.
"""

import time
from unittest import mock

import dask
import numpy as np
import xarray as xr
from scipy import special, stats

from benchmarks.memory import rank_memory
from benchmarks.timing import row, run_sections
from xautocorr.models import ar1

LEVELS = np.array([0.025, 0.5, 0.975])
MARGINS = {"Gaussian": stats.norm, "Cauchy": stats.cauchy, "exponential": stats.expon}
N_RUNS = 1000


def with_margin(gaussian, margin):
    return gaussian.copy(data=margin.ppf(special.ndtr(gaussian.values)))


def percentages(shares):
    return ", ".join(f"{100 * share:.1f}" for share in shares) + "%"


def coverage():
    """How often twice the error covers the truth, in all runs, flagged or not."""
    for seed, (alpha, length) in enumerate([(0.5, 4000), (0.9, 20_000), (0.9, 50_000)]):
        gaussian = ar1(alpha, length, n_replicas=N_RUNS, seed=seed)
        for name, margin in MARGINS.items():
            result = with_margin(gaussian, margin).autocorr.quantile(LEVELS, "step")
            miss = abs(result.value - margin.ppf(LEVELS))
            covered = (miss <= 2 * result.std_error).mean("replica").values
            flagged = (result.status != 0).mean("replica").values
            row(
                f"Covered at {LEVELS}: {name}, α = {alpha}, {length} steps",
                f"{percentages(covered)} (flagged {percentages(flagged)})",
                "92–98%",
                np.all((covered >= 0.92) & (covered <= 0.98)),
            )


def approximation():
    """What the cells of a long chain change, against sorting all of it."""
    levels = [0.001, 0.025, 0.5, 0.975]
    x = with_margin(ar1(0.5, 2**18, n_replicas=20, seed=0), stats.cauchy)

    def both():
        return x.autocorr.quantile(levels, "step"), x.autocorr.rank_diagnostics("step")

    cells, cell_ranks = both()
    with mock.patch("xautocorr.ranks.rank_passes.MAX_SORTED_SAMPLES", x.size):
        exact, ranks = both()
    for name, target in (("value", 0.1), ("std_error", 0.1)):
        worst = (abs(cells[name] - exact[name]) / exact.std_error).max().item()
        row(
            f"Worst change of `{name}`, in errors",
            f"{worst:.3f}",
            "< 0.1",
            worst < target,
        )
    for name, old in ranks.drop_vars("status").items():
        worst = abs(cell_ranks[name] / old - 1).max().item()
        row(f"Worst relative change of `{name}`", f"{worst:.1e}")


def processor_seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def speed():
    """On one thread, for the same results. The median of three pairs of runs."""
    import arviz

    def their_quantiles(run, levels):
        run.quantile(levels, ["chain", "draw"], skipna=False)
        for (
            level
        ) in levels:  # `mcse` finds the ESS too, so that is not asked for again.
            arviz.mcse(run, method="quantile", prob=level)

    def their_ranks(run):
        arviz.ess(run, method="bulk"), arviz.ess(run, method="tail")
        if run.sizes["chain"] > 1:  # It gives none for one chain.
            arviz.rhat(run)

    for label, (n_chains, n_series, length), target in [
        ("one chain of 2^24", (1, 1, 2**24), 5),
        ("500 series of 4 × 1000", (4, 500, 1000), 1),
        ("1000 series of 4 × 100", (4, 1000, 100), 1),
        ("1000 series of 1 × 1000", (1, 1000, 1000), 1),
    ]:
        values = ar1(0.8, length, n_replicas=n_chains * n_series, seed=0).values
        values = values.reshape(n_series, n_chains, length)
        x = xr.DataArray(values, dims=("series", "chain", "draw"), name="x")
        run, options = x.to_dataset(), {"dim": "draw", "replica_dim": "chain"}
        for name, ours, theirs in [
            (
                "the median",
                lambda x=x, o=options: x.autocorr.quantile([0.5], **o),
                lambda run=run: their_quantiles(run, [0.5]),
            ),
            (
                "three quantiles",
                lambda x=x, o=options: x.autocorr.quantile(LEVELS, **o),
                lambda run=run: their_quantiles(run, LEVELS),
            ),
            (
                "rank diagnostics",
                lambda x=x, o=options: x.autocorr.rank_diagnostics(**o),
                lambda run=run: their_ranks(run),
            ),
        ]:
            with dask.config.set(scheduler="sync"):
                gain = np.median(
                    [processor_seconds(theirs) / processor_seconds(ours) for _ in "123"]
                )
            row(
                f"Speed over ArviZ's: {name} of {label}",
                f"{gain:.1f}×",
                f"≥ {target}×",
                gain >= target,
            )


SECTIONS = [coverage, approximation, speed, rank_memory]

if __name__ == "__main__":
    run_sections(SECTIONS)
