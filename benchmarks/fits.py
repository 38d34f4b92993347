"""Fits with known answers, beside those of pyerrors and lsqfit.

Run as `python -m benchmarks.fits [section ...]`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg

import xautocorr
from benchmarks.estimates import ar
from benchmarks.timing import at_most, ratio, row, run_sections, seconds, within

SEEDS = 200


class Case(NamedTuple):
    name: str
    samples: xr.DataArray
    """(seed, t, step), with the x values as the coordinate t. Padding is NaN."""
    model: Callable
    """model(np, t, a, m), for any module np. The answer is `m`."""
    truth: float
    correlated: bool = True
    ensembles: bool = False
    """Whether each t is a run of its own."""


def decay(np, t, a, m):
    return a * np.exp(-m * t)


def correlator(alpha, n_t, n_steps, seed, seeds=SEEDS):
    """exp(−t/5), with 30% of noise that is correlated over ten slices."""
    t = np.arange(float(n_t))
    mixing = linalg.cholesky(0.9 ** abs(t[:, None] - t), lower=True)
    noise = ar(alpha, seed, n_steps, seed_=seeds, t=n_t).rename(seed_="seed")
    noise = noise.copy(data=mixing @ noise.values).assign_coords(t=t)
    return (1 + 0.3 * noise) * np.exp(-0.2 * noise.t)


def oscillator(n_sweeps=4000, n_t=32, omega=0.5, seeds=SEEDS):
    """⟨x(0) x(t)⟩ of a path integral by Metropolis sweeps, and its exact gap."""
    rng, path = np.random.default_rng(0), np.zeros((seeds, n_t))
    found = np.empty((seeds, 10, n_sweeps))
    for sweep in range(-500, n_sweeps):
        for parity in (0, 1):
            pull = (np.roll(path, 1, 1) + np.roll(path, -1, 1))[:, parity::2]
            old = path[:, parity::2]
            new = old + rng.uniform(-1.5, 1.5, old.shape)
            cost = (1 + omega**2 / 2) * (new**2 - old**2) - pull * (new - old)
            path[:, parity::2] = np.where(
                rng.exponential(size=old.shape) > cost, new, old
            )
        found[..., sweep] = np.fft.irfft(abs(np.fft.rfft(path)) ** 2)[:, :10] / n_t
    samples = xr.DataArray(found, {"t": np.arange(10.0)}, ("seed", "t", "step"))
    return samples, np.arccosh(1 + omega**2 / 2)


def cases():
    c = correlator(0.8, 12, 4000, 0)
    yield Case("12 points, correlated", c, decay, 0.2)
    yield Case("12 points, uncorrelated", c, decay, 0.2, correlated=False)
    c, gap = oscillator()

    def cosh(np, t, a, m):
        return a * (np.exp(-m * t) + np.exp(-m * (32 - t)))

    yield Case("Harmonic oscillator", c, cosh, gap)
    yield Case("The same, uncorrelated", c, cosh, gap, correlated=False)
    yield Case("30 points from 100 samples", correlator(0, 30, 100, 1), decay, 0.2)
    t = xr.DataArray([0.1, 0.2, 0.4, 0.7, 1.0], dims="t")
    alphas, lengths = [0.95, 0.9, 0.8, 0.5, 0.0], [8000, 5000, 3000, 2000, 1000]
    runs = [ar(a, k, 8000, run=SEEDS).rename(run="seed") for k, a in enumerate(alphas)]
    runs = [x.where(x.step < n) for x, n in zip(runs, lengths, strict=True)]
    runs = (xr.concat(runs, "t") + 0.2 + t).assign_coords(t=t).transpose("seed", ...)
    yield Case(
        "Five ensembles", runs, lambda np, t, a, m: m + a * t, 0.2, ensembles=True
    )


def averaged(case):
    return case.samples.autocorr.estimate(
        "step", ensemble_dim="t" if case.ensembles else None
    )


def ours(case, points=None):
    points = averaged(case) if points is None else points
    found = points.autocorr.fit(
        "t",
        lambda t, a, m: case.model(np, t, a, m),
        {"a": 1, "m": 0.3},
        correlated=case.correlated,
    )
    m = found.m.autocorr.summary()
    return m.value.values, m.std_error.values, found.p_value.values, m.status.values


def averaged_by_pyerrors(case):
    import pyerrors

    for run in case.samples.values:
        points = [
            pyerrors.Obs([x[~np.isnan(x)]], [f"e{k * case.ensembles}"])
            for k, x in enumerate(run)
        ]
        for point in points:
            point.gamma_method()
        yield points


def by_pyerrors(case, runs=None):
    import autograd.numpy
    import pyerrors

    for points in runs or averaged_by_pyerrors(case):
        found = pyerrors.least_squares(
            case.samples.t.values,
            points,
            lambda p, t: case.model(autograd.numpy, t, p[0], p[1]),
            silent=True,
            initial_guess=[1, 0.3],
            correlated_fit=case.correlated,
        )
        found.gamma_method()
        yield found[1].value, found[1].dvalue, found.p_value


def by_lsqfit(case):
    """From 100 bins, as its manual advises for autocorrelated samples."""
    import gvar
    import lsqfit

    for run in case.samples.values:
        bins = np.array([x[~np.isnan(x)].reshape(100, -1).mean(1) for x in run])
        average = gvar.dataset.avg_data
        points = [*map(average, bins)] if case.ensembles else average(bins.T)
        found = lsqfit.nonlinear_fit(
            **{"data" if case.correlated else "udata": (case.samples.t.values, points)},
            fcn=lambda t, p: case.model(gvar, t, *p),
            p0=[1, 0.3],
        )
        yield found.p[1].mean, found.p[1].sdev, found.Q


def scores(truth, value, error, p_value):
    """The RMS pull, and the share of p-values below 0.05."""
    return np.sqrt(np.mean(((value - truth) / error) ** 2)), np.mean(p_value < 0.05)


def report(name, truth, found, peers):
    *found, status = found
    pull, rejected = scores(truth, *found)
    theirs = {k: scores(truth, *np.transpose(list(x))) for k, x in peers.items()}
    pulls = "".join(f", {k} {x[0]:.2f}" for k, x in theirs.items())
    shares = "".join(f", {k} {x[1]:.1%}" for k, x in theirs.items())
    within(
        f"{name}: RMS pull ({np.mean(status > 0):.1%} flagged{pulls})",
        pull,
        0.85,
        1.2,
        ".2f",
    )
    within(f"{name}: p < 0.05 ({shares[2:]})", rejected, 0.02, 0.1)


def calibration():
    for case in cases():
        peers = {"pyerrors": by_pyerrors(case), "lsqfit": by_lsqfit(case)}
        report(case.name, case.truth, ours(case), peers)


def matrices(seeds=SEEDS):
    """Correlators of three operators and three states, the lowest at 0.2."""
    t = xr.DataArray(np.arange(9.0), dims="t")
    states = np.exp(-xr.DataArray([0.2, 0.6, 1.0], dims="n") * t)
    overlap = xr.DataArray(
        [[1, 0.6, 0.3], [0.7, -0.8, 0.4], [0.4, 0.3, -1]], dims=("i", "n")
    )
    exact = xr.dot(overlap, overlap.rename(i="j"), states, dim="n")
    noise = ar(0.7, 3, 3000, run=seeds, i=3, j=3, t=9).rename(run="seed").cumsum("t")
    return (
        (exact + 0.03 * np.exp(-0.2 * t) * noise)
        .assign_coords(t=t)
        .transpose("seed", "t", ...)
    )


def gevp():
    import autograd.numpy
    import pyerrors

    samples = matrices()
    c = samples.autocorr.estimate("step")
    found = xautocorr.eigh(c.sel(t=slice(3, 8)), c.sel(t=1, drop=True), ("i", "j"))
    ground = found.eigenvalue.isel(eigen=-1)
    fit = ground.autocorr.fit(
        "t", lambda t, a, m: decay(np, t, a, m), {"a": 1, "m": 0.3}
    )
    m = fit.m.autocorr.summary()

    def by_projection():
        for run in samples.values:
            each = np.empty(run.shape[:-1], object)
            for index in np.ndindex(each.shape):
                each[index] = pyerrors.Obs([run[index]], ["e"])
            ground = pyerrors.Corr(list(each)).Eigenvalue(1, state=0)
            ground.gamma_method()
            fit = ground.fit(
                lambda p, t: decay(autograd.numpy, t, p[0], p[1]),
                [3, 8],
                silent=True,
                correlated_fit=True,
            )
            fit.gamma_method()
            yield fit[1].value, fit[1].dvalue, fit.p_value

    found = m.value.values, m.std_error.values, fit.p_value.values, m.status.values
    report("GEVP", 0.2, found, {"pyerrors": by_projection()})


def crossing(seed, n_steps):
    """T_c from the Binder ratios of three sizes, each interpolated by a parabola."""
    sizes, temperatures = [8, 12, 16], [2.22, 2.245, 2.27, 2.295, 2.32]
    m = [
        [
            xautocorr.models.ising(
                n, t, n_steps, update="wolff", n_warmup=200, seed=[seed, n, k]
            ).magnetization
            for k, t in enumerate(temperatures)
        ]
        for n in sizes
    ]
    m = xr.DataArray(m, {"L": sizes, "T": temperatures}, ("L", "T", "step"))
    a = xr.Dataset({"m2": m**2, "m4": m**4}).autocorr.estimate(
        "step", ensemble_dim=["L", "T"]
    )

    def parabola(t, u, slope, bend):
        return u + slope * (t - 2.27) + bend * (t - 2.27) ** 2

    def gap(t, curves):
        u = parabola(t, curves.u, curves.slope, curves.bend)
        return u.sel(L=16) - u.sel(L=[8, 12]).mean()

    binder = 1 - a.m4 / (3 * a.m2**2)
    curves = binder.autocorr.fit("T", parabola, {"u": 0.6, "slope": -1, "bend": 0})
    return xautocorr.root(gap, 2.27, curves).autocorr.summary()


def ising():
    found = xr.concat([crossing(seed, 20_000) for seed in range(60)], "seed")
    scatter, error = found.value.std(ddof=1), np.sqrt((found.std_error**2).mean())
    work = (
        f"Binder crossing at {found.value.mean():.4f}: scatter of 60 seeds over the "
        f"error bar of {error:.4f} ({(found.status > 0).mean():.0%} flagged)"
    )
    # That ratio has a standard deviation of 0.09.
    within(work, (scatter / error).item(), 0.8, 1.2, ".2f")


def speed():
    case = Case("", correlator(0.8, 20, 2000, 2, seeds=1000), decay, 0.2)
    ours(case._replace(samples=case.samples[:2]))
    points, runs = averaged(case), list(averaged_by_pyerrors(case))
    share = ratio(lambda: ours(case, points), lambda: list(by_pyerrors(case, runs)), 1)
    at_most("1000 correlated fits of 20 points, over pyerrors' time", share, 0.2)
    share = seconds(lambda: ours(case)) / seconds(lambda: list(by_pyerrors(case)))
    row("The same with the averaging of their samples", f"{share:.2f}×")


if __name__ == "__main__":
    run_sections([calibration, gevp, ising, speed])
