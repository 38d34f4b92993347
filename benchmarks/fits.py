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
from benchmarks.timing import (
    at_most,
    peak_bytes,
    ratio,
    row,
    run_sections,
    seconds,
    within,
)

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


def free_field(n_sweeps, seeds, seed=0, n_t=32, omega=0.3):
    """⟨x(0) x(t)⟩ for t < 12 by heat-bath sweeps, with its exact mass."""
    rng, path = np.random.default_rng(seed), np.zeros((seeds, n_t))
    samples = np.empty((seeds, 12, n_sweeps))
    for sweep in range(-300, n_sweeps):
        for parity in (0, 1):
            pull = (np.roll(path, 1, 1) + np.roll(path, -1, 1))[:, parity::2]
            path[:, parity::2] = rng.normal(
                pull / (2 + omega**2), (2 + omega**2) ** -0.5
            )
        samples[..., sweep] = np.fft.irfft(abs(np.fft.rfft(path)) ** 2)[:, :12] / n_t
    samples = xr.DataArray(samples, {"t": np.arange(12.0)}, ("seed", "t", "step"))
    return samples, np.arccosh(1 + omega**2 / 2)


def short_runs(seeds=1500):
    """Correlated fits of 12 points. Flagged fits count too."""

    def cosh(np, t, a, m):
        return a * (np.exp(-m * t) + np.exp(-m * (32 - t)))

    for n_effective in (150, 300):
        field, mass = free_field(10 * n_effective, seeds, n_effective)
        for case in (
            Case(
                "Independent samples",
                correlator(0, 12, n_effective, 3, seeds),
                decay,
                0.2,
            ),
            Case("AR(0.8)", correlator(0.8, 12, 9 * n_effective, 4, seeds), decay, 0.2),
            Case("A free field", field, cosh, mass),
        ):
            points = averaged(case)
            value, error, p_value, status = ours(case, points)
            pull, rejected = scores(case.truth, value, error, p_value)
            work = (
                f"{case.name}, {points.autocorr.summary().ess.median():.0f} effective "
                f"samples: RMS pull ({np.mean(status > 0):.0%} flagged, p < 0.05 in "
                f"{rejected:.1%})"
            )
            within(work, pull, high=1.08, form=".2f")


