"""What control variates gain, where the scatter of many seeds is the truth.

Run as `python -m benchmarks.control_variates`, or name some of the sections.
"""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import xautocorr
from benchmarks import engine_runs
from benchmarks.engine_runs import CACHE, EFFECTS, ERRORS, runs_of
from benchmarks.timing import row, run_sections, within

PULLS = {"low": 0.85, "high": 1.1, "form": ".2f"}


def estimated(samples):
    pooled = "replica" if "replica" in samples.dims else None
    return samples.autocorr.estimate("step", replica_dim=pooled, ensemble_dim="run")


def compared(plain, controls, truth=None):
    """Compare each observable with its plain average, over the runs."""
    result = xautocorr.control_variates(plain, *controls).autocorr.summary()
    before = plain.autocorr.summary().value
    missed = result.value - (result.value.mean("run") if truth is None else truth)
    pulls, moved = missed / result.std_error, result.value - before
    return xr.Dataset(
        {
            "gain": before.var("run") / result.value.var("run"),
            "pull": np.sqrt((pulls**2).mean("run")),
            "shift": moved.mean("run") / moved.std("run") * moved.sizes["run"] ** 0.5,
            "flagged": (result.status != 0).mean("run"),
            "silent": ((result.status == 0) & (abs(pulls) > 2)).mean("run"),
        }
    )


def noise_like(x, n_controls, alpha=0.5):
    """Make independent AR(1) chains, as controls that have nothing to do with x."""
    n_chains = n_controls * x.size // x.sizes["step"]
    noise = xautocorr.models.ar1(alpha, x.sizes["step"], n_replicas=n_chains, seed=0)
    return xr.DataArray(noise.values.reshape(-1, *x.shape), dims=("noise", *x.dims))


def lammps(n_runs=200, seed=0):
    runs = runs_of("LAMMPS, long NPT", n_runs, seed, CACHE)
    known = xr.DataArray([1.5, 2.0], {"known": ["Temp", "Press"]})
    samples = {
        "x": runs.drop_sel(observable=known.known.values),
        "zero": runs.sel(observable=known.known).drop_vars("observable") - known,
        "useless": noise_like(runs[0], 20),
    }
    a = estimated(xr.Dataset(samples))
    outcome, least = compared(a.x, [a.zero]), {"TotEng": 4, "Density": 1.6}
    for name in outcome.observable.values:
        one = outcome.sel(observable=name).map(float)
        within(f"`{name}`: gain", one.gain.item(), least.get(name, 1), form=".2f")
        within(f"`{name}`: RMS pull", one.pull.item(), **PULLS)
        shift = one["shift"].item()
        within(f"`{name}`: mean less the plain one, in errors", shift, -3, 3, ".1f")
        row(f"`{name}`: flagged, silent", f"{one.flagged:.1%}, {one.silent:.1%}")
    short = estimated(xr.Dataset(samples)[["x", "zero"]].isel(step=slice(1600)))
    worst = compared(short.x, [short.zero], samples["x"].mean(["run", "step"])).max()
    row("1600 rows: most flagged, silent", f"{worst.flagged:.1%}, {worst.silent:.1%}")
    pressure = runs.sel(observable="Press").mean("step")
    error = pressure.std() / n_runs**0.5
    row("Average `Press` of all runs", f"{pressure.mean():.5f} ± {error:.5f}")
    cost = outcome.gain / compared(a.x, [a.zero, a.useless]).gain - 1
    row("LAMMPS: variance added by 20 useless controls", f"{cost.median():.1%}")


_LANGEVIN = "fix 1 all nve\nfix 2 all langevin ${T} ${T} 1.0 ${seed}"
THERMOSTATS = {
    "`fix langevin`, `zero yes`, timestep 0.005": f"{_LANGEVIN} zero yes",
    "The same, timestep 0.015": f"timestep 0.015\n{_LANGEVIN} zero yes",
    "Without `zero yes`, timestep 0.005": _LANGEVIN,
    "`fix gjf`, `vel vfull`, timestep 0.015": "timestep 0.015\n"
    "fix 1 all gjf ${T} ${T} 1.0 ${seed} vel vfull\n"
    "compute_modify thermo_temp extra/dof 0",
}


