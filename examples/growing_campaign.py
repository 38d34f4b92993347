"""Keep the summary, the verdict and a Binder crossing of a campaign up to date.

Each update reads only what the runs have added since the last one.
"""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import xautocorr

SIZES, TEMPERATURES = (4, 8), (2.15, 2.2, 2.25, 2.3)


def update(folder):
    """Go on from the state in the folder, and return the three results."""
    pattern = f"{folder}/L{{L}}/T{{T}}/seed{{seed}}.zarr"
    m = xautocorr.open_run(pattern, by=["L", "T"], quiet=True).magnetization
    moments = xr.Dataset({"m2": m**2, "m4": m**4})

    stored = Path(folder, "state.zarr")
    earlier = xautocorr.State.load(stored) if stored.exists() else None
    state = moments.autocorr.state("step", replica_dim="replica", resume=earlier)
    state = state.compute()
    state.save(stored)

    averages = state.estimate(ensemble_dim=["L", "T"])
    binder = 1 - averages.m4 / (3 * averages.m2**2)
    gap = binder.isel(L=-1, drop=True) - binder.isel(L=0, drop=True)
    line = gap.autocorr.fit("T", lambda t, tc, a: a * (t - tc), {"tc": 2.2, "a": -1})
    return state.summary(), state.check(), line.tc


def simulate(folder, size, temperature, seed, n_steps, turn):
    """Append steps to the archive of a run, as a job would."""
    path = Path(folder, f"L{size}/T{temperature}/seed{seed}.zarr")
    key = [size, round(100 * temperature), seed, turn]
    run = xautocorr.models.ising(size, temperature, n_steps, update="wolff", seed=key)
    run = run.drop_vars("step", errors="ignore")
    mode = {"append_dim": "step"} if path.exists() else {}
    run.to_zarr(path, consolidated=False, **mode)


def main():
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for turn in range(2):
            for size in SIZES:
                for temperature in TEMPERATURES:
                    for seed in range(turn + 1):  # In each turn, a seed joins.
                        n_steps = random.integers(3000, 30_000)
                        simulate(folder, size, temperature, seed, n_steps, turn)
            summary, verdict, crossing = update(folder)
            print(f"{summary['m2'].n_samples.sum().item()} samples. {verdict}")
            print(f"The Binder ratios cross at T = {crossing:s}.")


if __name__ == "__main__":
    main()
