"""Each observable cut into slow pieces and a rest, whose errors are then added.

A slow mode that is weak in an observable is all there is in that observable's
regression on the slow combinations, so the usual fit finds it there. With
S = variance × tau_int, the S of an observable is that of its pieces and its rest.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from xautocorr.checks.evidence import Check
from xautocorr.checks.records import Records
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.joint.combinations import Observables, quadratic
from xautocorr.joint.reversibility import (
    chance_of_hole,
    chance_of_shortfall,
    credence,
)
from xautocorr.joint.slopes import Slopes, regress
from xautocorr.joint.slow_space import Directions, slowest
from xautocorr.status import Status

# Groups of modes, each several times faster than the last.
_MAX_GROUPS = 4
# A mode that only levels with more bins show is measured as well by the plain fit. So a
# joint result turns into the plain one as the chain grows.
_MAX_BINS = 4096
# A piece is cut off only if it is this much slower than the rest. Otherwise the plain
# fit sees it as well, and the two are not uncorrelated.
_SLOWER = 4.0
# Nor is one that holds this share of the variance, which the plain fit cannot miss.
_STRONG = 0.4
# A coupling that noise gives more often than this counts for nothing.
_SUSPECT = 0.01
# What false couplings may add to the squared error of tau_int, over the plain one.
_HARM = 0.1
# A mode's S has the relative variance σ² = 4 tau_int / N, and the least squared error
# when divided by 1 + σ². That is under 8% unless the chain is flagged, and stops here.
_MAX_SHRINKAGE = 0.25
# With this trust, the pieces alone say whether the chain is too short.
_TRUSTED = 0.9
# The faults of a piece that are its observable's too, from this share of S on.
_INHERITED = (
    Status.TOO_SHORT | Status.DRIFT | Status.REPLICAS_DISAGREE | Status.HEAVY_TAILS
)
_NEGLIGIBLE = 0.02


class SlowComponent(NamedTuple):
    """A combination for each observable."""

    fitted: Records
    total: Floats
    """What it adds to S; 0 where it was not cut off."""
    noise: Floats
    """The relative error of that from the regression."""
    trust: Floats
    """From 0 for a coupling that may be noise, to 1."""
    coupled: Booleans
    """Where its faults count, whether or not it was cut off."""


class Coupling(NamedTuple):
    """What the observables' pieces say of each, where that replaces its plain fit."""

    tau_int: Floats
    log_errors: Floats
    trust: Floats
    """How far the pieces count, from 0 to 1. The plain fit has the rest."""
    widened: Floats
    """What the pieces add to tau_int, each widened as its own error bar is."""
    check: Check
    """The faults of the pieces that are the observable's too."""
    settled: Booleans
    """Where the pieces alone say whether the chain is too short."""
    coupled: Booleans


def inform(observables: Observables, plain: Records) -> Coupling | None:
    """What the observables show together, if they share any slow mode."""
    basis, rest = observables.basis(), np.eye(len(plain))
    pieces, left = [], np.zeros(len(plain), observables.request.dtype())
    for _ in range(_MAX_GROUPS):
        directions = slowest(observables, basis, _MAX_BINS)
        if directions is None:
            break
        piece, remainder, fitted = _cut(observables, directions, rest, plain)
        cut = piece.trust > 0
        rest[:, cut], left[cut] = remainder[:, cut], fitted[cut]
        pieces.append(piece)
        basis = observables.standardised(directions.vectors[:, ~directions.slow])
    if not pieces:
        return None
    trust = np.max([piece.trust for piece in pieces], axis=0)
    pieces.append(
        SlowComponent(left, _total(left), np.zeros(len(left)), trust, trust > 0)
    )
    return _added(plain, pieces, trust)


def _total(fitted: Records) -> Floats:
    return np.asarray(np.nan_to_num(fitted["variance"] * fitted["tau_int"]))


def widening(fitted: Records) -> Floats:
    """The factor by which checks have raised the squared error."""
    return np.asarray(
        np.fmax(fitted["n_samples"] / fitted["ess"] / fitted["tau_int"], 1)
    )


