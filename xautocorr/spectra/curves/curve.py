"""The input and the output of a fit, for a batch of series."""

from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Booleans, Floats

# A chain must be this many times as long as its tau_int. A shorter one has too few bins
# at the sizes where the binning curve levels off.
MIN_ESS = 50.0


class Curve(NamedTuple):
    """The binning curves of a batch of series, in units of each one's variance.

    Every field is a C-contiguous, writable float64 array with the series first. Level
    j has bins of M = 2**j samples. Two neighbouring bins with averages a and b are
    *siblings* if they make up one bin of the next level, and *cousins* otherwise.
    Where a count or a number of degrees of freedom is zero, the values that go with it
    mean nothing. Every series has a positive, finite variance and at least one pair.

    `n_samples` and `length` have the shape (series,), and the three fields of the
    scatter have the shape (series, group). All others have the shape (series, level).
    """

    n_samples: Floats
    """The number of valid samples, in all replicas together."""
    length: Floats
    """The number of valid samples in the longest replica."""
    bin_variance: Floats
    """The variance of the bin averages, which is 1 at level 0."""
    n_bins: Floats
    """The number of complete bins."""
    pairs: Floats
    """The number of pairs of siblings."""
    power: Floats
    """The power g_M = (M/2) mean((a − b)²) over siblings."""
    kurtosis: Floats
    """The ratio mean((a − b)⁴) / mean((a − b)²)² over siblings, or 3 if unknown."""
    cousins: Floats
    """The number of pairs of cousins. It is zero in a table that another code wrote."""
    cousin_power: Floats
    """The same as `power`, over cousins."""
    scatter: Floats
    """The variance of the averages of replicas of length n, times n.

    Replicas of similar length form a *group*, and each group has one value. For a
    single mode of unit variance, the expected value is `mode_curves.naive(n,
    timescale)`.
    """
    scatter_length: Floats
    """The length n of the replicas in each group."""
    scatter_dof: Floats
    """The degrees of freedom of `scatter`."""

    def neighbour_power(self) -> Floats:
        """Return the power of each level, over siblings and cousins together."""
        of_cousins = np.nan_to_num(self.cousins * self.cousin_power)
        return (self.pairs * self.power + of_cousins) / (self.pairs + self.cousins)


class Fit(NamedTuple):
    """The spectra of a batch of series. Weights are fractions of the variance."""

    tau_int: Floats
    tau_int_error: Floats
    tau_int_lower: Floats
    tau_int_upper: Floats
    """`tau_int_lower` and `tau_int_upper` are the ends of a 95% interval."""
    weight: Floats
    """The weights of the decaying modes, of shape (series, timescale)."""
    weight_alternating: Floats
    """The weights of the alternating modes, of the same shape."""
    weight_white: Floats
    weight_oscillating: Floats
    oscillation_frequency: Floats
    oscillation_quality: Floats
    oscillation_inertia: Floats
    """The frequency, quality and inertia describe the oscillator, as
    `modes/components.py` explains. They are NaN if `weight_oscillating` is zero."""
    averaged: Booleans
    """Whether the decays are those of `mode_curves.averaged`."""
    tau_dominant: Floats
    tau_slowest: Floats
    tau_fit: Floats
    """The `tau_naive` that the spectrum implies, of shape (series, level)."""
    n_required: Floats
    """The samples needed, in all replicas together, for `too_short` to clear."""
    too_short: Booleans
    poor_fit: Booleans
