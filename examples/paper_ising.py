"""The paper's two figures on the Ising model at T = 2.3."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xautocorr
from xautocorr.models import ising

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="32 times fewer steps")
length = 2**15 if parser.parse_args().quick else 2**20
SIZES = [4, 6, 8, 12, 16, 20]


def spectra(size, update, n_steps):
    m = ising(size, 2.3, n_steps, update=update, seed=size).magnetization
    powers = xr.concat([m, m**2, m**4], "observable").drop_attrs()
    powers["observable"] = ["M", "M²", "M⁴"]
    return powers.autocorr.spectrum("step")


figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")

result = spectra(12, "typewriter", 4 * length)
xautocorr.plot(result, hue="observable", panel="spectrum", ax=left)
print("L = 12, typewriter sweeps. The paper: a peak near 100 in M alone.")
table = xautocorr.to_table(result).set_index("observable")
columns = ["tau_int", "tau_int_lower", "tau_int_upper", "tau_dominant", "status"]
print(table[columns].round(1))

print("\nThe dominant timescale. The paper: single flips scale alike, typewriter")
print("sweeps are faster than random ones, and clusters scale better.")
print(f"{'L':>14}", *(f"{size:7}" for size in SIZES))
for update, line in [("random", ":"), ("typewriter", "--"), ("wolff", "-")]:
    results = [spectra(size, update, length).tau_dominant for size in SIZES]
    dominant = xr.concat(results, "size")
    for name, style in [("M", "C3+"), ("M²", "C0x")]:
        values = dominant.sel(observable=name).values
        print(f"{update:>11} {name:2}", *(f"{value:7.1f}" for value in values))
        # A cluster flip all but reverses M, which leaves it no slow mode to draw.
        if (update, name) != ("wolff", "M"):
            right.loglog(SIZES, values, style + line, label=f"{name}, {update}")
right.set(xlabel="L", ylabel="dominant timescale (steps)")
right.set_xticks(SIZES, map(str, SIZES))
right.set_xticks([], minor=True)
right.legend(fontsize="small")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/paper_ising.png", dpi=90)
print("\nThe figure is in output/paper_ising.png")
