"""Every constant of the default fit that was chosen, rather than derived.

`python -m benchmarks.tuning` refits the first two groups on the tuning processes.
"""

from typing import NamedTuple


class Constants(NamedTuple):
    """All are floats, so that compiled code takes any table of them as one type."""

    # The estimate. A candidate's score is its deviance plus these penalties.

    mode: float = 20.0
    """One plain mode."""
    mode_per_octave: float = 3.3
    """This and its kin: for each octave from the lowest bin size to the timescale."""
    alternating: float = 2.0
    """One alternating mode."""
    alternating_per_octave: float = 0.5
    close_pair: float = 13.0
    """Two equal modes a factor of 3 apart."""
    close_pair_per_octave: float = 3.3
    far_pair: float = 29.0
    """Any two modes a factor of 8 apart."""
    far_pair_per_octave: float = 0.5
    noisy_mode: float = 13.0
    """One mode and white noise."""
    noisy_mode_per_octave: float = 4.0
    plateau: float = 10.0
    """A − c/M, with c of either sign."""
    white: float = 30.0
    """White noise, which fits any curve somehow, so that there is always an answer."""
    per_level: float = 7.0
    """For each of the lowest levels that a candidate leaves unexplained."""
    per_rare_octave: float = 8.0
    """For each octave by which a timescale misses `repeats`."""
    per_doubt: float = 30.0
    """Times log(1 + squared relative error of the main weight). Without it, slow modes
    that rest on a few bins carry the average away."""
    sharpness: float = 1.5
    """For pinning the timescale down: for each e-fold of its Fisher information."""
    temperature: float = 2.5
    """A candidate's weight is exp(−score / 2T). No candidate is exactly true, and
    softer weights than the likelihood's own (T = 1) give a smaller error."""

    # The error bar, which has to cover the slow modes that the penalties keep out.

    tilt: float = 2.0
    """A candidate whose tau_int is r times the estimate gains r**tilt, up to r = e."""
    own_error: float = 0.68
    """The part of the candidates' own errors that averaging leaves."""
    distance: float = 0.6
    """How much their distances from the estimate count."""
    distance_per_root: float = 1.45
    """And more, times the root of the share of the variance outside the slowest mode:
    a chain that already shows several timescales is likelier to hide one more."""
    poor_width: float = 1.3
    """Widens the error of a poor fit, for which few candidates count."""

    # The search.

    stray: float = 0.55
    """Octaves by which a timescale may leave its candidate's: the standard deviation
    of a Gaussian prior, so wide that those of all octaves add up to a flat one."""
    hopeless: float = 40.0
    """A candidate this far behind the best has no weight."""

    # The noise of the levels.

    min_rise: float = 0.3
    max_rise: float = 2.2
    """Neighbouring levels share more noise as the ratio of their powers grows, within
    these bounds. The upper one is a random walk's."""
    max_correlation: float = 0.85
    """Of the noise of neighbouring levels, in a Gaussian chain."""
    common_tails: float = 0.75
    """The power of the excess noise from heavy tails that the levels have in common."""
    trusted_pairs: float = 8.0
    """The pairs that a level needs before it counts as much as the level below in
    judging the shape of the curve."""

    # The spectrum.

    free_range: float = 2.0
    """Modes up to this many times the candidates' slowest timescale cost nothing."""
    slow_cost: float = 4.0
    """For slower ones, each e-fold times their share of tau_int or of the variance
    counts as this many errors of tau_int."""

    # The flags.

    repeats: float = 32.0
    """How often the slowest timescale must fit into the samples."""
    min_samples: float = 200.0
    """Fewer samples can look uncorrelated though a slow mode dominates tau_int."""
    max_error: float = 1.2
    """Beyond this error of log tau_int, a factor of 11 in two, its size is moot."""
    tolerated: float = 0.02
    """A misfit of this size is harmless to the spectrum, however well measured."""
    poor: float = 6.0
    """A fit is poor if its deviance is this many standard deviations too large."""


TUNED = Constants()
