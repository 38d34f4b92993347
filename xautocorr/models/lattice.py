"""This module simulates the ferromagnetic Ising model on a periodic square lattice."""

from typing import Any, Literal

import numpy as np
import xarray as xr

from xautocorr.compiling.compiled import Floats, Integers, compiled, subroutine
from xautocorr.inputs.options import count

_UPDATES = ("typewriter", "random", "wolff")
_TYPEWRITER, _RANDOM, _WOLFF = range(3)


def ising(
    size: int,
    temperature: float,
    n_steps: int,
    *,
    update: Literal["typewriter", "random", "wolff"] = "typewriter",
    n_replicas: int | None = None,
    n_warmup: int = 1000,
    seed: Any = None,
    field: float = 0.0,
) -> xr.Dataset:
    """Simulate size × size spins, and return `magnetization` and `energy` per site.

    Parameters
    ----------
    update
        What one step is: a Metropolis sweep row by row ("typewriter"), size² Metropolis
        updates of random sites ("random"), or the flip of one cluster ("wolff").
    n_replicas
        If given, this many independent runs along the dimension `replica`.
    n_warmup
        Steps from the random start to the first sample.
    seed
        Anything that `numpy.random.default_rng` takes.
    field
        An external field h, which adds −h times the magnetization to the energy.

    Examples
    --------
    >>> dict(xautocorr.models.ising(8, 2.3, 100, n_replicas=2, seed=0).sizes)
    {'replica': 2, 'step': 100}
    """
    if update not in _UPDATES:
        raise ValueError(f"update must be one of {_UPDATES}, not {update!r}")
    if not temperature > 0:
        raise ValueError(f"temperature must be positive, not {temperature}")
    if not np.isfinite(field):
        raise ValueError(f"field must be finite, not {field}")
    n_chains = 1 if n_replicas is None else count("n_replicas", n_replicas, 1)
    n_warmup = count("n_warmup", n_warmup)
    sites = np.arange(count("size", size, 2) ** 2).reshape(size, size)
    rolled_sites = [
        np.roll(sites, shift, axis).ravel() for shift in (1, -1) for axis in (0, 1)
    ]
    neighbours = np.ascontiguousarray(np.transpose(rolled_sites))

    samples = np.empty((n_chains, 2, n_warmup + count("n_steps", n_steps)))
    beta, kind = 1 / temperature, _UPDATES.index(update)
    generators = np.random.default_rng(seed).spawn(n_chains)
    for run, rng in zip(samples, generators, strict=True):
        spins = rng.choice([-1, 1], sites.size)
        _simulate(spins, neighbours, beta, float(field), kind, rng, run)
    runs = xr.Dataset(
        {
            name: (
                ("replica", "step"),
                samples[:, i, n_warmup:] / sites.size,
                {"long_name": f"{name} per site"},
            )
            for i, name in enumerate(["magnetization", "energy"])
        },
        attrs={"size": int(size), "temperature": float(temperature), "update": update},
    )
    if field:
        runs.attrs["field"] = float(field)
    return runs.isel(replica=0) if n_replicas is None else runs


@compiled
def _simulate(
    spins: Integers,
    neighbours: Integers,
    beta: float,
    field: float,
    update: int,
    rng: np.random.Generator,
    samples: Floats,
) -> None:
    n_sites = len(spins)
    stack = np.empty(n_sites, np.int64)
    bond_probability = -np.expm1(-2 * beta)
    # Tabulate the Metropolis ratio of a flip, by the spin and by the number of its
    # neighbours that have the same sign.
    flip_ratios = np.empty((2, 5))
    for is_up in range(2):
        for n_aligned in range(5):
            flip_ratios[is_up, n_aligned] = np.exp(
                -2 * beta * (2 * n_aligned - 4 + (2 * is_up - 1) * field)
            )
    for step in range(samples.shape[1]):
        if update == _WOLFF:
            _flip_cluster(spins, neighbours, bond_probability, beta * field, rng, stack)
        else:
            for attempt in range(n_sites):
                site = attempt if update == _TYPEWRITER else int(rng.random() * n_sites)
                alignment = spins[site] * _neighbour_sum(spins, neighbours, site)
                ratio = flip_ratios[(spins[site] + 1) // 2, alignment // 2 + 2]
                if ratio >= 1 or rng.random() < ratio:
                    spins[site] = -spins[site]
        magnetization = bond_sum = 0
        for site in range(n_sites):
            magnetization += spins[site]
            bond_sum += spins[site] * (
                spins[neighbours[site, 0]] + spins[neighbours[site, 1]]
            )
        samples[0, step], samples[1, step] = (
            magnetization,
            -bond_sum - field * magnetization,
        )


@subroutine
def _neighbour_sum(spins: Integers, neighbours: Integers, site: int) -> int:
    spin_sum = 0
    for side in range(4):
        spin_sum += spins[neighbours[site, side]]
    return spin_sum


@subroutine
def _flip_cluster(
    spins: Integers,
    neighbours: Integers,
    bond_probability: float,
    beta_field: float,
    rng: np.random.Generator,
    stack: Integers,
) -> None:
    """Flip one Wolff cluster. A site flips when it joins, so it cannot join twice.

    With an external field h, the flip is then accepted by the Metropolis rule for the
    field's energy, and undone otherwise. `beta_field` is β·h.
    """
    stack[0], n_waiting = int(rng.random() * len(spins)), 1
    old_spin = spins[stack[0]]
    spins[stack[0]] = -old_spin
    # Finished sites are stored from the far end of `stack`, so the flip can be undone.
    n_done = 0
    while n_waiting:
        n_waiting, n_done = n_waiting - 1, n_done + 1
        site = stack[-n_done] = stack[n_waiting]
        for side in range(4):
            neighbour = neighbours[site, side]
            if spins[neighbour] == old_spin and rng.random() < bond_probability:
                spins[neighbour] = -old_spin
                stack[n_waiting] = neighbour
                n_waiting += 1
    cost = 2 * beta_field * old_spin * n_done
    if cost > 0 and rng.random() >= np.exp(-cost):
        for k in range(n_done):
            spins[stack[-1 - k]] = old_spin
