"""A chain on each MPI rank, which survives being killed, and one result from them all.

Run it as `mpirun -n 4 python examples/mpi_ranks.py FOLDER`, and again after a kill.
"""

import argparse
import os
import pickle
from pathlib import Path

import numpy as np
from mpi4py import MPI

import xautocorr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="for the checkpoints")
parser.add_argument("--steps", type=int, default=1_000_000, help="on each rank")
options = parser.parse_args()

rank = MPI.COMM_WORLD.rank
options.folder.mkdir(exist_ok=True)
checkpoint = options.folder / f"rank-{rank}.pickle"

# The simulation and its accumulator share one file, so that no step is counted twice.
if checkpoint.exists():
    rng, x, accumulator = pickle.loads(checkpoint.read_bytes())
else:
    rng, x = np.random.default_rng([2024, rank]), 0.0
    accumulator = xautocorr.Accumulator(name="x2")
first = accumulator.state().stop
print(f"rank {rank} starts at step {first}", flush=True)

for done in range(first, options.steps, 20_000):
    for _ in range(min(20_000, options.steps - done)):  # Metropolis on a unit Gaussian.
        trial = x + rng.uniform(-1, 1)
        if rng.random() < np.exp((x**2 - trial**2) / 2):
            x = trial
        accumulator.add(x**2)
    with checkpoint.with_suffix(".new").open("wb") as file:
        pickle.dump((rng, x, accumulator), file)
        file.flush()
        os.fsync(file.fileno())
    os.replace(file.name, checkpoint)

states = MPI.COMM_WORLD.gather(accumulator.state())
if rank == 0:
    result = xautocorr.State.combine(states, "rank").pool("rank").summary()
    print(xautocorr.to_table(result).to_csv(index=False), end="")
