"""A Metropolis simulation that stops when its error bar is small enough."""

import math
import random
import warnings

import xautocorr

TARGET = 0.002

rng, x = random.Random(0), 0.0
accumulator = xautocorr.Accumulator(name="x2")
warnings.simplefilter("ignore", xautocorr.AutocorrWarning)  # The loop reads `status`.

n_steps = 1000
while True:
    for _ in range(n_steps):  # A particle in the double well V = 2 (x² − 1)².
        trial = x + rng.uniform(-0.5, 0.5)
        if rng.random() < math.exp(2 * ((x**2 - 1) ** 2 - (trial**2 - 1) ** 2)):
            x = trial
        accumulator.add(x**2)
    result = accumulator.state().summary()
    print(
        f"{result.n_samples.item():9} samples: <x²> = {result.average:.4f} "
        f"± {result.std_error:.4f}, status {result.status.item()}"
    )
    if result.status == 0 and result.std_error < TARGET:
        break
    # Few looks, so that a chance dip of the error bar is unlikely to end the run.
    n_steps = result.n_samples.item()
