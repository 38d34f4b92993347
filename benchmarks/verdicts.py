"""Verdicts on whole runs, and the cost of opening a campaign.

Run as `python -m benchmarks.verdicts [section ...]`.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xautocorr
from benchmarks import engine_runs
from benchmarks.engine_runs import CACHE
from benchmarks.estimates import ar
from benchmarks.timing import at_most, ratio, row, run_sections, within


def made_up(n_series, seed):
    """Half of the series are squares, whose tails are long."""
    halves = [
        ar(a, [seed, k], 1000, i=n_series // 2, chain=4)
        for k, a in enumerate([0.8, 0.5])
    ]
    return xr.Dataset({"x": halves[0], "square": halves[1] ** 2})


def healthy():
    for n_series, n_runs in [(10, 200), (100, 100), (1000, 40), (10_000, 20)]:
        passed = [
            bool(made_up(n_series, seed).autocorr.check("step"))
            for seed in range(n_runs)
        ]
        within(
            f"Healthy runs of {n_series:,} series that pass, of {n_runs}",
            np.mean(passed),
            0.9,
        )


def one_bad_replica():
    named = []
    for seed in range(20):
        x = ar(0, seed, 2000, i=1000, chain=4)
        x[637, 2] += 0.5
        verdict = x.rename("x").autocorr.check("step")
        first = verdict.findings.iloc[0]
        named.append(
            not verdict and "chain=2" in first.text and first.series == ["x[i=637]"]
        )
    within(
        "One shifted replica among 1000 series fails, and is named", np.mean(named), 1
    )


def healthy_draws():
    """The runs of `healthy` as a sampler's, so that their ranks are judged too."""
    for n_series, n_runs in [(10, 200), (100, 40), (1000, 10)]:
        passed = [
            bool(made_up(n_series, seed).rename(step="draw").autocorr.check("draw"))
            for seed in range(n_runs)
        ]
        name = f"Healthy runs of {n_series:,} series that pass with ranks, of {n_runs}"
        within(name, np.mean(passed), 0.9)


def swapped_axes():
    failed = [
        not ar(0.3, seed, 5000, chain=4)
        .rename(chain="step", step="chain")
        .autocorr.check("step")
        for seed in range(20)
    ]
    within("4 chains of 5000 steps as 5000 chains of 4 fail", np.mean(failed), 1)


def nuts():
    """Each fit is judged with its record of divergences, without it, and as a state."""
    for name in ("NUTS, eight schools", "NUTS, regression", "NUTS, funnel"):
        runs = engine_runs.runs_of(name, 100, 2, CACHE, diverging=True)
        runs = runs.rename(replica="chain", step="draw").transpose("run", ...)
        fits = [run.to_dataset("observable") for run in runs]
        bare = [fit.drop_vars("diverging") for fit in fits]
        recorded = [fit.autocorr.check("draw") for fit in fits]
        routes = {
            "": recorded,
            " without the record": [x.autocorr.check("draw") for x in bare],
            " as a state without it": [x.autocorr.state("draw").check() for x in bare],
        }
        for route, verdicts in routes.items():
            passed = np.mean([bool(verdict) for verdict in verdicts])
            if name == "NUTS, funnel":
                within(
                    f"{name}: fits that fail{route}", 1 - passed, 0.9 if route else 0.95
                )
            else:
                within(f"{name}: fits that pass{route}", passed, 0.95)
        if name == "NUTS, funnel":
            said = np.mean([xautocorr.Status.DIVERGED in x.status for x in recorded])
            row(f"{name}: those that fail by DIVERGED", f"{said:.1%}")
        else:
            short = [x.isel(draw=slice(250)).autocorr.check("draw") for x in bare]
            row(
                f"{name}: fits of 4 × 250 draws that pass",
                f"{np.mean([*map(bool, short)]):.1%}",
            )


def lammps():
    logs = [CACHE / "npt-logs" / f"seed{seed}.log" for seed in range(100)]
    for seed, log in enumerate(logs):
        if not log.exists():
            log.parent.mkdir(parents=True, exist_ok=True)
            engine_runs.run_lammps(
                None, seed, log, temperature=1.6 if seed == 63 else 1.5
            )
    command = [sys.executable, "-m", "xautocorr", "check", "--discard=200", *logs]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    first = done.stdout.splitlines()[1]
    named = done.returncode == 3 and "seed63.log" in first
    row("Of 100 LAMMPS logs, that at T = 1.6 is named first", named, True, named)


def barostat():
    """The first rows of 200 runs, whose grand average is taken for the truth."""
    runs = engine_runs.runs_of("LAMMPS, long NPT", 200, 0, CACHE)
    truth = runs.mean(["run", "step"])
    for n_rows, least in [(2400, None), (4800, 0.8), (9600, 0.93)]:
        x, name = runs.isel(step=slice(n_rows)), f"NPT, {n_rows} rows"
        logs = [run.to_dataset("observable") for run in x.transpose("run", ...)]
        passed = np.mean([bool(log.autocorr.check("step")) for log in logs])
        if least:
            within(f"{name}: runs that pass", passed, least)
        else:
            row(f"{name}: runs that pass", f"{passed:.1%}")
        result = x.autocorr.summary("step")
        limited = result.status == xautocorr.Status.UPPER_LIMIT.value
        flagged = (result.status != 0) & ~limited
        missed = abs(result.average - truth) > 2 * result.std_error
        silent = (missed & ~flagged).mean("run").max().item()
        within(f"{name}: silent misses, worst column", silent, high=0.07)
        shares = {
            "`Density` flagged": flagged.loc["Density"],
            "its error bar misses": missed.loc["Density"],
            "`Press` flagged": flagged.loc["Press"],
            "`Press` is an upper limit": limited.loc["Press"],
        }
        for figure, is_so in shares.items():
            row(f"{name}: {figure}", f"{is_so.mean().item():.1%}")
        press = result.sel(observable="Press")
        width = press.std_error.median() / press.average.std(ddof=1)
        row(f"{name}: its error bar over the scatter", f"{width.item():.1f}")


def campaign():
    with tempfile.TemporaryDirectory() as folder:
        rng, files = np.random.default_rng(0), []
        for size, k, seed in np.ndindex(5, 25, 8):
            files.append(Path(folder, f"L{size}", f"T{2 + k / 50}", f"seed{seed}.csv"))
            files[-1].parent.mkdir(parents=True, exist_ok=True)
            samples = rng.normal(size=(500 + 100 * size, 3))
            pd.DataFrame(samples, columns=["e", "m", "q"]).to_csv(
                files[-1], index=False
            )

        def together():
            return xautocorr.open_run(
                f"{folder}/L{{L}}/T{{T}}/seed{{seed}}.csv", by=["L", "T"], quiet=True
            )

        cost = ratio(
            together, lambda: [xautocorr.open_run(f, quiet=True) for f in files], 2
        )
        at_most("A campaign of 1000 small files, over opening each", cost, 2)
        cost = ratio(together, lambda: [pd.read_csv(file) for file in files], 1)
        row("The same over pandas' `read_csv` of each", f"{cost:.1f}×")


if __name__ == "__main__":
    run_sections(
        [
            healthy,
            healthy_draws,
            one_bad_replica,
            swapped_axes,
            nuts,
            lammps,
            barostat,
            campaign,
        ]
    )
