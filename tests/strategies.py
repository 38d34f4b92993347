"""Hypothesis strategies for chains and their chunking."""

import numpy as np
from hypothesis import strategies as hs

lengths = hs.one_of(
    hs.integers(0, 150),
    hs.builds(lambda k, nudge: 2**k + nudge, hs.integers(0, 11), hs.integers(-1, 1)),
)


@hs.composite
def chains(draw, shapes=((), (3,), (9,), (2, 2))):
    """Samples (..., step), with ties, and with missing samples in half of the draws."""
    rng = np.random.default_rng(draw(hs.integers(0, 2**32)))
    length = draw(lengths)
    samples = rng.standard_normal((*draw(hs.sampled_from(shapes)), length))
    if draw(hs.booleans()):
        samples = np.round(0.2 * samples.cumsum(axis=-1) / (1 + length) ** 0.25)
    if draw(hs.booleans()):
        for index in np.ndindex(samples.shape[:-1]):
            for _ in range(rng.integers(4)):
                lo = rng.integers(-5, length + 1)
                samples[index][max(lo, 0) : lo + rng.choice([1, 6, 30, 1000])] = np.nan
    return samples


@hs.composite
def chunkings(draw, length):
    """Sizes that add up to `length`, empty chunks and chunks of length 1 among them."""
    cuts = draw(hs.lists(hs.integers(0, length), max_size=6))
    cuts += [min(cut + draw(hs.integers(0, 1)), length) for cut in cuts[:2]]
    return tuple(np.diff([0, *sorted(cuts), length]).tolist())
