"""Estimates: their error bars, their covariance, and their cost beside pyerrors'.

Run as `python -m benchmarks.estimates [section ...]`.
"""

import tempfile

import numpy as np
import pandas as pd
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
    a = averages(x=x, x2=x**2, y=y, xy=x * (x + y), s2=(x + y) ** 2)
    yield "Ratio", (a.x + 3) / (a.y + 2), 1.5
    yield "Variance", a.x2 - a.x**2, 1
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


def binder():
    """The Binder ratio of Gaussian samples, whose fourth power is very skewed."""
    for alpha, n_steps in [(0.9, 7600), (0.9, 76_000), (0, 400), (0, 4000)]:
        x = ar(alpha, 5, n_steps)
        a = averages(x2=x**2, x4=x**4)
        found = (1 - a.x4 / (3 * a.x2**2)).autocorr.summary()
        missed, flagged = abs(found.value) > 2 * found.std_error, found.status != 0
        ess = round(n_steps * (1 - alpha) / (1 + alpha))
        name = f"Binder ratio, AR({alpha}), {ess} effective samples"
        within(f"{name}: silent", (missed & ~flagged).mean().item(), high=0.08)
        within(f"{name}: flagged", flagged.mean().item(), high=0.1)


def cuts(runs, labelled):
    """The name of each way to cut a run, a function for its estimates, and the truth.

    x is an AR(0.9) chain, and y a slightly noisy copy of it.
    """

    def pair(n_steps, **sizes):
        x = ar(0.9, 0, n_steps, run=runs, **sizes)
        if labelled:
            x = x.assign_coords({dim: range(x.sizes[dim]) for dim in x.dims})
        return x, x + 0.1 * ar(0, 1, n_steps, run=runs, **sizes)

    def of(samples, **options):
        return samples.autocorr.estimate("step", **options)

    x, y = pair(STEPS)
    yield "x + y[100:]", lambda: of(x) + of(y[:, 100:]), 0
    yield "x + y[::2]", lambda: of(x) + of(y[:, ::2]), 0
    yield "x + y, of which one is named", lambda: of(x) + of(y, ensemble="a"), 0
    yield "x − y[100:]", lambda: of(x) - of(y[:, 100:]), 0
    yield (
        "x[1000:] + y[:-1000], under one name",
        lambda: of(x[:, 1000:], ensemble="a") + of(y[:, :-1000], ensemble="a"),
        0,
    )
    yield "y[::10] over x", lambda: of(y[:, ::10] + 5) / of(x + 5), 1
    yield "x − y, with `discard=100` for y", lambda: of(x) - of(y, discard=100), 0
    long, _ = pair(110_000)
    yield (
        "110,000 steps less their first 100,000",
        lambda: of(long) - of(long[:, :100_000]),
        0,
    )
    seeds, _ = pair(4000, seed_number=8)
    pooled = {"replica_dim": "seed_number"}
    yield (
        "Eight pooled seeds plus three of them",
        lambda: of(seeds, **pooled) + of(seeds[:, [1, 4, 6]], **pooled),
        0,
    )


def slices():
    for labelled in (True, False):
        for name, estimates, truth in cuts(300, labelled):
            name += ", labelled" if labelled else ", without labels"
            try:
                found = estimates().autocorr.summary()
            except ValueError:
                row(name, "refused")
                continue
            pull = (((found.value - truth) / found.std_error) ** 2).mean().item() ** 0.5
            flagged = (found.status != 0).mean().item()
            within(f"{name} ({flagged:.1%} flagged): RMS pull", pull, 0.85, 1.15, ".2f")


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


def many_components():
    """χ²/n of the true mean, under the matrix of independent samples."""
    ours, theirs = [], []
    for seed in range(5):
        x = ar(0, seed, 32_768, i=500)
        average = x.mean("step").values
        matrices = x.autocorr.covariance("step").values, np.cov(x.values) / 32_768
        for chi2, matrix in zip((ours, theirs), matrices, strict=True):
            chi2.append(average @ np.linalg.solve(matrix, average))
    within(
        "500 components of 32,768 independent samples: χ² over that with `np.cov`",
        np.mean(ours) / np.mean(theirs),
        0.95,
        1.05,
        ".2f",
    )


def histograms():
    def normalised(counts):
        return lambda: (counts / counts.sum()).autocorr.summary()

    few, many = (
        (10 + ar(0.5, 0, 2000, entry=n)).autocorr.estimate("step")
        for n in (1000, 10_000)
    )
    peak = peak_bytes(normalised(many)) / 1e6
    at_most("Peak of normalising 10,000 entries, with the summary", peak, 500, " MB")
    cost = ratio(normalised(many), normalised(few), 3)
    at_most("Its time over that for 1000 entries", cost, 15)


def campaigns():
    """A hundred independent runs, from their samples to the error of their mean."""

    def mean(runs, named):
        names = (f"run {k}" if named else None for k in range(len(runs)))
        each = [
            x.autocorr.estimate(ensemble=n) for x, n in zip(runs, names, strict=True)
        ]
        return xr.concat(each, "run").mean().autocorr.summary()

    runs = [xautocorr.models.ar1(0.8, 8000 + 100 * k, seed=k) for k in range(100)]
    cost = ratio(lambda: mean(runs, False), lambda: mean(runs, True), 5)
    at_most("100 runs without names or labels, over the same with names", cost, 1.3)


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
            y = x.assign_coords(step=pd.RangeIndex(0, 10 * n_steps, 10))
            cost = ratio(lambda y=y: y.autocorr.estimate("step"), total, 5)
            row("The same with steps that are labelled 0, 10, 20, …", f"{cost:.2f}×")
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
    sections = [silent_misses, binder, slices, covariance, many_components]
    run_sections([*sections, histograms, campaigns, speed, archives])
