"""Green-Kubo integrals beside STACIE's: of known processes, and of LAMMPS' stresses.

Run as `python -m benchmarks.integrals`; `--help` lists the options.
"""

import argparse
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import signal

import xautocorr
from benchmarks import processes
from benchmarks.timing import row, within
from xautocorr import Status
from xautocorr.formatting import with_error

VISCOSITY_INPUT = Path(__file__).parents[2] / "shared/data/lammps-own/viscosity.in"
# Those of that input.
TIMESTEP, TEMPERATURE, VOLUME = 0.005, 0.722, 256 / 0.8442
# The replicas and the steps of one run.
SHAPES = [(3, 2**14), (24, 2**12)]


class Flux(NamedTuple):
    """A Gaussian process in continuous time, which is sampled at whole times."""

    name: str
    correlation: Callable
    integral: float

    def plus(self, other):
        return Flux(
            f"{self.name} + {other.name}",
            lambda t: self.correlation(t) + other.correlation(t),
            self.integral + other.integral,
        )

    def draw(self, n_runs, n_replicas, length, seed=0):
        rng = np.random.default_rng([seed, length, *self.name.encode()])
        process = processes.gaussian(self.name, self.correlation, np.nan)
        chains = [process.draw(rng, length) for _ in range(n_runs * n_replicas)]
        return xr.DataArray(
            np.reshape(chains, (n_runs, n_replicas, length)),
            {"time": np.arange(float(length))},
            ("run", "replica", "time"),
        )


def _named(weight, name):
    return name if weight == 1 else f"{weight:g} × {name}"


def decay(timescale, weight=1.0):
    name = _named(weight, f"decay {timescale:g}")
    return Flux(name, lambda t: weight * np.exp(-t / timescale), weight * timescale)


def bell(width):
    """As smooth at the start as the correlations of Newton's dynamics are."""
    area = width * np.sqrt(np.pi / 2)
    return Flux(f"bell {width:g}", lambda t: np.exp(-((t / width) ** 2) / 2), area)


def ringing(period, quality, inertia=1):
    """The position of a damped spring, or without inertia a damped cosine."""
    rate = 2 * np.pi / period
    damping = rate / (2 * quality)
    omega = np.sqrt(rate**2 - damping**2)

    def correlation(t):
        wave = np.cos(omega * t) + inertia * damping / omega * np.sin(omega * t)
        return np.exp(-damping * t) * wave

    name = f"{'spring' if inertia else 'cosine'} {period:g}, Q {quality:g}"
    return Flux(name, correlation, (1 + inertia) * damping / rate**2)


def long_tail(scale):
    """The hydrodynamic tail t^(−3/2)."""
    return Flux(f"tail {scale:g}", lambda t: (1 + t / scale) ** -1.5, 2 * scale)


FLUXES = [
    decay(3),
    decay(20),
    decay(4).plus(decay(40, 0.2)),
    bell(5),
    bell(3).plus(decay(25, 0.2)),
    long_tail(4),
    ringing(40, 0.6),
    ringing(30, 2),
    ringing(25, 5),
    ringing(40, 1.5, inertia=0),
    ringing(16, 4).plus(decay(15, 0.5)),
    ringing(14, 3).plus(ringing(70, 2)),
]


class Walk(NamedTuple):
    """A particle that rattles about the centre of a cage, which itself diffuses.

    Times are in frames, and the rattling has a variance of 1 along each axis.
    """

    diffusion: float
    rattling_time: float
    hops_per_frame: float | None = None
    """The cage moves by that many sudden hops on average, or else continuously."""

    @property
    def name(self):
        hops = f", {self.hops_per_frame:g} hops" if self.hops_per_frame else ""
        return f"D {self.diffusion:g}, rattling {self.rattling_time:g}{hops}"

    def draw(self, n_runs, n_replicas, length, seed=0):
        """The displacements from one frame to the next."""
        rng = np.random.default_rng([seed, length, *self.name.encode()])
        shape, alpha = (n_runs, n_replicas, length), np.exp(-1 / self.rattling_time)
        kicks = rng.standard_normal((n_runs, n_replicas, length + 1))
        kicks[..., 1:] *= np.sqrt(1 - alpha**2)
        rattling = signal.lfilter([1], [1, -alpha], kicks)
        of_cage = np.sqrt(2 * self.diffusion) * rng.standard_normal(shape)
        if rate := self.hops_per_frame:
            of_cage *= np.sqrt(rng.poisson(rate, shape) / rate)
        times = {"time": np.arange(float(length))}
        return xr.DataArray(
            of_cage + np.diff(rattling), times, ("run", "replica", "time")
        )