def langevin(n_runs=8):
    """Try a thermostat's temperature where it is exact enough, and where it is not."""
    for name, fix in THERMOSTATS.items():
        with tempfile.TemporaryDirectory() as folder:
            runs = engine_runs.lammps(
                fix, ["Temp", "TotEng"], range(n_runs), Path(folder), n_steps=100_000
            )
        a = estimated(runs.to_dataset("observable"))
        result = xautocorr.control_variates(a.TotEng, a.Temp - 1.5).autocorr.summary()
        refuted = result.status & xautocorr.Status.BAD_MODEL.value > 0
        missed = abs(result.value - a.TotEng.mean().autocorr.summary().value)
        silent = (result.status == 0) & (missed > 2 * result.std_error)
        row(f"{name}: `Temp`", f"{a.Temp.mean():s}")
        row(f"{name}: refuted, silent", f"{refuted.sum():d}, {silent.sum():d}")


def exact_means():
    """Integrate the posterior means of the eight schools over tau."""
    tau = np.exp(np.linspace(-12, 7, 4000))[:, None]
    precisions = 1 / (ERRORS**2 + tau**2)
    total = precisions.sum(1, keepdims=True) + 1 / 25
    mu = (precisions * EFFECTS).sum(1, keepdims=True) / total
    log_evidence = (np.log(precisions) - precisions * EFFECTS**2).sum(1, keepdims=True)
    log_evidence += mu**2 * total - np.log(total)
    weights = np.exp(log_evidence / 2) * tau / (25 + tau**2)
    z = tau * precisions * (EFFECTS - mu)
    return (weights * np.hstack([mu, tau, z])).sum(0) / weights.sum()


def eight_schools():
    each = (
        runs_of("NUTS, eight schools", 100, k, CACHE, diverging=True) for k in (2, 3)
    )
    runs = xr.concat(each, "run")
    x = runs.sel(observable=["mu", "tau", *(f"z[{k}]" for k in range(8))])
    mu, tau, z = x.values[0], x.values[1], x.values[2:]
    effects, errors = (y[:, None, None, None] for y in (EFFECTS, ERRORS))
    force = (effects - mu - tau * z) / errors**2
    # The sampler moves in log tau, whose density has the Jacobian.
    by_log_tau = tau * (force * z).sum(0) + (25 - tau**2) / (25 + tau**2)
    dims = ("by", *x.dims[1:])
    gradient = xr.DataArray(
        [force.sum(0) - mu / 25, by_log_tau, *(tau * force - z)], dims=dims
    )
    position = xr.DataArray([mu, np.log(tau), *z], dims=dims)
    samples = {
        "x": x,
        "gradient": gradient,
        "product": gradient * position + 1,
        "useless": noise_like(x[0], 20),
    }
    truth = xr.DataArray(exact_means(), dims="observable")
    pairs = gradient * position.rename(by="of") + xr.DataArray(
        np.eye(10), dims=["by", "of"]
    )
    a, gains = estimated(xr.Dataset(samples | {"pairs": pairs})), {}
    for name, controls, least in [
        ("Gradients", [a.gradient], 4),
        ("With 10 products", [a.gradient, a["product"]], 1),
        ("With all 100 products", [a.gradient, a.pairs], 15),
        ("Gradients and 20 useless", [a.gradient, a.useless], 1),
        ("20 useless alone", [a.useless], 0),
    ]:
        outcome = compared(a.x, controls, truth)
        gain = gains[name] = outcome.gain
        within(f"{name}: median gain", gain.median().item(), least, form=".2f")
        row(f"{name}: range of the gains", f"{gain.min():.1f} to {gain.max():.1f}")
        within(f"{name}: RMS pull", np.sqrt((outcome.pull**2).mean()).item(), **PULLS)
        row(
            f"{name}: its range",
            f"{outcome.pull.min():.2f} to {outcome.pull.max():.2f}",
        )
        mean = outcome.mean()
        row(f"{name}: flagged, silent", f"{mean.flagged:.1%}, {mean.silent:.1%}")
    for name, ratio in {
        "alone": 1 / gains["20 useless alone"],
        "beside the gradients": gains["Gradients"] / gains["Gradients and 20 useless"],
    }.items():
        cost = ratio.median().item() - 1
        within(f"Variance added by 20 useless controls {name}", cost, high=0.1)


if __name__ == "__main__":
    run_sections([lammps, langevin, eight_schools])
