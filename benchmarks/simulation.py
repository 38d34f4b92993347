"""Runs of a process, reduced to what the benchmarks need and kept on disk."""

import hashlib
import pickle
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

import xautocorr
from benchmarks import peers
from xautocorr.log_binning.samples import states_of
from xautocorr.spectra.curves.curve import Curve
from xautocorr.spectra.curves.pooling import scaled, tally


class Runs(NamedTuple):
    state: xautocorr.State
    curve: Curve
    estimates: dict[str, np.ndarray]
    """Each peer's tau_int of each run."""


def draw(process, length, n_seeds, seed):
    """(seed, step), or (seed, replica, step) with `length` samples in all."""
    rng = np.random.default_rng([seed, length, *process.name.encode()])
    n = process.n_replicas
    chains = np.array([process.draw(rng, length // n) for _ in range(n_seeds * n)])
    if n == 1:
        return xr.DataArray(chains, dims=("seed", "step"))
    return xr.DataArray(
        chains.reshape(n_seeds, n, -1), dims=("seed", "replica", "step")
    )


def curve_of(chains):
    """The binning curves of chains (series, replica, step)."""
    with np.errstate(all="ignore"):
        sums = tally(states_of(chains, 0))
    return scaled(sums.curve, sums.variance, sums.variance > 0)


def simulate(process, length, n_seeds, seed, others=peers.PEERS, cache=None):
    """With a folder as `cache`, read the runs from there, or leave them there."""
    if cache:
        key = repr((process.name, process.tau_int, length, n_seeds, seed, *others))
        file = Path(cache, hashlib.sha256(key.encode()).hexdigest()[:16])
        if not file.exists():
            runs = simulate(process, length, n_seeds, seed, others)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.with_suffix(".new").write_bytes(pickle.dumps(runs))
            file.with_suffix(".new").replace(file)
        return pickle.loads(file.read_bytes())
    chains = draw(process, length, n_seeds, seed)
    replica_dim = "replica" if process.n_replicas > 1 else None
    return Runs(
        xautocorr.state(chains, "step", replica_dim=replica_dim),
        curve_of(chains.values.reshape(n_seeds, process.n_replicas, -1)),
        {name: np.array([*map(peer, chains.values)]) for name, peer in others.items()},
    )


def rms_error(estimates, process):
    """Relative. Runs where a peer gives no answer are left out, in its favour."""
    return np.sqrt(np.nanmean((np.asarray(estimates) / process.tau_int - 1) ** 2))