WALKS = [
    Walk(10, 0.1),
    Walk(0.5, 0.1),
    Walk(0.05, 0.1),
    Walk(0.2, 2),
    Walk(0.03, 2),
    Walk(0.05, 8),
    Walk(0.1, 1, hops_per_frame=0.02),
]
# The three axes of 8 particles, and of 64.
WALK_SHAPES = [(24, 2**12), (192, 2**12)]
# These are bound, or barely leave their cages within a run.
CAGED = [Walk(0, 0.1), Walk(0, 8), Walk(0, 100), Walk(0.0003, 2)]
# The slope of their mean squared displacement falls late, by a factor of 2 to 3.5.
LOOSE = [Walk(0.02, 20), Walk(0.01, 60), Walk(0.005, 200)]


def stacie_models():
    """That of its viscosity example, and that for any spectrum that starts flat."""
    from stacie import ExpPolyModel, PadeModel

    return {"Padé": PadeModel([0, 2], [2]), "ExpPoly": ExpPolyModel([0, 2])}


def stacie(chains, model, spacing=1.0):
    """Its integral and error for (replica, step) of mean zero; NaN if it gives none."""
    from stacie import compute_spectrum, estimate_acint

    try:
        result = estimate_acint(compute_spectrum(chains, timestep=spacing), model)
    except (ValueError, np.linalg.LinAlgError):
        return np.nan, np.nan
    return result.acint, result.acint_std


def rms(x):
    return np.sqrt(np.nanmean(np.square(x)))


def covers(result, truth):
    return ((result.value_lower <= truth) & (truth <= result.value_upper)).values


def known(options):
    """Both get the mean. The errors are compared on the same runs, flagged or not."""
    models, cases = stacie_models() if options.compared else {}, []
    print(
        "| Process | Samples | Covered | Flagged | RMS pull | Error bar / RMS error "
        "| Bias | RMS error | "
        + " | ".join(["On STACIE's runs", *models])
        + " |\n|---|"
        + "--:|" * (8 + len(models))
    )
    for flux in FLUXES:
        for shape in SHAPES:
            runs, truth = flux.draw(options.runs, *shape, options.seed), flux.integral
            result = runs.autocorr.integral("time", replica_dim="replica", mean=0)
            off, flagged = (result.value - truth).values, result.status.values != 0
            compared = runs.values[: options.compared]
            errors = [rms(off[: len(compared)]) / truth] + [
                rms([stacie(x, model)[0] / truth - 1 for x in compared])
                for model in models.values()
            ]
            covered = np.mean(covers(result, truth)[~flagged])
            width = np.median(result.std_error) / rms(off)
            missed = np.mean((abs(off) > 2 * result.std_error.values) & ~flagged)
            cases.append([covered, flagged.mean(), width, missed, *errors])
            print(
                f"| {flux.name} | {shape[0]} × {shape[1]} | {covered:.0%} "
                f"| {flagged.mean():.0%} | {rms(off / result.std_error.values):.2f} "
                f"| {width:.2f} | {off.mean() / truth:+z.1%} "
                f"| {rms(off) / truth:.1%} | "
                + " | ".join(f"{error:.1%}" for error in errors)
                + " |",
                flush=True,
            )
    covered, flagged, width, missed, ours, *theirs = np.transpose(cases)
    print("\n| Figure | Measured | Target |\n|---|--:|---|")
    within("The interval covers, with status 0", covered.mean(), 0.9, 0.99)
    row("The same, least and most", f"{covered.min():.0%}, {covered.max():.0%}")
    row("Flagged", f"{flagged.mean():.1%}")
    row("Median error bar over RMS error, median case", f"{np.median(width):.2f}")
    row("The same, least and most", f"{width.min():.2f}, {width.max():.2f}")
    row("Status 0, and off by two error bars", f"{missed.mean():.1%}")
    row("The same, most", f"{missed.max():.0%}")
    if not models:
        return
    peers = dict(zip(models, theirs, strict=True))
    for name, errors in (peers | {"best in each case": np.nanmin(theirs, 0)}).items():
        ratio = np.exp(np.nanmean(np.log(ours / errors)))
        within(f"RMS error over STACIE's, {name}", ratio, high=1, form=".2f")


def diffusion_of(displacements):
    """D of (run, replica, time), from frames that are one unit of time apart."""
    return displacements.autocorr.integral(
        "time", replica_dim="replica", mean=0, averaged=True
    )


def wrapped(displacements, box, seed=0):
    """Return the displacements that the same walks show in a periodic box."""
    start = np.random.default_rng(seed).uniform(0, box, (*displacements.shape[:-1], 1))
    return ((start + displacements.cumsum("time")) % box).diff("time")


def _diffusion_runs(walk, n_runs, shape, seed):
    """One run is drawn at a time, which keeps the memory small."""
    seeds = range(seed * n_runs, (seed + 1) * n_runs)
    return xr.concat([diffusion_of(walk.draw(1, *shape, s)) for s in seeds], "run")


