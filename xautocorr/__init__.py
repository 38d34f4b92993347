"""Error analysis of Monte Carlo runs, as an xarray accessor."""
