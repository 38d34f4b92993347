"""What a fit is given, and what it returns, for a batch of series."""

from typing import NamedTuple

import numpy as np

from xautocorr.compiling.compiled import Booleans, Floats

# A chain of fewer tau_int than this has too few bins on its plateau.
MIN_ESS = 50.0


class Curve(NamedTuple):
    """The binning curves of a batch of series, in units of each one's variance.

    Every field is a C-contiguous, writable float64 array with the series first. Level
    j has bins of M = 2**j samples. Two neighbouring bins with averages a and b are
    *siblings* if they make up one bin of the next level, and *cousins* otherwise.
    Where a count or a number of degrees of freedom is zero, the values that go with it
    mean nothing. Every series has a positive, finite variance and at least one pair.
    """

    n_samples: Floats
    """(series,) Valid samples, in all replicas together."""
    length: Floats
    """(series,) Valid samples in the longest replica."""
    bin_variance: Floats
    """(series, level) Variance of the bin averages; 1 at level 0."""
    n_bins: Floats
    """(series, level) Complete bins."""
    pairs: Floats
    """(series, level) Pairs of siblings."""
    power: Floats
    """(series, level) g_M = (M/2) mean((a − b)²) over siblings."""
    kurtosis: Floats
    """(series, level) mean((a − b)⁴) / mean((a − b)²)² over siblings; 3 if unknown."""
    cousins: Floats
    """(series, level) Pairs of cousins; zero in a table that another code wrote."""
    cousin_power: Floats
    """(series, level) As `power`, over cousins."""
    scatter: Floats
    """(series, group) n times the variance of the averages of replicas of length n.

    A mode of unit weight adds T′_n to it. Replicas of similar length form a group.
    """
    scatter_length: Floats
    """(series, group) That length n."""
    scatter_dof: Floats
    """(series, group) Degrees of freedom of `scatter`."""

    def neighbour_power(self) -> Floats:
        """(series, level) As `power`, over siblings and cousins together."""
        of_cousins = np.nan_to_num(self.cousins * self.cousin_power)
        return (self.pairs * self.power + of_cousins) / (self.pairs + self.cousins)


class Fit(NamedTuple):
    """The spectra of a batch of series. Weights are fractions of the variance."""

    tau_int: Floats
    tau_int_error: Floats
    tau_int_lower: Floats
    tau_int_upper: Floats
    """A 95% interval."""
    weight: Floats
    """(series, timescale)"""
    weight_alternating: Floats
    """(series, timescale)"""
    weight_white: Floats
    weight_oscillating: Floats
    oscillation_frequency: Floats
    oscillation_quality: Floats
    oscillation_inertia: Floats
    """These three describe the oscillator, and are NaN if it has no weight."""
    averaged: Booleans
    """Whether the decays are those of `mode_curves.averaged`."""
    tau_dominant: Floats
    tau_slowest: Floats
    tau_fit: Floats
    """(series, level) The naive estimator that the spectrum implies."""
    n_required: Floats
    """Samples needed, in all replicas together, for `too_short` to clear."""
    too_short: Booleans
    poor_fit: Booleans
