"""`multistate`: its error bars, the limits of its flags, and its cost beside pymbar's.

Run as `python -m benchmarks.multistate [section ...]`. The archive needs Linux and
4 GiB of disk.
"""

import importlib
import logging
import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from scipy import optimize, special

import xautocorr
from benchmarks.timing import at_most, in_new_process, ratio, row, run_sections, within

DATA = Path(__file__).parents[2] / "shared" / "data"
RUNS = 200


def chains(tau_int, n_steps, seed):
    """(sampled, step) Of unit variance, with a tau_int for each window."""
    alphas = [(tau - 1) / (tau + 1) for tau in tau_int]
    each = (
        xautocorr.models.ar1(alpha, n_steps, seed=[seed, k]).values
        for k, alpha in enumerate(alphas)
    )
    return xr.DataArray(np.stack([*each]), dims=("sampled", "step"))


def harmonic(noise, centres, widths=1.0, predicted=()):
    """The reduced potentials of Gaussian windows, and the exact free energies."""
    centre = np.concatenate([centres, predicted])
    centre = xr.DataArray(centre, {"evaluated": centre})
    width = xr.ones_like(centre) * widths
    own = [x[: len(centres)].rename(evaluated="sampled") for x in (centre, width)]
    x = own[0] + own[1] * noise
    u = ((x - centre) / width) ** 2 / 2
    return u.transpose("sampled", "evaluated", ...), np.log(width[0] / width).values


def last(u, exact, **options):
    """The miss, the error bar and the status of the last free energy."""
    try:
        found = u.autocorr.multistate("step", **options).free_energy[-1]
    except ValueError:
        return np.nan, np.nan, -1
    found = found.autocorr.summary()
    return found.value.item() - exact[-1], found.std_error.item(), found.status.item()


def pymbar_on(windows):
    """From an array (evaluated, step) for each window."""
    logging.disable(logging.WARNING)
    import pymbar

    counts = [x.shape[1] for x in windows]
    found = pymbar.MBAR(np.hstack(windows), counts).compute_free_energy_differences()
    return found["Delta_f"][0, -1], found["dDelta_f"][0, -1]


def hide_jax():
    """With it, pymbar compiles anew for each number of samples."""
    logging.disable(logging.WARNING)
    sys.modules["jax"] = None
    importlib.import_module("pymbar")
    del sys.modules["jax"]


def subsampled_pymbar(u):
    """As alchemlyb does it: by the difference to the next window's potential."""
    from pymbar import timeseries

    kept = []
    for k, own in enumerate(u.values):
        own = own[:, ~np.isnan(own[0])]
        difference = own[k + 1 if k + 1 < len(own) else k - 1] - own[k]
        kept.append(own[:, timeseries.subsample_correlated_data(difference)])
    return pymbar_on(kept)[0]


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def benzene():
    files = (DATA / "gromacs-benzene-windows").glob("*.bz2")
    u = xautocorr.open_windows(files, temperature=300, quiet=True)
    value, error, status = last(u, [0.0])
    theirs = "{:.4f} ± {:.4f}".format(*pymbar_on(list(u.values)))
    ours = f"{value:.4f} ± {error:.4f}, status {status}"
    row("Benzene, in kT", ours, f"pymbar: {theirs}", round(value, 4) == 3.0412)


