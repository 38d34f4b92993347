"""Every constant of the default fit that was chosen, rather than derived.

`python -m benchmarks.tuning` refits the first two groups on the tuning processes.
"""

from typing import NamedTuple


class Constants(NamedTuple):
    """The fit takes its constants as an argument, so that tuning can try others."""

    # The estimate. A candidate's score is its deviance plus these penalties.

    plateau: float = 29.4
    """The curve A − c/M over the bin size M, with c of either sign."""
    close_pair: float = 39.8
    """Two equal modes a factor of 3 apart, which `pair` cannot determine."""
    pair: float = 44.3
    """Any two modes, on a grid of the ratio of their timescales."""
    power_law: float = 29.2
    """The correlation (1 + t/t₀)^(−3/2), and white noise."""
    spring: float = 33.8
    """The position of a damped spring, from critical damping up."""
    stepped: float = 33.6
    """A damped spring in discrete time, which is an AR(2) process."""
    overdamped: float = 38.8
    """A spring below critical damping."""
    cosine: float = 36.9
    """A damped cosine."""
    wave: float = 45.0
    """An oscillator of any inertia."""
    beside_noise: float = 9.14
    """Added if the candidate has white noise beside its oscillator."""
    beside_decay: float = 16.2
    """Added if the candidate has a decaying mode beside its oscillator."""
    per_octave: float = 0.319
    """Added for each octave from the lowest fitted bin size to the timescale."""
    law_per_octave: float = 3.14
    """Replaces `per_octave` for the power law."""
    per_level: float = 5.53
    """Added for each of the lowest levels that a candidate leaves out of its fit."""
    per_weight_error: float = 27.1
    """Multiplies log(1 + squared relative error of the main weight). Without it, slow
    modes that rest on a few bins would dominate the average."""
    temperature: float = 1.7
    """A candidate's weight is exp(−score / 2T). No candidate is exactly true, and
    softer weights than the likelihood's own (T = 1) give a smaller error."""

    # The interval.

    soft_temperature: float = 1.91
    """Replaces `temperature` in averaging the candidates' distances from tau_int."""
    distance_below: float = 0.743
    distance_above: float = 1.47
    """The factors on those distances in the lower and the upper error."""
    mixed: float = 0.339
    """Widens the upper error, times the share of the variance outside the slowest mode.
    The check for weak slow modes rests on it."""

    # The search.

    octave_prior: float = 0.55
    """Octaves by which a timescale may leave its candidate's: the standard deviation
    of a Gaussian prior, so wide that those of all octaves add up to a flat one."""
    cutoff: float = 26.0
    """A candidate whose score is this far above the best has no weight."""
    oscillation_trigger: float = 2.3
    """Oscillations are tried if the deviance of the best sum of decays is this many
    standard deviations too large. They count in full at half a standard deviation
    more."""

    # The penalties that the others are measured against. Tuning would lower the last
    # three, and so pass weakly correlated or short chains off as those simple models.

    mode: float = 34.0
    """One plain mode, and white noise."""
    white: float = 27.0
    """White noise, which fits any curve somehow, so that there is always an answer."""
    alternating: float = 23.0
    """One alternating mode."""
    averaged: float = 39.0
    """One mode that is averaged over each step, and white noise."""
    window: float = 31.0
    """A moving average."""
    relaxation: float = float("inf")
    """The steps of one mode, and white noise. It is tried only for displacements."""
    relaxation_per_octave: float = 1.7
    """Replaces `per_octave` for it. With less, the noise of a free walk's longest bins
    would often pass for a loose cage."""

    # The noise of the levels.

    common_tails: float = 0.75
    """Heavy tails multiply a level's variance by some factor. The share of it that is
    independent of the level below is divided by that factor to this power."""
    trusted_pairs: float = 8.0
    """The pairs that a level needs before it counts as much as the level below in
    judging the shape of the curve."""

    # The spectrum.

    free_range: float = 2.0
    """Modes up to this many times the candidates' slowest timescale cost nothing."""
    slow_cost: float = 4.0
    """For slower ones, each e-fold times their share of tau_int or of the variance
    counts as this many errors of tau_int."""
    oscillator_gain: float = 8.0
    """The deviance that an oscillator must gain to be part of the spectrum."""

    # The flags.

    repeats: float = 32.0
    """How often the time over which tau_int builds up must fit into the samples."""
    per_rare_octave: float = 10.0
    """The penalty for each octave by which a timescale is too slow for `repeats`. A
    higher one would hide slow modes that ought to raise `TOO_SHORT`."""
    min_samples: float = 200.0
    """Fewer samples can look uncorrelated though a slow mode dominates tau_int."""
    max_error: float = 1.2
    """The cap on the error of log tau_int. Two such errors are a factor of 11."""
    tolerated: float = 0.02
    """A relative misfit this small is harmless to the spectrum, even if significant."""
    poor: float = 6.0
    """A fit is poor if its deviance is this many standard deviations too large."""


TUNED = Constants()
