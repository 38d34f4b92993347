"""The paper's two figures on its VAR(1) chain, and our numbers beside its own."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from xautocorr.models import var1

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="64 times fewer steps")
length = 2**18 if parser.parse_args().quick else 2**24

exact = var1(0).attrs
tau_int = exact["tau_int"]
timescales = np.array(exact["timescales"])
weights = np.array(exact["weights"])


def exact_naive(size):
    """The expectation of the naive estimate, mode by mode."""
    alpha = np.exp(-1 / timescales)[:, None]
    return tau_int - weights @ (2 * alpha * (1 - alpha**size) / (1 - alpha) ** 2) / size


figure, (estimates, biases, spectra) = plt.subplots(
    1, 3, figsize=(13, 3.8), layout="constrained"
)

runs = xr.concat(
    [var1(length, seed=seed).autocorr.binning() for seed in range(10)], "run"
).sel(bin_size=slice(2, length // 256))
size = runs.bin_size.values
mean, error = runs.mean("run"), runs.std("run", ddof=1) / np.sqrt(10)
expected = {
    "naive": exact_naive(size),
    "corrected": 2 * exact_naive(size) - exact_naive(size // 2),
}
for name, colour in [("naive", "C3"), ("corrected", "C0")]:
    values, errors = mean[f"tau_{name}"], error[f"tau_{name}"]
    style = {"fmt": "o", "ms": 4, "color": colour, "label": name}
    estimates.errorbar(size, values, errors, **style)
    biases.errorbar(size, abs(values - tau_int), errors, **style)
    biases.plot(size, abs(expected[name] - tau_int), color=colour, lw=1)
estimates.axhline(tau_int, color="k", lw=1, label="exact")
estimates.set(xscale="log", xlabel="bin size", ylabel="estimate of tau_int")
biases.set(xscale="log", yscale="log", xlabel="bin size", ylim=(1e-2, 200))
biases.set_ylabel("|bias|; lines are exact")
estimates.legend()

print(f"Bias of tau_int, 10 runs of {length} steps. The paper: the naive one falls")
print("as 1/M, and the corrected one exponentially.")
print(f"{'M':>6} {'naive':>16} {'exact':>7} {'corrected':>16} {'exact':>7}")
for i in np.flatnonzero((size >= 128) & (size <= 4096)):
    cells = [
        f"{mean[f'tau_{name}'][i] - tau_int:9.2f} ± {error[f'tau_{name}'][i]:.2f} "
        f"{expected[name][i] - tau_int:7.2f}"
        for name in expected
    ]
    print(f"{size[i]:6}", *cells)

state = var1(4 * length, seed=10).autocorr.state()
print(f"\nThe spectrum of {4 * length} steps, as weight at timescale")
print(f"{'exact':>10}: tau_int {tau_int:.3f}; 3.59 at 9.5, 10.71 at 66.2")
print(f"{'the paper':>10}: tau_int 104.38")
for method, marker in [("gls", "x"), ("likelihood", "o")]:
    result = state.spectrum(method)
    x = result.weight * result.variance
    peaks = []
    for timescale in timescales:
        peak = x.sel(timescale=slice(timescale / 2.5, timescale * 2.5))
        centre = np.exp(np.log(peak.timescale).weighted(peak).mean())
        peaks.append(f"{peak.sum():.2f} at {centre:.1f}")
    print(
        f"{method:>10}: tau_int {result.tau_int:.2f} ± {result.tau_int_error:.2f};",
        ", ".join(peaks),
    )
    x = x.where(x > 0)
    spectra.plot(x.timescale, x, marker, fillstyle="none", label=method)
spectra.vlines(timescales, 0, weights * exact["variance"], "k", label="exact")
spectra.set(xscale="log", xlim=(1, 1e4), xlabel="timescale", ylabel="weight × variance")
spectra.legend()

Path("output").mkdir(exist_ok=True)
figure.savefig("output/paper_var1.png", dpi=90)
print("\nThe figure is in output/paper_var1.png")