def diffusion(options):
    """Walks in cages, and then those that do not diffuse within the run."""
    print(
        "| Walk | Samples | Bias | Scatter | Error bar / scatter | Covered | Flagged |"
    )
    print("|---|" + "--:|" * 6)
    cases, n_runs = [], options.runs // 2
    for walk in WALKS:
        for shape in WALK_SHAPES:
            result = _diffusion_runs(walk, n_runs, shape, options.seed)
            off = result.value.values / walk.diffusion - 1
            width = np.median(result.std_error) / result.value.values.std(ddof=1)
            flagged = np.mean(result.status.values != 0)
            cases.append([abs(off.mean()), width, flagged])
            print(
                f"| {walk.name} | {shape[0]} × {shape[1]} | {off.mean():+z.1%} "
                f"| {off.std(ddof=1):.1%} | {width:.2f} "
                f"| {covers(result, walk.diffusion).mean():.0%} | {flagged:.0%} |",
                flush=True,
            )
    bias, width, flagged = np.transpose(cases)
    print("\n| Figure | Measured | Target |\n|---|--:|---|")
    within("Bias, most", bias.max(), high=0.02)
    within("Error bar over scatter, least", width.min(), low=1 / 1.3, form=".2f")
    within("The same, most", width.max(), high=1.3, form=".2f")
    row("Flagged", f"{flagged.mean():.1%}")
    for walk in CAGED:
        result = _diffusion_runs(walk, n_runs // 4, WALK_SHAPES[0], options.seed)
        row(f"Flagged, {walk.name}", f"{np.mean(result.status.values != 0):.0%}")


def cages_and_boxes(options):
    """Loose cages with few particles, and then positions that were not unwrapped."""
    print("| Walk | Particles | Flagged | Status 0, and too high by two error bars |")
    print("|---|--:|--:|--:|")
    for walk in LOOSE:
        for n_particles in (1, 3, 8):
            steps = walk.draw(options.runs // 2, 3 * n_particles, 2**12, options.seed)
            result = diffusion_of(steps)
            flagged = result.status.values != 0
            too_high = (result.value - walk.diffusion > 2 * result.std_error).values
            print(
                f"| {walk.name} | {n_particles} | {flagged.mean():.0%} "
                f"| {np.mean(too_high & ~flagged):.0%} |"
            )
    print("\n| Box | Flagged | With WRAPS |\n|--:|--:|--:|")
    steps = Walk(0.2, 2).draw(options.runs // 4, *WALK_SHAPES[0], options.seed)
    for box in (5, 20, 60, 200):
        status = diffusion_of(wrapped(steps, box, options.seed)).status.values
        named = status & Status.WRAPS > 0
        print(f"| {box} | {np.mean(status != 0):.0%} | {named.mean():.0%} |")


def liquid(folder, n_timesteps, seed=1):
    """D of one LAMMPS run, by velocities and by positions at three spacings."""
    setup = VISCOSITY_INPUT.read_text().split("variable pxy")[0]
    script = f"""{setup}
        dump atoms all custom 4 atoms.txt xu yu zu vx vy vz
        dump_modify atoms sort id header no
        run {n_timesteps}
    """
    command = ["lmp", "-screen", "none", "-log", "none", "-var", "seed", str(seed)]
    subprocess.run(command, input=script, text=True, check=True, cwd=folder)
    frames = np.loadtxt(Path(folder, "atoms.txt")).reshape(-1, 256, 2, 3)
    times = {"time": 4 * TIMESTEP * np.arange(len(frames))}
    run = xr.DataArray(frames, times, ("time", "atom", "kind", "axis"))
    pooled = {"replica_dim": ["atom", "axis"], "mean": 0}
    results = {"velocities": run.isel(kind=1).autocorr.integral("time", **pooled)}
    for every in (4, 20, 100):
        positions = run.isel(kind=0)[:: every // 4]
        flux = positions.diff("time") / (every * TIMESTEP)
        results[f"positions, every {every} timesteps"] = flux.autocorr.integral(
            "time", averaged=True, **pooled
        )
    return results


def self_diffusion(options):
    results = liquid(options.cache, 30_000, options.seed)
    print("| From | D | Status | From the first, in its errors |\n|---|--:|--:|--:|")
    first = results["velocities"]
    for name, r in results.items():
        print(
            f"| {name} | {with_error(r.value.item(), r.std_error.item())} "
            f"| {r.status.item()} | {(r.value - first.value) / first.std_error:+.1f} |"
        )


def stresses(seed, folder, script=None):
    """(component, step) times √(V/kT), of a run that is made once in this folder."""
    done = Path(folder, f"done{seed}")
    if not done.exists():
        done.parent.mkdir(parents=True, exist_ok=True)
        log = f"log{seed}.lammps"
        command = ["lmp", "-screen", "none", "-log", log, "-var", "seed", str(seed)]
        script = script or VISCOSITY_INPUT.read_text()
        subprocess.run(command, input=script, text=True, check=True, cwd=folder)
        done.touch()
    run = xautocorr.open_run(Path(folder, f"stress{seed}.txt"))
    run = run.assign_coords(step=run.step * TIMESTEP)
    return run.to_dataarray("component") * np.sqrt(VOLUME / TEMPERATURE)


def _lammps_runs(options):
    seeds = range(1, options.lammps + 1)
    return xr.concat([stresses(seed, options.cache) for seed in seeds], "run")


def _viscosity(runs, replica_dim=("run", "component")):
    return runs.autocorr.integral("step", replica_dim=replica_dim, mean=0)


def viscosity(options):
    """Pairs of runs, and then all of them, with the model of STACIE's own example."""
    runs, model = _lammps_runs(options), stacie_models()["Padé"]
    n, spacing = len(runs), float(runs.step[1] - runs.step[0])
    print("| Runs | Viscosity | Interval | Status | STACIE | Apart, in its errors |")
    print("|---|--:|--:|--:|--:|--:|")
    for lo, hi in [*((i, i + 2) for i in range(0, n - 1, 2)), (0, n)]:
        r = _viscosity(runs[lo:hi])
        value, error = stacie(np.vstack(runs.values[lo:hi]), model, spacing)
        print(
            f"| {lo + 1} to {hi} | {with_error(r.value.item(), r.std_error.item())} "
            f"| {r.value_lower:.2f} to {r.value_upper:.2f} | {r.status.item()} "
            f"| {with_error(value, error)} | {(r.value - value) / error:+.1f} |",
            flush=True,
        )
    if options.figure:
        xautocorr.plot(r).savefig(options.figure, dpi=120)


def _sum_over_lags(x, reach):
    """The trapezoid sum of the autocovariance about zero, faded out by this time."""
    n, spacing = x.sizes["step"], float(x.step[1] - x.step[0])
    power = abs(np.fft.rfft(x.values, 2 * n)) ** 2
    covariance = np.fft.irfft(power.reshape(-1, n + 1).mean(0))[:n] / n
    window = np.cos(np.pi / 2 * np.minimum(np.arange(n) * spacing / reach, 1)) ** 2
    return spacing * covariance * window


def sampling(options):
    """The true bias of the sum, beside the flag and the interval, as samples thin out.

    For the stresses, the truth is the result of all runs at their finest spacing, and
    the bias is that of the sum over every k-th lag of their common autocovariance.
    """
    print("| Process | Bias of the sum | Flagged for it | Status 0, and missed |")
    print("|---|--:|--:|--:|")

    def show(name, bias, result, truth):
        status = result.status.values
        sparse, missed = status & Status.UNDETERMINED > 0, ~covers(result, truth)
        silent = np.mean(missed & (status == 0))
        print(f"| {name} | {bias:+z.1%} | {sparse.mean():.0%} | {silent:.0%} |")

    fluxes = [*map(decay, (2, 1.25, 1, 0.5)), *map(bell, (1, 0.6, 0.4))]
    for flux in [*fluxes, decay(0.1).plus(decay(10, 0.5)), ringing(10, 1.5, 0)]:
        total = flux.correlation(np.arange(10**4)).sum() - flux.correlation(0) / 2
        runs = flux.draw(options.runs, *SHAPES[0], options.seed)
        result = runs.autocorr.integral("time", replica_dim="replica", mean=0)
        show(flux.name, total / flux.integral - 1, result, flux.integral)
    runs = _lammps_runs(options)
    truth, terms = _viscosity(runs).value.item(), _sum_over_lags(runs, reach=10.0)
    for k in (1, 2, 3, 5, 7, 10, 15, 25):
        more = k * (terms[::k].sum() - terms[0] / 2) - (terms.sum() - terms[0] / 2)
        result = _viscosity(runs[..., ::k], "component")
        show(f"stress, every {4 * k} timesteps", more / truth, result, truth)


def main():
    each = known, viscosity, sampling, diffusion, cages_and_boxes, self_diffusion
    sections = {section.__name__: section for section in each}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=sections)
    parser.add_argument("--runs", type=int, default=200, help="of each process")
    parser.add_argument("--compared", type=int, default=6, help="STACIE is slow")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--lammps", type=int, default=12, help="runs of LAMMPS")
    parser.add_argument("--cache", help="a folder that keeps LAMMPS' output")
    parser.add_argument("--figure", help="a file for the running viscosity")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        options.cache = options.cache or folder
        Path(options.cache).mkdir(parents=True, exist_ok=True)
        for name in [options.only] if options.only else sections:
            sections[name](options)
            print()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
