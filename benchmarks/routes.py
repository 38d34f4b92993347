"""Silent misses by each route from samples to an error bar, on input that misleads.

Run as `python -m benchmarks.routes`; `--help` lists the options.
"""

import argparse
import warnings

import numpy as np
import xarray as xr

from benchmarks.kinds import Kind, ar, relaxing, sharing
from benchmarks.timing import within

AUTO = {"options": {"discard": "auto"}}
SLOW = relaxing(lambda t: 5 / np.sqrt(1 + t))
# Each kind, with the share of silent misses that no route may exceed.
KINDS = [
    Kind("Healthy", ar(0.8), 0, 10_000, max_silent=0.08),
    Kind(
        "16 replicas that share a tenth",
        sharing(0.33),
        0,
        2000,
        n_replicas=16,
        max_silent=0.08,
    ),
    Kind(
        "0.5 exp(−t/2000)",
        relaxing(lambda t: 0.5 * np.exp(-t / 2000)),
        0,
        10_000,
        max_silent=0.10,
    ),
    Kind("5/√(1 + t)", SLOW, 0, 10_000, max_silent=0.22),
    Kind('5/√(1 + t), `discard="auto"`', SLOW, 0, 10_000, **AUTO, max_silent=0.20),
    Kind("The same, twice as long", SLOW, 0, 20_000, **AUTO, max_silent=0.20),
]


def summary(x, noise, options):
    return x.autocorr.summary("step", **options).rename(average="value")


def state(x, noise, options):
    return (
        x.autocorr.state("step", n_bins=0, **options).summary().rename(average="value")
    )


def estimate(x, noise, options):
    return x.autocorr.estimate("step", ensemble_dim="run", **options).autocorr.summary()


def function(x, noise, options):
    both = xr.Dataset({"x": x, "y": noise})
    a = both.autocorr.estimate("step", ensemble_dim="run", **options)
    return (a.x + 0.001 * a.y).autocorr.summary()


def signs(x, noise, options):
    """One sample in fifty has a negative sign, whatever its value."""
    return estimate(x, noise, options | {"sign": np.sign(noise + 2.05)})


def median(x, noise, options):
    return x.autocorr.quantile(0.5, "step", **options)


def joint(x, noise, options):
    result = xr.Dataset({"x": x, "y": noise}).autocorr.summary(
        "step", joint=True, **options
    )
    return result["x"].to_dataset().rename(average="value")


ROUTES = {
    "`summary`": summary,
    "`State`": state,
    "`estimate`": estimate,
    "Estimates x + 0.001 y": function,
    "`sign=`": signs,
    "`quantile`": median,
    "`joint=`": joint,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=600)
    parser.add_argument("--seed", type=int, default=7)
    arguments = parser.parse_args()
    print("Silent misses, and in brackets the runs that are flagged.\n")
    print(f"| Input | Steps | {' | '.join(ROUTES)} |\n|---|--:|{'--:|' * len(ROUTES)}")
    worst = {}
    for kind in KINDS:
        x, _ = kind.samples(arguments.runs, arguments.seed)
        rng = np.random.default_rng(arguments.seed)
        noise = x.copy(data=rng.standard_normal(x.shape))
        options = kind.options | {"replica_dim": "replica" if kind.n_replicas else None}
        results = [route(x, noise, options) for route in ROUTES.values()]
        silent = [
            np.mean((abs(r.value) > 2 * r.std_error) & (r.status == 0)) for r in results
        ]
        flagged = [np.mean(result.status != 0) for result in results]
        cells = (f"{a:.1%} ({b:.1%})" for a, b in zip(silent, flagged, strict=True))
        print(f"| {kind.name} | {kind.length:,} | {' | '.join(cells)} |", flush=True)
        worst[kind.name] = float(max(silent))
    print("\n| Figure | Measured | Target |\n|---|--:|---|")
    for kind in KINDS:
        within(f"Worst route: {kind.name}", worst[kind.name], high=kind.max_silent)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
