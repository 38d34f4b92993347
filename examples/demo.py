"""Simulate the Ising runs that the README uses, and draw the spectra of one."""

from pathlib import Path

import xarray as xr

import xautocorr

output = Path("output")
output.mkdir(exist_ok=True)

print("Simulating a campaign of 8 × 8 spins into output/T*_seed*.csv")
for k, temperature in enumerate([2.9, 3.0, 3.1]):
    for seed in range(2):
        run = xautocorr.models.ising(8, temperature, 10_000, seed=[k, seed])
        run.to_dataframe().to_csv(output / f"T{temperature}_seed{seed}.csv")

print("Simulating 4 replicas of 12 × 12 spins at T = 2.3 into output/run.zarr")
run = xautocorr.models.ising(12, 2.3, 500_000, n_replicas=4, seed=0)
run = run.chunk(replica=1, step=2**17)
run.to_zarr(output / "run.zarr", mode="w", consolidated=False)

run = xr.open_zarr(output / "run.zarr", consolidated=False)
result = run.autocorr.spectrum(dim="step", replica_dim="replica").compute()

table = xautocorr.to_table(result).set_index("variable")
columns = ["average", "std_error", "tau_int", "tau_int_upper", "tau_dominant", "status"]
print(table[columns].to_string(float_format="{:.5g}".format))

xautocorr.plot(result, hue="variable").savefig(output / "spectrum.png", dpi=110)
print("The figure is in output/spectrum.png")