def _cut(
    observables: Observables, directions: Directions, whole: Floats, plain: Records
) -> tuple[SlowComponent, Floats, Records]:
    """The slow piece of some combinations; and their rests, with the fits of those."""
    level, vectors, ratio, slow = directions
    naive, dof = observables.naive[level], observables.n_bins[level] - 1
    modes = observables.standardised(vectors[:, slow])
    slope, cross, spread = _slopes(observables, level, modes, whole)
    rest = whole - modes @ slope
    fitted, left = np.split(observables.fit(np.hstack([modes @ slope, rest])), 2)

    # The slow directions come from the same bins as the slopes, and so lean towards
    # each observable's noise: the more, the less they stand out from it.
    shares = (vectors[:, ~slow].T @ naive @ whole) ** 2 / np.abs(ratio[~slow, None])
    lean = 1 / (1 - np.minimum(ratio[~slow] / ratio[slow].min(), 0.5)) ** 2
    shares = np.nan_to_num(shares)
    inflation = np.fmax(lean @ shares / shares.sum(0), 1.0)
    n_modes = len(slope)
    rest_dof = max(dof - n_modes, 1)
    noise = inflation * np.fmax(quadratic(naive, rest) * dof / rest_dof, _total(left))
    score = (slope**2 / spread).mean(0) / np.maximum(noise, np.finfo(float).eps)
    fit_dof = 2 * (left["tau_int"] / left["tau_int_error"]) ** 2
    chance = special.fdtrc(n_modes, np.fmax(rest_dof, fit_dof), score)

    # Noise alone gives a score of 1. Where the piece has faster modes that the whole
    # lacks, the rest has their opposite, so weakly that its fit is apt to miss them.
    shared = (slope * cross).sum(0)
    total = _total(fitted) * (1 - 1 / score) + shared + np.maximum(shared, 0)
    total /= 1 + np.minimum(4 * fitted["tau_int"] / plain["n_samples"], _MAX_SHRINKAGE)
    slower = ~(fitted["tau_int"] < _SLOWER * left["tau_int"])
    coupled = (chance < _SUSPECT) & slower & (total > 0)
    harm = (2 * total / plain["tau_int_error"]) ** 2
    trust = (1 - chance / _SUSPECT) / (1 + chance * harm / _HARM)
    hole = chance_of_hole(observables, level, rest, left)
    shortfall = chance_of_shortfall(
        observables, level, whole, fitted, total + _total(left)
    )
    trust *= credence(np.minimum(hole, shortfall))
    cut = coupled & (
        fitted["variance"] < _STRONG * quadratic(observables.naive[0], whole)
    )
    total, error, trust = np.where(
        cut, [total, 2 / np.sqrt(n_modes * score), trust], 0.0
    )
    return SlowComponent(fitted, total, error, trust, coupled), rest, left


def _slopes(
    observables: Observables, level: int, modes: Floats, whole: Floats
) -> Slopes:
    """Fields (mode, combination). Each mode is taken with the others regressed away."""
    naive = observables.naive[level]
    rough = modes.T @ naive @ whole / quadratic(naive, modes)[:, None]
    rest = whole - modes @ rough
    scatter = quadratic(naive, rest)
    weights = np.nan_to_num(observables.fit(modes)["weight"])
    each = [
        regress(observables, level, u, weight, rest + np.outer(u, slope), scatter)
        for u, weight, slope in zip(modes.T, weights, rough, strict=True)
    ]
    return Slopes(*map(np.array, zip(*each, strict=True)))


def _added(plain: Records, pieces: list[SlowComponent], trust: Floats) -> Coupling:
    """Add up the pieces. The plain fit stays as far as trust lacks."""
    n_samples = plain["n_samples"]
    tau_int = (1 - trust) * plain["tau_int"] + sum(p.trust * p.total for p in pieces)
    settled = (trust > _TRUSTED) & (tau_int > plain["tau_int"] - plain["tau_int_error"])
    status, n_required = np.zeros(len(plain), np.int64), np.zeros(len(plain))
    spreads = [(1 - trust) * log_errors(plain) * plain["tau_int"] / tau_int]
    for fitted, total, noise, own_trust, coupled in pieces:
        share = own_trust * total / tau_int
        counts = coupled & (_total(fitted) > _NEGLIGIBLE * tau_int)
        status |= counts * fitted["status"] & _INHERITED.value
        n_required = np.fmax(n_required, counts * fitted["n_required"])
        # A slow piece's variance errs together with its tau_int. That cancels as far as
        # it is the observable's variance too.
        of_variance = np.sqrt(fitted["tau_int"] / n_samples)
        spread = (
            share * log_errors(fitted)
            + np.abs(share - own_trust * fitted["variance"]) * of_variance
        )
        doubt = np.sqrt(own_trust * (1 - own_trust)) * total / tau_int * (noise > 0)
        spreads.append(
            np.nan_to_num(np.sqrt(spread**2 + (share * noise) ** 2 + doubt**2))
        )

    return Coupling(
        tau_int,
        np.linalg.norm(spreads, axis=0),
        trust,
        np.sum([p.trust * p.total * widening(p.fitted) for p in pieces], axis=0),
        Check(1.0, status, n_required),
        settled,
        np.any([piece.coupled for piece in pieces], axis=0),
    )


def log_errors(records: Records) -> Floats:
    """The errors of log tau_int, downwards and upwards."""
    ends = np.stack([records["tau_int_lower"], records["tau_int_upper"]])
    return np.asarray(np.abs(np.log(ends / records["tau_int"])) / 2)


def with_interval(records: Records, tau_int: Floats, errors: Floats) -> Records:
    """A copy with another tau_int, which has these `log_errors`."""
    result = records.copy()
    lower, upper = tau_int * np.exp(-2 * errors[0]), tau_int * np.exp(2 * errors[1])
    result["tau_int"] = tau_int
    result["tau_int_lower"], result["tau_int_upper"] = lower, upper
    result["tau_int_error"] = np.maximum(upper - tau_int, tau_int - lower) / 2
    return result
