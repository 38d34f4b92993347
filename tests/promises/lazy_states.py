"""States with every kind of task in their graphs. Run by a release, it pickles them."""

import pickle
from pathlib import Path

import numpy as np
import xarray as xr

import xautocorr


def lazy_states():
    step = np.arange(3000)
    wave = np.sin(step**2.0 % 997 + np.arange(2)[:, None]) + 9 * np.exp(-step / 20)
    x = xr.DataArray(wave, dims=("replica", "step"), name="x").chunk(step=700)
    first = x[:, :1000].autocorr.state("step", discard=10)
    table = x[0].compute().autocorr.binning()
    return [
        x.autocorr.state("step", discard="auto", replica_dim="replica"),
        first.merge(x[:, 1000:].autocorr.state("step", offset=first.stop)),
        x.autocorr.state("step", resume=first),
        xautocorr.State.combine([x[0].autocorr.state(), x[1, :99].autocorr.state()]),
        xautocorr.from_binning(table.bin_variance, table.n_bins),
    ]


if __name__ == "__main__":
    Path("lazy.pickle").write_bytes(pickle.dumps(lazy_states()))
