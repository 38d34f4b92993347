"""Estimates: their error bars, their covariance, and their cost beside pyerrors'.

Run as `python -m benchmarks.estimates [section ...]`.
"""

import tempfile

import numpy as np
import xarray as xr

import xautocorr
from benchmarks.timing import at_most, peak_bytes, ratio, row, run_sections, within

RUNS, STEPS = 1000, 10_000


def ar(alpha, seed, n_steps=STEPS, **sizes):
    """Chains of unit variance, along these dimensions and `step`."""
    sizes = sizes or {"run": RUNS}
    n = int(np.prod(list(sizes.values())))
    x = xautocorr.models.ar1(alpha, n_steps, n_replicas=n, seed=seed)
    return xr.DataArray(x.values.reshape(*sizes.values(), -1), dims=(*sizes, "step"))


def averages(**samples):
    return xr.Dataset(samples).autocorr.estimate("step")


def derived_quantities():
    """The name of each, its estimates along `run`, and the truth."""
    x, y = ar(0.9, 0), ar(0.5, 1)
    a = averages(x=x, x2=x**2, x4=x**4, y=y, xy=x * (x + y), s2=(x + y) ** 2)
    yield "Ratio", (a.x + 3) / (a.y + 2), 1.5
    yield "Variance", a.x2 - a.x**2, 1
    yield "Binder ratio", 1 - a.x4 / (3 * a.x2**2), 0
    yield "Correlation coefficient", a.xy / np.sqrt(a.x2 * a.s2), 0.5**0.5
    yield "Free energy, −log⟨exp(x/2)⟩", -np.log(averages(w=np.exp(x / 2)).w), -1 / 8

    t = xr.DataArray([0.0, 1.0], dims="t")
    c = averages(c=np.exp(-0.3 * t) * (1 + 0.3 * x + 0.1 * t * y)).c
    yield "Effective mass", np.log(c.isel(t=0) / c.isel(t=1)), 0.3
    c = averages(a=x + y, b=x + 0.2 * ar(0.99, 2))
    yield "Difference that uncovers a slow mode", c.a - c.b, 0

    sign = xr.where(y > -0.5, 1, -1)
    yield "Under a sign of 0.38", (x + 1).autocorr.estimate("step", sign=sign), 1
    z = averages(z=np.exp(1j * (x + 0.5))).z
    yield "Phase of a complex average", np.arctan2(z.imag, z.real), 0.5
    short = ar(0.8, 3, 2000).autocorr.estimate("step")
    yield "Product of two ensembles", (a.x + 1) * (short + 2), 2
    x = ar(0.9, 4, 1000, run=RUNS, replica=8)
    a = xr.Dataset({"x": x, "x2": x**2}).autocorr.estimate(
        "step", replica_dim="replica"
    )
    yield "Variance of 8 replicas of 1000 steps", a.x2 - a.x**2, 1


def silent_misses():
    for name, estimates, truth in derived_quantities():
        found = estimates.autocorr.summary()
        missed = abs(found.value - truth) > 2 * found.std_error
        flagged = found.status != 0
        label = f"{name} ({flagged.mean():.1%} flagged)"
        within(label, (missed & ~flagged).mean().item(), high=0.09)


def vectors(runs=400, n_steps=20_000):
    """The name of each kind, and its samples (run, i, step), whose mean is 0."""

    def noise(alpha, seed, n=1):
        return ar(alpha, seed, n_steps, run=runs, i=n).values

    i = np.linspace(0, 1, 10)[:, None]
    yield "10, sharing a slow mode", (1 + i) * noise(0.95, 0) + 0.02 * noise(0, 1, 10)
    modes = np.concatenate(
        [noise(a, k) for k, a in enumerate(0.97 * i[:, 0] ** 0.3)], 1
    )
    mixing = np.exp(-3 * abs(i - i.T))
    yield "10, mixing ten timescales", mixing @ modes
    yield "20, a random walk along them", noise(0.8, 2, 20).cumsum(1)
    k = np.linspace(0, 1, 20)[:, None]
    smooth = np.cos(np.pi * k * np.arange(20)) / (1 + np.arange(20)) ** 2
    modes = [noise(0.98 ** (1 + n * n), 10 + n) for n in range(20)]
    yield "20, smooth, with the long waves slow", smooth @ np.concatenate(modes, 1)


def covariance():
    """A constant is fitted, with the error that the matrix implies."""
    for name, x in vectors():
        x = xr.DataArray(x, dims=("run", "i", "step"))
        inverse = np.linalg.inv(x.autocorr.covariance("step", between="i").values)
        average, weight = x.mean("step").values, inverse.sum((1, 2))
        fitted = (inverse.sum(1) * average).sum(1) / weight
        left = average - fitted[:, None]
        chi2 = np.einsum("ri,rij,rj->r", left, inverse, left) / (x.sizes["i"] - 1)
        at_most(f"{name}: RMS pull", np.mean(fitted**2 * weight) ** 0.5, 1.25, "")
        within(f"{name}: χ²/dof", chi2.mean(), 0.8, 1.2, ".2f")


def our_mass(c):
    c = c.autocorr.estimate("step")
    return np.log(c / c.shift(t=-1)).autocorr.summary()


def their_mass(c):
    import pyerrors

    mass = pyerrors.Corr([pyerrors.Obs([x], ["run"]) for x in c.values]).m_eff()
    mass.gamma_method()


def speed():
    for n, n_steps, least in [(64, 10**6, 20), (4096, 5000, 2)]:
        c = 10 + ar(0.8, 0, n_steps, t=n)
        lead = ratio(lambda c=c: their_mass(c), lambda c=c: our_mass(c), 2)
        work = f"Effective mass of {n} × {n_steps:,} samples: pyerrors' time over ours"
        row(work, f"{lead:.1f}×", f"≥ {least}×", lead >= least)


def archives():
    for n, n_steps in [(64, 10**6), (1, 64 * 10**6)]:
        with tempfile.TemporaryDirectory() as folder:
            x = ar(0.8, 0, n_steps, t=n).T.chunk(step=2**21 // n)
            x.to_dataset(name="x").to_zarr(folder, mode="w")
            x = xr.open_zarr(folder).x
            total = x.sum("step", skipna=False).compute
            cost = ratio(lambda x=x: x.autocorr.estimate("step"), total, 5)
            at_most(f"`estimate` over `sum`, zarr of {n} × {n_steps:,}", cost, 1.5)
            peaks = [
                peak_bytes(lambda y=y: y.autocorr.estimate("step")) / 1e6
                for y in (x[: n_steps // 4], x)
            ]
            row(
                "Its peak at a quarter and at all of it",
                "{:.0f} and {:.0f} MB".format(*peaks),
            )
    x = ar(0.5, 0, 3750, i=2000)
    weights = np.exp(x[0] / 4)
    peak = peak_bytes(lambda: x.autocorr.reweight(weights, "step"))
    row("Peak of `reweight` of 57 MiB in 2000 series", f"{peak / 2e6:.0f} kB a series")


if __name__ == "__main__":
    run_sections([silent_misses, covariance, speed, archives])
