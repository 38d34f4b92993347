"""Many seeds of real engines, as arrays (observable, run, [replica,] step)."""

import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import xautocorr

NPT_INPUT = Path(__file__).parents[2] / "shared/data/lammps-own/npt.in"
CACHE = Path(tempfile.gettempdir(), "xautocorr-engines")
THERMO = ["Temp", "PotEng", "TotEng", "Enthalpy", "Press", "Density"]
# The rows in which the lattice melts.
MELTING = 200
# Rubin's eight schools: the effects, and their errors.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def run_lammps(fix, seed, log, temperature=1.5, n_steps=20_000):
    """The Lennard-Jones fluid of npt.in, with another fix if one is given."""
    script = NPT_INPUT.read_text().splitlines()
    script = [fix if fix and line.startswith("fix") else line for line in script]
    script = [f"run {n_steps}" if line.startswith("run") else line for line in script]
    values = {
        "seed": 1 + seed,
        "dt": 0.005,
        "T": temperature,
        "T2": temperature,
        "P": 2,
    }
    flags = [word for k, v in values.items() for word in ("-var", k, str(v))]
    command = ["lmp", "-screen", "none", "-log", log, *flags]
    subprocess.run(command, input="\n".join(script), text=True, check=True)


def lammps(fix, names, seeds, folder, n_steps=20_000, melting=MELTING):
    log, runs = folder / "log.lammps", []
    for seed in seeds:
        run_lammps(fix, seed, log, n_steps=n_steps)
        runs.append(xautocorr.open_run(log)[names].to_dataarray().values[:, melting:])
    return _labelled(np.stack(runs, 1), names)


def _eight_schools(centred):
    import numpyro
    from numpyro import distributions as d

    mu = numpyro.sample("mu", d.Normal(0, 5))
    tau = numpyro.sample("tau", d.HalfCauchy(5))
    if centred:
        theta = numpyro.sample("theta", d.Normal(mu, tau).expand([8]))
    else:
        z = numpyro.sample("z", d.Normal().expand([8]))
        theta = numpyro.deterministic("theta", mu + tau * z)
    numpyro.sample("effects", d.Normal(theta, ERRORS), obs=EFFECTS)


def _regression():
    import numpyro
    from numpyro import distributions as d

    rng = np.random.default_rng(0)
    x = rng.standard_normal((60, 4)) + rng.standard_normal((60, 1))
    y = x @ [1.0, -0.5, 0.0, 0.3] + rng.standard_normal(60)
    beta = numpyro.sample("beta", d.Normal(0, 5).expand([4]))
    sigma = numpyro.sample("sigma", d.HalfNormal(2))
    numpyro.sample("y", d.Normal(x @ beta, sigma), obs=y)


def nuts(model, seeds, folder, diverging=False):
    """NumPyro with its defaults: 4 chains of 1000 draws, after as many to warm up."""
    import jax
    from numpyro import infer

    @jax.jit
    def chain(key):
        sampler = infer.NUTS(model)
        run = infer.MCMC(sampler, num_warmup=1000, num_samples=1000, progress_bar=False)
        run.run(key)
        return run.get_samples() | (run.get_extra_fields() if diverging else {})

    keys = (key for seed in seeds for key in jax.random.split(jax.random.key(seed), 4))
    chains = [chain(key) for key in keys]
    columns = {}
    for name in chains[0]:
        draws = np.array([c[name] for c in chains], float).reshape(
            -1, 4, 1000, chains[0][name][0].size
        )
        for k in range(draws.shape[-1]):
            columns[name + f"[{k}]" * (draws.shape[-1] > 1)] = draws[..., k]
    return _labelled(np.stack(list(columns.values())), list(columns))


def emcee(seeds, folder):
    """24 walkers on a bent Gaussian, each taken for a replica."""
    import emcee

    def log_density(p):
        return (
            -(p[:, 0] ** 2 + 4 * (p[:, 1] - 0.3 * p[:, 0] ** 2) ** 2 + p[:, 2] ** 2) / 2
        )

    runs = []
    for seed in seeds:
        sampler = emcee.EnsembleSampler(24, 3, log_density, vectorize=True)
        state = np.random.MT19937(seed)
        start = np.random.Generator(state).standard_normal((24, 3))
        random = np.random.RandomState(state).get_state()
        sampler.run_mcmc(emcee.State(start, random_state=random), 4500)
        runs.append(sampler.get_chain(discard=500).T)
    return _labelled(np.stack(runs, 1), ["x", "y", "z"])


def _labelled(values, names):
    dims = ["observable", "run", *["replica"] * (values.ndim == 4), "step"]
    return xr.DataArray(values, {"observable": names}, dims)


_NVT = ["Temp", "PotEng", "TotEng", "Press"]
ENGINES = {
    "NUTS, eight schools": functools.partial(nuts, lambda: _eight_schools(False)),
    "NUTS, regression": functools.partial(nuts, _regression),
    "NUTS, funnel": functools.partial(nuts, lambda: _eight_schools(True)),
    "LAMMPS, NPT": functools.partial(lammps, None, THERMO),
    "LAMMPS, long NPT": functools.partial(
        lammps, None, THERMO, n_steps=100_000, melting=400
    ),
    "LAMMPS, Nosé-Hoover": functools.partial(
        lammps, "fix 1 all nvt temp ${T} ${T} 0.5", _NVT
    ),
    "LAMMPS, Langevin": functools.partial(
        lammps, "fix 1 all nve\nfix 2 all langevin ${T} ${T} 1.0 ${seed}", _NVT
    ),
    "emcee": emcee,
}


def runs_of(name, n_runs, seed, cache, **options):
    """They are made once, and kept in the folder `cache`."""
    folder = Path(
        cache,
        "-".join([*name.replace(",", "").split(), str(n_runs), str(seed), *options]),
    )
    if not (folder / "done").exists():
        folder.mkdir(parents=True, exist_ok=True)
        runs = ENGINES[name](
            range(seed * n_runs, (seed + 1) * n_runs), folder, **options
        )
        runs.to_netcdf(folder / "runs.nc")
        (folder / "done").touch()
    return xr.load_dataarray(folder / "runs.nc")
