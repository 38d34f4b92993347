"""Every constant of the default fit that was chosen, rather than derived.

The default fit averages `tau_int` over *candidates*, which are simple models of the
binning curve. A candidate's *score* is its deviance (−2 log likelihood, a χ² for
precise data) plus penalties, and a lower score gives it more weight. Steps 3 to 5 of
docs/method.md have the formulas.

`python -m benchmarks.tuning` refits the groups "The estimate" and "The interval" on
simulated chains whose `tau_int` is known.
"""

from typing import NamedTuple


class Constants(NamedTuple):
    """The fit takes its constants as an argument, so that tuning can try others."""

    # The estimate. A candidate's score is its deviance plus these penalties. A field
    # that is named after a family of candidates holds the fixed penalty of that family,
    # and its docstring describes the model.

    plateau: float = 29.4
    """The curve A − c/M over the bin size M, with c of either sign."""
    close_pair: float = 39.8
    """Two modes of equal weight, with timescales a factor of 3 apart. The family `pair`
    cannot determine separate weights for modes this close."""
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
    """An oscillator with any phase; its inertia (see `modes/components.py`) is
    fitted."""
    beside_noise: float = 9.14
    """This is added if the candidate has white noise beside its oscillator."""
    beside_decay: float = 16.2
    """This is added if the candidate has a decaying mode beside its oscillator."""
    per_octave: float = 0.319
    """This is added for each octave from the lowest fitted bin size to the
    timescale."""
    law_per_octave: float = 3.14
    """This replaces `per_octave` for the power law."""
    per_level: float = 5.53
    """This is added for each of the lowest levels that a candidate does not fit."""
    per_weight_error: float = 27.1
    """This multiplies log(1 + squared relative error of the fitted weight of the
    candidate's main mode). Without this penalty, slow modes that rest on a few bins
    would dominate the average."""
    temperature: float = 1.7
    """This is T in a candidate's weight exp(−score / 2T). T = 1 would weight by the
    likelihood. No candidate is exactly true, and the more even weights of T > 1 give a
    more accurate tau_int."""

    # The interval.

    soft_temperature: float = 1.91
    """This replaces `temperature` in averaging the candidates' *distances*. A distance
    is log(the candidate's tau_int / the averaged tau_int)."""
    distance_below: float = 0.743
    """This factor scales the negative distances, which add to the lower error."""
    distance_above: float = 1.47
    """This factor scales the positive distances, which add to the upper error."""
    hidden_mode_allowance: float = 0.339
    """The upper error is multiplied by 1 + this × the share of the variance outside the
    slowest mode. `checks/slow_modes.py` detects weak slow modes by the width of the
    resulting interval."""

    # The search.

    octave_prior: float = 0.55
    """Each candidate has a nominal timescale, which is a power of 2. This is the
    standard deviation, in octaves, of the Gaussian prior about that timescale. It is
    wide enough that the priors of neighbouring candidates add up to a flat one."""
    cutoff: float = 26.0
    """A candidate whose score is this far above the best has no weight."""
    oscillation_trigger: float = 2.3
    """Oscillations are tried if the deviance of the best sum of decays is this many
    standard deviations too large. They count in full at half a standard deviation
    more."""

    # These fixed penalties are not tuned. `mode` is the reference for all others.
    # Tuning would lower `alternating`, `averaged` and `window`, and weakly correlated
    # or short chains would then be mistaken for those simple models.

    mode: float = 34.0
    """One plain mode, and white noise."""
    white: float = 27.0
    """White noise alone. Its fit never fails, so every series gets an answer."""
    alternating: float = 23.0
    """One alternating mode."""
    averaged: float = 39.0
    """One mode, of which each sample is the time average over a step, and white
    noise."""
    window: float = 31.0
    """A moving average."""
    cage: float = float("inf")
    """The steps of a particle that rattles in a cage and diffuses: the increments of
    one mode, and white noise. The infinite penalty turns this family off. Only
    `integral(averaged=True)`, which is meant for displacements, lowers it."""
    cage_per_octave: float = 1.7
    """This replaces `per_octave` for the family `cage`. With a lower penalty, noise in
    the longest bins of a freely diffusing particle would often be fitted as a cage with
    a long timescale."""

    # The noise of the levels.

    common_tails: float = 0.75
    """Heavy tails multiply a level's variance by a factor f, and the added noise is
    mostly common to all levels. So 1 − ρ², for the correlation ρ with the level below,
    is divided by f to this power."""
    trusted_pairs: float = 8.0
    """Where a smooth curve is needed, noisy levels are shrunk towards the level below.
    A level with about this many pairs of bins is shrunk halfway."""

    # The spectrum.

    free_range: float = 2.0
    """The fit of the spectrum does not penalise modes up to this many times the
    candidates' slowest timescale."""
    slow_cost: float = 4.0
    """A mode that exceeds the `free_range` by a factor x adds a residual of this × ln x
    × share / (relative error of tau_int). The share is the mode's fraction of tau_int
    or of the variance, whichever is larger."""
    oscillator_gain: float = 8.0
    """An oscillator joins the spectrum only if it lowers the deviance by this much."""

    # The flags.

    min_repeats: float = 32.0
    """A run is `TOO_SHORT` unless it is this many times as long as the time over which
    tau_int builds up. For a decay, that time is its timescale."""
    per_rare_octave: float = 10.0
    """A candidate pays this penalty for each octave by which its timescale exceeds
    n_samples / `min_repeats`. A higher penalty would hide slow modes that ought to
    raise `TOO_SHORT`."""
    min_samples: float = 200.0
    """A run with fewer samples is `TOO_SHORT`, because it can look uncorrelated though
    a slow mode dominates tau_int."""
    max_error: float = 1.2
    """This caps the error of log tau_int. The interval spans two errors, so it reaches
    at most a factor of 11 to either side."""
    model_error: float = 0.02
    """This relative error is added in quadrature to the noise of each level when a fit
    is judged. A smaller misfit is harmless to the spectrum, even if significant."""
    poor_fit_threshold: float = 6.0
    """A fit is poor if its deviance is this many standard deviations too large."""


TUNED = Constants()
