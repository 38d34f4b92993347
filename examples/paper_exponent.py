"""The dynamical exponent z of the Ising model, for three kinds of update.

At the critical point the slowest mode of L × L spins has a timescale of L^z sweeps.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xautocorr
from xautocorr.models import ising

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="small and short runs")
quick = parser.parse_args().quick
SIZES = np.array([5, 6, 8, 10] if quick else [8, 12, 16, 20, 24])
CRITICAL = 2 / np.log(1 + np.sqrt(2))
# C.-W. Liu, A. Polkovnikov and A. W. Sandvik, Phys. Rev. B 89, 054307 (2014).
PUBLISHED = {"random": "2.1767(5)", "typewriter": "2.1767(5)", "wolff": "0.30(2)"}


def slowest(size, update):
    """The timescale in sweeps, as an estimate."""
    n_steps = 2**15 if quick else 2**19 if update == "wolff" else 2**21
    run = ising(size, CRITICAL, n_steps, update=update, n_warmup=20_000, seed=size)
    if update == "wolff":
        # A flip all but reverses M. The mean cluster is a share M² of the spins.
        series, sweeps = run.energy, float((run.magnetization**2).mean())
    else:
        series, sweeps = run.magnetization, 1.0
    mode = series.autocorr.modes().isel(mode=0)
    return sweeps * xautocorr.as_estimates(mode, "timescale")


def power_law(size, a, z):
    return a * size**z


figure, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
print(f"{'update':12}{'z':12}{'χ²/dof':8}{'published':11}timescales at L = {SIZES}")
for update, published in PUBLISHED.items():
    timescales = xr.concat([slowest(size, update) for size in SIZES], "L")
    timescales = timescales.assign_coords(L=SIZES)
    fit = timescales.autocorr.fit("L", power_law, {"a": 1, "z": 1})
    points, law = timescales.autocorr.summary(), fit.autocorr.summary()
    z, misfit = f"{fit.z:s}", (fit.chi2 / fit.dof).item()
    print(
        f"{update:12}{z:12}{misfit:<8.1f}{published:11}", *points.value.values.round(2)
    )
    bars = ax.errorbar(SIZES, points.value, 1.96 * points.std_error, fmt="o", ms=4)
    curve = power_law(SIZES, law["a"].value.item(), law["z"].value.item())
    ax.loglog(SIZES, curve, bars[0].get_color(), label=f"{update}, z = {z}")
ax.set(xlabel="L", ylabel="slowest timescale (sweeps)")
ax.set_xticks(SIZES, map(str, SIZES))
ax.set_xticks([], minor=True)
ax.legend(fontsize="small")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/paper_exponent.png", dpi=90)
print("\nThe figure is in output/paper_exponent.png")