def pulls():
    """Five windows of 20,000 steps, 1.5 apart, with widths from 1 to 1.5."""
    n_steps, centres, widths = 20_000, 1.5 * np.arange(5), np.linspace(1, 1.5, 5)
    spawn = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(1, spawn, initializer=hide_jax)
    equal, unequal = [n_steps] * 5, [n_steps, 2000, 10_000, 5000, n_steps]
    for name, tau_int, lengths in [
        ("tau_int 1", [1] * 5, equal),
        ("tau_int 10", [10] * 5, equal),
        ("tau_int 100", [100] * 5, equal),
        ("tau_int 1, 3, 10, 30, 100", [1, 3, 10, 30, 100], equal),
        ("tau_int 100, 1, 30, 10, 3, unequal lengths", [100, 1, 30, 10, 3], unequal),
    ]:
        ours, apart, theirs = [], [], []
        for seed in range(RUNS):
            noise = chains(tau_int, n_steps, seed)
            noise = noise.where(noise.step < xr.DataArray(lengths, dims="sampled"))
            u, exact = harmonic(noise, centres, widths)
            ours.append(last(u, exact))
            apart.append(last(u, exact, ensemble_dim="sampled"))
            theirs.append(pool.submit(subsampled_pymbar, u).result() - exact[-1])
        for how, found in [("", ours), (", `ensemble_dim`", apart)]:
            miss, error, status = np.transpose(found)
            work = f"{name}{how} ({np.mean(status != 0):.1%} flagged): RMS pull"
            within(work, rms(miss / error), 0.85, 1.2, ".2f")
        lead = rms([miss for miss, *_ in ours]) / rms(theirs)
        row(f"{name}: RMS error over pymbar's", f"{lead:.3f}", "< 1", lead < 1)
    pool.shutdown()


def report(name, found, target=0.09):
    miss, error, status = np.transpose(found)
    silent = (status == 0) & (abs(miss) > 2 * error)
    work = f"{name} ({np.mean(status != 0):.0%} flagged or refused): silent misses"
    within(work, silent.mean(), high=target)


