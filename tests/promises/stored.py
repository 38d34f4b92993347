"""The runs behind the stored fixtures, with no random generator that could change.

`python -m tests.promises.stored FOLDER` writes a release's fixtures. Those of earlier
releases are never written again.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import xautocorr

# Steps that a fixture covers, and that the whole run has.
COVERED, LENGTH = 800, 1000


def whole_run():
    step = np.arange(LENGTH)
    wave = np.sin(step**2.0 % 997 + np.arange(2)[:, None]).cumsum(axis=1) / 10
    wave[1, 700:] = np.nan
    return xr.Dataset(
        {
            "energy": (("replica", "step"), wave, {"units": "eV"}),
            "phase": ("step", np.exp(1j * wave[0])),
        },
        {"replica": ["a", "b"], "step": 10 * step},
    )


def _tree(run):
    return xr.DataTree.from_dict({"/": run[["phase"]], "a/b": run})


# For each state, its samples from the run, and its options.
STATES = {
    "dataset": (lambda run: run, {"replica_dim": "replica", "discard": 10}),
    "array": (lambda run: run.energy.assign_coords(beta=0.5), {"offset": 2**40 + 3}),
    "tree": (_tree, {"skipna": False}),
    "gapped": (lambda run: run.energy.where(run.step % 970 != 500), {}),
}


def state(name, stop, **more):
    select, options = STATES[name]
    samples = select(whole_run().isel(step=slice(stop)))
    return samples.autocorr.state("step", **options, **more)


def feed(accumulator, name, lo, hi):
    """Give it the steps [lo, hi), the last few one by one, so that they wait."""
    energy = whole_run().energy.T[lo:hi]
    samples = energy if name == "labelled" else energy.values[:, 0].tolist()
    accumulator.extend(samples[:-5])
    for sample in samples[-5:]:
        accumulator.add(sample)
    return accumulator


def estimates():
    a = whole_run().autocorr.estimate("step", discard=10)
    return a.assign(energy=a.energy**2 * xautocorr.external(2.0, 0.1, "scale"))


def write_estimates(folder):
    estimates().autocorr.save(folder / "saved.est")
    data = {name: array.data for name, array in estimates().items()}
    (folder / "data.pickle").write_bytes(pickle.dumps(data))


def write(folder):
    folder.mkdir(parents=True)
    write_estimates(folder)
    pickled = {"empty": xautocorr.Accumulator(name="energy")}
    for name in ("floats", "labelled"):
        pickled[name] = feed(xautocorr.Accumulator(name="energy"), name, 0, COVERED)
    for name in STATES:
        pickled[name] = state(name, COVERED)
        pickled[name].save(folder / f"{name}.zarr")
    for name, value in pickled.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