def common_factor():
    """Twelve points with errors of 2%, times a factor with an error of 10%."""
    samples = ar(0, 6, 2000, seed_=SEEDS, t=13).rename(seed_="seed")
    samples = samples.assign_coords(t=range(13))
    own, alike = 1 + 0.9 * samples[:, 1:], 1 + 4.5 * samples[:, 0].drop_vars("t")
    both = xr.Dataset({"y": own, "z": alike}).autocorr.estimate(
        "step", ensemble_dim="seed"
    )
    averages, number = both.y, xautocorr.external(alike.mean("step"), 0.1, "Z")
    halves = xautocorr.external(1 + 0.1 * samples[:, :2, 0].rename(t="half"), 0.1, "Z")
    half = xr.DataArray(np.arange(12) // 6, {"t": averages.t})
    for name, y in {
        "from elsewhere": averages * number,
        "from the same run": both.y * both.z,
        "one for each half of the points": averages * halves[:, half].drop_vars("half"),
    }.items():
        level = y.autocorr.fit("t", lambda t, c: c, {"c": 1}).c.autocorr.summary()
        plain = y.mean("t").autocorr.summary().value
        work = f"A common factor, {name}: bias ({silent_misses(level, 1):.1%} missed)"
        within(work, (level.value - plain).mean().item(), -0.02, 0.02)


def silent_misses(result, truth):
    missed = abs(result.value - truth) > 2 * result.std_error
    return (missed & (result.status == 0)).mean().item()


def plateaus(gap, n_runs, seed, n_samples=None):
    """0.5 + 0.3 exp(−gap t), with a known covariance or from so many samples."""
    t = xr.DataArray(np.arange(24.0), dims="t")
    errors, rng = 0.002 * np.exp(0.15 * t.values), np.random.default_rng(seed)
    covariance = np.outer(errors, errors) * 0.6 ** abs(t.values[:, None] - t.values)
    noise = rng.multivariate_normal(0 * errors, covariance, (n_runs, n_samples or 1))
    noise = (
        xr.DataArray(noise, {"t": t}, ("run", "step", "t")) * (n_samples or 1) ** 0.5
    )
    samples = noise + 0.5 + 0.3 * np.exp(-gap * t)
    if n_samples:
        return samples.autocorr.estimate("step", ensemble_dim="run")
    matrix = xr.DataArray(covariance, dims=("t", "t_2")).expand_dims(run=n_runs)
    return xautocorr.external(samples.isel(step=0), name="plateau", covariance=matrix)


def scans(y):
    """Fits of a constant from t = 0 to 21, and of two states from t = 0 to 3."""

    def scan(n_ranges, *model):
        first = xr.DataArray(range(n_ranges), {"first": range(n_ranges)})
        return y.where(y.t >= first).autocorr.fit("t", *model)

    def two_states(t, c, b, gap):
        return c + b * np.exp(-gap * t)

    one = scan(22, lambda t, c: c, {"c": 0.5})
    two = scan(4, two_states, {"c": 0.5, "b": 0.3, "gap": 0.5})
    return one, xr.concat([one, two], "model", join="outer")


def ranges(n_runs=400):
    """With 150 samples, the weights of all but the shortest ranges are shrunk."""
    limits = {0.7: 0.07, 0.4: 0.13, 0.25: 0.27}
    for n_samples, gaps in [(None, limits), (150, [0.7])]:
        kind = f"from {n_samples} samples" if n_samples else "known"
        for gap in gaps:
            results = []
            for seed in range(n_runs // 20):
                one, both = scans(plateaus(gap, 20, [int(100 * gap), seed], n_samples))
                chosen = one.c.isel(first=(one.p_value > 0.05).argmax("first"))
                averages = {
                    "chosen": chosen.drop_vars("first"),
                    "one": one.autocorr.model_average("first").c,
                    "both": both.autocorr.model_average(["model", "first"]).c,
                }
                results.append({k: x.autocorr.summary() for k, x in averages.items()})
            chosen, one, both = (
                xr.concat([x[k] for x in results], "run") for k in averages
            )
            work = f"Gap {gap}, covariance {kind}"
            row(
                f"{work}: the earliest range with p > 0.05 misses",
                f"{missed(chosen):.1%}",
            )
            misses = f"{work}: the average over ranges misses"
            within(misses, missed(one), high=limits[gap])
            within(f"{work}: it is flagged", (one.status > 0).mean().item(), high=0.1)
            flagged = f"{(both.status > 0).mean():.1%} flagged"
            within(
                f"{work}: with two states it misses ({flagged})",
                missed(both),
                high=0.07,
            )


def missed(result):
    return (abs(result.value - 0.5) > 2 * result.std_error).mean().item()


def many_points():
    def cost(n_points):
        x = np.linspace(0, 5, n_points)
        samples = ar(0.5, 0, 4000, t=n_points).assign_coords(t=x)
        y = (0.3 * samples + np.exp(-0.2 * samples.t)).autocorr.estimate("step")
        return lambda: ours(Case("", None, decay, 0.2, correlated=False), y)

    few, many = cost(300), cost(3000)
    at_most(
        "An uncorrelated fit of 3000 points over one of 300", ratio(many, few, 3), 12
    )
    row("Its peak", f"{peak_bytes(many) / 1e6:.0f} MB")


def speed():
    case = Case("", correlator(0.8, 20, 2000, 2, seeds=1000), decay, 0.2)
    ours(case._replace(samples=case.samples[:2]))
    points, runs = averaged(case), list(averaged_by_pyerrors(case))
    share = ratio(lambda: ours(case, points), lambda: list(by_pyerrors(case, runs)), 1)
    at_most("1000 correlated fits of 20 points, over pyerrors' time", share, 0.2)
    share = seconds(lambda: ours(case)) / seconds(lambda: list(by_pyerrors(case)))
    row("The same with the averaging of their samples", f"{share:.2f}×")


if __name__ == "__main__":
    run_sections(
        [
            calibration,
            gevp,
            ising,
            short_runs,
            common_factor,
            ranges,
            many_points,
            speed,
        ]
    )