def limits():
    """Windows and predictions that move out of reach, and windows that are faulty."""
    for tau_int, n_steps in [(1, 2000), (30, 20_000)]:
        noises = [chains([tau_int] * 2, n_steps, seed) for seed in range(RUNS // 2)]
        for gap in (3, 4, 5, 6, 8):
            found = [last(*harmonic(x, [0, gap])) for x in noises]
            report(f"tau_int {tau_int}: two windows {gap} widths apart", found)
        for gap in (1, 1.5, 2, 2.5, 3, 4):
            found = [last(*harmonic(x[:1], [0], predicted=[gap])) for x in noises]
            report(f"tau_int {tau_int}: a prediction {gap} widths away", found)


def faulty():
    """One of twelve windows of 4000 steps with a tau_int of 5 is at fault."""
    step = np.arange(4000)
    for name, spoilt, options in [
        ("No fault", lambda x, seed: x, {}),
        ("A transient", lambda x, seed: x + 3 * np.exp(-step / 200), {}),
        (
            'The same, `discard="auto"`',
            lambda x, seed: x + 3 * np.exp(-step / 200),
            {"discard": "auto"},
        ),
        ("A window of 60 steps", lambda x, seed: np.where(step < 60, x, np.nan), {}),
        (
            "The same, with a tau_int of 200",
            lambda x, seed: np.where(step < 60, chains([200], 4000, seed)[0], np.nan),
            {},
        ),
        ("A faint transient", lambda x, seed: x + 0.5 * np.exp(-step / 1000), {}),
        ("A tau_int of 2000", lambda x, seed: chains([2000], 4000, seed)[0], {}),
        ("A stuck window", lambda x, seed: 0 * x + x[0], {}),
        ("A window at twice the temperature", lambda x, seed: 2**0.5 * x, {}),
    ]:
        found = []
        for seed in range(RUNS // 2):
            noise = chains([5] * 12, len(step), seed)
            noise[5] = spoilt(noise[5].values, seed)
            found.append(last(*harmonic(noise, 1.5 * np.arange(12)), **options))
        report(name, found)


def faint():
    """One of four windows of 10,000 steps with a tau_int of 9 has a faint transient."""
    transient = 0.5 * np.exp(-np.arange(10_000) / 2000)
    for window in (0, 1):
        found = []
        for seed in range(RUNS):
            noise = chains([9] * 4, len(transient), seed)
            noise[window] += transient
            found.append(last(*harmonic(noise, 1.5 * np.arange(4))))
        report(f"A faint transient in window {window + 1} of 4", found, 0.15)


def calibrated(name, found, most_flagged=0.1):
    miss, error, status = np.transpose(found)
    within(f"{name}: flagged", np.mean(status != 0), high=most_flagged)
    work = f"{name} (error {rms(error):.3g}): RMS pull"
    within(work, rms(miss / error), 0.85, 1.15, ".2f")


def flat_potential(seed, tau_int=10, n_steps=2000):
    """The miss, the error and the status of a flat potential from end to end."""
    centres = 2.5 * np.arange(26)
    x = chains([tau_int] * 26, n_steps, seed).assign_coords(sampled=centres)
    x = x + x.sampled
    labels = np.append(centres, np.inf)
    centre = xr.DataArray(labels, {"evaluated": labels})
    walls = xr.where((x > -0.5) & (x < centres[-1] + 0.5), 0, np.inf)
    bias = ((x - centre) ** 2 / 2).where(np.isfinite(centre), walls)
    ends = abs(x - xr.DataArray(centres[[0, -1]], dims="place")) < 0.5
    p = bias.autocorr.multistate("step", observables={"p": ends}).p[:, -1]
    summary = (np.log(p[0]) - np.log(p[1])).autocorr.summary()
    return summary.value.item(), summary.std_error.item(), summary.status.item()


def flat():
    """A potential of mean force over 26 windows, with an error of about 1 kT."""
    calibrated("A flat potential", [flat_potential(seed) for seed in range(RUNS // 2)])


def neighbours():
    """Five windows of 10,000 steps that know only their neighbours' potentials."""
    found = []
    for seed in range(RUNS // 4):
        u, exact = harmonic(chains([10] * 5, 10_000, seed), 1.5 * np.arange(5))
        found.append(last(u.where(abs(u.sampled - u.evaluated) < 2), exact))
    calibrated("A chain of neighbours", found)


def exchanges():
    """Eight windows of 4000 steps, whose neighbours swap walkers at every step."""
    centres, found = 0.5 * np.arange(8), []
    for seed in range(RUNS // 4):
        random = np.random.default_rng(seed)
        x, samples = random.normal(centres), np.empty((8, 4000))
        for step, noise in enumerate(random.normal(size=(4000, 8))):
            x = centres + 0.95 * (x - centres) + (1 - 0.95**2) ** 0.5 * noise
            low = np.arange(step % 2, 7, 2)
            low = low[random.random(len(low)) < np.exp(0.5 * (x[low] - x[low + 1]))]
            x[low], x[low + 1] = x[low + 1], x[low]
            samples[:, step] = x - centres
        noise = xr.DataArray(samples, dims=("sampled", "step"))
        found.append(last(*harmonic(noise, centres)))
    calibrated("Replica exchange", found)


def independent():
    """Twelve windows of 4000 steps, with a tau_int from 1 to 40."""
    tau_int, default, apart = np.tile([1, 3, 10, 40], 3), [], []
    for seed in range(RUNS // 4):
        u, exact = harmonic(chains(tau_int, 4000, seed), 1.5 * np.arange(12))
        default.append(last(u, exact))
        apart.append(last(u, exact, ensemble_dim="sampled"))
    calibrated("Independent windows", default)
    widening = rms(np.transpose(default)[1]) / rms(np.transpose(apart)[1])
    at_most("Their error bar over that with `ensemble_dim`", widening, 1.05)


def exact_heat(size):
    """The specific heat of a site as a function of T, from all configurations."""
    bits = np.arange(2 ** (size * size))[:, None] >> np.arange(size * size) & 1
    spins = (2 * bits - 1).reshape(-1, size, size)
    bonds = spins * (np.roll(spins, 1, 1) + np.roll(spins, 1, 2))
    energy, count = np.unique(-bonds.sum((1, 2)), return_counts=True)

    def heat(t):
        p = special.softmax(np.log(count) - energy / t)
        return (p @ energy**2 - (p @ energy) ** 2) / (t * size) ** 2

    return heat


def heat_and_peak(seed, size=4, n_steps=20_000):
    """From four temperatures: the curve, and the place and height of its peak."""
    sampled, t = [1.8, 2.2, 2.6, 3.2], np.arange(36, 65) / 20
    runs = (
        xautocorr.models.ising(size, x, n_steps, update="random", seed=[seed, k]).energy
        for k, x in enumerate(sampled)
    )
    e = size**2 * xr.concat(runs, "sampled").assign_coords(sampled=sampled)
    t = xr.DataArray(t, {"T": t})
    a = (e / t).autocorr.multistate(evaluated="T", observables={"e": e, "e2": e**2})
    heat = (a.e2 - a.e**2) / (t * size) ** 2

    def at(x, curve):
        return curve.interp(T=x, method="cubic")

    peak = xautocorr.root(at, (2.0, 3.0), heat.differentiate("T"))
    return heat, peak, xautocorr.apply(at, peak, heat)


def ising():
    exact = exact_heat(4)
    best = optimize.minimize_scalar(lambda t: -exact(t), bounds=(2, 3))
    found = {"the curve": [], "T of its peak": [], "its height": []}
    for seed in range(RUNS // 4):
        heat, *peak = heat_and_peak(seed)
        truths = [*map(exact, heat["T"].values)], best.x, -best.fun
        for own, x, truth in zip(found.values(), (heat, *peak), truths, strict=True):
            summary = x.autocorr.summary()
            own.append([(summary.value - truth) / summary.std_error, summary.status])
        if seed == 0:
            target = f"{best.x:.4f} and {-best.fun:.4f}"
            row(
                "Peak of the 4 × 4 specific heat", "{:s} and {:s}".format(*peak), target
            )
    for name, own in found.items():
        pull, status = np.moveaxis(own, 1, 0)
        work = f"Ising, {name} ({np.mean(status != 0):.1%} flagged): RMS pull"
        within(work, rms(pull), 0.8, 1.2, ".2f")


def speed():
    u, _ = harmonic(chains([10] * 20, 10**5, 0), 1.5 * np.arange(20))
    u = u.copy(data=np.ascontiguousarray(u))
    cost = ratio(
        lambda: u.autocorr.multistate("step").autocorr.summary(),
        lambda: pymbar_on(list(u.values)),
        1,
    )
    at_most("20 windows × 10⁵ samples: our time over pymbar's", cost, 1)


_ON_AN_ARCHIVE = """
import xarray as xr, xautocorr
from benchmarks.timing import peak_of_process
u = xr.open_zarr({!r}, consolidated=False).u.isel(step=slice({}))
f = u.autocorr.multistate("step").free_energy[-1].autocorr.summary()
print(peak_of_process(), f.value.item() / f.std_error.item(), f.status.item())
"""


def archive():
    """16 windows, in chunks of 16 MiB, on two threads."""
    n_steps = 2**21
    noise = da.random.default_rng(0).normal(size=(16, n_steps), chunks=(1, 2**17))
    u, _ = harmonic(xr.DataArray(noise, dims=("sampled", "step")), np.arange(16.0))
    with tempfile.TemporaryDirectory() as folder:
        encoding = {"u": {"compressors": None}}
        u.to_dataset(name="u").to_zarr(folder, consolidated=False, encoding=encoding)
        for share in (8, 1):
            code = _ON_AN_ARCHIVE.format(folder, n_steps // share)
            peak, pull, status = in_new_process(code)
            work = (
                f"{u.nbytes / share / 2**30:g} GiB (pull {pull:.1f}, status {status:g})"
            )
            at_most(
                f"Peak of the process on an archive of {work}", peak / 1e3, 1, " GB"
            )


if __name__ == "__main__":
    quick = [benzene, flat, neighbours, exchanges, independent]
    run_sections([*quick, pulls, limits, faulty, faint, ising, speed, archive])
