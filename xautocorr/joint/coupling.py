"""This module splits observables into slow pieces and a rest, and adds their errors.

A *piece* is an observable's regression on a group of slow combinations, and the *rest*
is what remains. A slow mode that is weak in the observable makes up all of its piece,
so the usual fit finds it there. With S = variance × tau_int, the S of an observable is
the sum of the S of its pieces and its rest.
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

# At most this many groups of modes are split off, each several times faster than the
# one before.
_MAX_GROUPS = 4
# A mode that shows only in levels with more bins than this is measured as well by the
# plain fit. So a joint result turns into the plain one as the chain grows.
_MAX_BINS = 4096
# A piece is cut off only if it is this much slower than the rest. Otherwise the plain
# fit sees it as well, and the two are not uncorrelated.
_SLOWER = 4.0
# Nor is a piece cut off if it holds this share of the variance, because the plain fit
# cannot miss it.
_STRONG = 0.4
# A coupling that noise gives more often than this counts for nothing.
_SUSPECT = 0.01
# False couplings may add this share of the plain fit's squared error of tau_int.
_HARM = 0.1
# A mode's S has the relative variance σ² = 4 tau_int / N, and the least squared error
# when it is divided by 1 + σ². Unless the chain is flagged, σ² is under 8%. It is
# capped at this value.
_MAX_SHRINKAGE = 0.25
# With this trust, the pieces alone say whether the chain is too short.
_TRUSTED = 0.9
# An observable inherits these flags from any piece that holds more than the share
# `_NEGLIGIBLE` of its S.
_INHERITED = (
    Status.TOO_SHORT | Status.DRIFT | Status.REPLICAS_DISAGREE | Status.HEAVY_TAILS
)
_NEGLIGIBLE = 0.02


class SlowComponent(NamedTuple):
    """This holds one piece of each observable, which is a linear combination."""

    fitted: Records
    total: Floats
    """This is what the piece adds to S, or 0 where it was not cut off."""
    noise: Floats
    """This is the relative error of `total` that comes from the regression."""
    trust: Floats
    """Trust goes from 0, for a coupling that may be noise, to 1."""
    coupled: Booleans
    """This marks the observables for which the piece's flags count, whether or not it
    was cut off."""


class Coupling(NamedTuple):
    """This is each observable's result from its pieces.

    It replaces the plain fit where `coupled` is true.
    """

    tau_int: Floats
    log_errors: Floats
    trust: Floats
    """This says how far the pieces count, from 0 to 1. The plain fit has the remaining
    weight."""
    widened: Floats
    """This is what the pieces add to tau_int, if each is widened as its error bar
    is."""
    check: Check
    """This holds the flags and the required length that the observable inherits from
    its pieces."""
    settled: Booleans
    """This marks the observables whose pieces alone say whether the chain is too
    short."""
    coupled: Booleans


def inform(observables: Observables, plain: Records) -> Coupling | None:
    """Return the coupling of the observables, or None if they share no slow mode."""
    basis, rest = observables.basis(), np.eye(len(plain))
    pieces, rest_fit = [], np.zeros(len(plain), observables.request.dtype())
    for _ in range(_MAX_GROUPS):
        directions = slowest(observables, basis, _MAX_BINS)
        if directions is None:
            break
        piece, remainder, fitted = _cut(observables, directions, rest, plain)
        cut = piece.trust > 0
        rest[:, cut], rest_fit[cut] = remainder[:, cut], fitted[cut]
        pieces.append(piece)
        basis = observables.standardised(directions.vectors[:, ~directions.slow])
    if not pieces:
        return None
    trust = np.max([piece.trust for piece in pieces], axis=0)
    pieces.append(
        SlowComponent(
            rest_fit, _total(rest_fit), np.zeros(len(rest_fit)), trust, trust > 0
        )
    )
    return _added(plain, pieces, trust)


def _total(fitted: Records) -> Floats:
    return np.asarray(np.nan_to_num(fitted["variance"] * fitted["tau_int"]))


def widening(fitted: Records) -> Floats:
    """Return the factor by which checks have raised the squared error."""
    return np.asarray(
        np.fmax(fitted["n_samples"] / fitted["ess"] / fitted["tau_int"], 1)
    )


def _cut(
    observables: Observables, directions: Directions, whole: Floats, plain: Records
) -> tuple[SlowComponent, Floats, Records]:
    """Split a slow piece off each combination in `whole`.

    Return the pieces, the rests, and the fits of the rests.
    """
    level, vectors, ratio, slow = directions
    naive, dof = observables.naive[level], observables.n_bins[level] - 1
    modes = observables.standardised(vectors[:, slow])
    slope, cross, spread = _slopes(observables, level, modes, whole)
    rest = whole - modes @ slope
    fitted, rest_fit = np.split(observables.fit(np.hstack([modes @ slope, rest])), 2)

    # The slow directions come from the same bins as the slopes, and so lean towards
    # each observable's noise. The less they stand out from that noise, the more they
    # lean.
    shares = (vectors[:, ~slow].T @ naive @ whole) ** 2 / np.abs(ratio[~slow, None])
    lean = 1 / (1 - np.minimum(ratio[~slow] / ratio[slow].min(), 0.5)) ** 2
    shares = np.nan_to_num(shares)
    inflation = np.fmax(lean @ shares / shares.sum(0), 1.0)
    n_modes = len(slope)
    rest_dof = max(dof - n_modes, 1)
    noise = inflation * np.fmax(
        quadratic(naive, rest) * dof / rest_dof, _total(rest_fit)
    )
    score = (slope**2 / spread).mean(0) / np.maximum(noise, np.finfo(float).eps)
    fit_dof = 2 * (rest_fit["tau_int"] / rest_fit["tau_int_error"]) ** 2
    chance = special.fdtrc(n_modes, np.fmax(rest_dof, fit_dof), score)

    # Noise alone gives a score of 1. If the piece has faster modes that the whole
    # lacks, the rest has their opposite, so weakly that its fit is apt to miss them.
    shared = (slope * cross).sum(0)
    total = _total(fitted) * (1 - 1 / score) + shared + np.maximum(shared, 0)
    total /= 1 + np.minimum(4 * fitted["tau_int"] / plain["n_samples"], _MAX_SHRINKAGE)
    slower = ~(fitted["tau_int"] < _SLOWER * rest_fit["tau_int"])
    coupled = (chance < _SUSPECT) & slower & (total > 0)
    harm = (2 * total / plain["tau_int_error"]) ** 2
    trust = (1 - chance / _SUSPECT) / (1 + chance * harm / _HARM)
    hole = chance_of_hole(observables, level, rest, rest_fit)
    shortfall = chance_of_shortfall(
        observables, level, whole, fitted, total + _total(rest_fit)
    )
    trust *= credence(np.minimum(hole, shortfall))
    cut = coupled & (
        fitted["variance"] < _STRONG * quadratic(observables.naive[0], whole)
    )
    total, error, trust = np.where(
        cut, [total, 2 / np.sqrt(n_modes * score), trust], 0.0
    )
    return SlowComponent(fitted, total, error, trust, coupled), rest, rest_fit


def _slopes(
    observables: Observables, level: int, modes: Floats, whole: Floats
) -> Slopes:
    """Regress each combination in `whole` on each mode, with the other modes removed.

    The fields of the result have the shape (mode, combination).
    """
    naive = observables.naive[level]
    rough = modes.T @ naive @ whole / quadratic(naive, modes)[:, None]
    rest = whole - modes @ rough
    scatter = quadratic(naive, rest)
    weights = np.nan_to_num(observables.fit(modes)["weight"])
    per_mode = [
        regress(observables, level, u, weight, rest + np.outer(u, slope), scatter)
        for u, weight, slope in zip(modes.T, weights, rough, strict=True)
    ]
    return Slopes(*map(np.array, zip(*per_mode, strict=True)))


def _added(plain: Records, pieces: list[SlowComponent], trust: Floats) -> Coupling:
    """Add up the pieces, and give the plain fit the weight 1 − trust."""
    n_samples = plain["n_samples"]
    tau_int = (1 - trust) * plain["tau_int"] + sum(p.trust * p.total for p in pieces)
    settled = (trust > _TRUSTED) & (tau_int > plain["tau_int"] - plain["tau_int_error"])
    status, n_required = np.zeros(len(plain), np.int64), np.zeros(len(plain))
    spreads = [(1 - trust) * log_errors(plain) * plain["tau_int"] / tau_int]
    for fitted, total, noise, piece_trust, coupled in pieces:
        share = piece_trust * total / tau_int
        counts = coupled & (_total(fitted) > _NEGLIGIBLE * tau_int)
        status |= counts * fitted["status"] & _INHERITED.value
        n_required = np.fmax(n_required, counts * fitted["n_required"])
        # The errors of a slow piece's variance and of its tau_int are correlated. The
        # former cancels to the extent that the piece's variance is also the
        # observable's.
        of_variance = np.sqrt(fitted["tau_int"] / n_samples)
        spread = (
            share * log_errors(fitted)
            + np.abs(share - piece_trust * fitted["variance"]) * of_variance
        )
        doubt = np.sqrt(piece_trust * (1 - piece_trust)) * total / tau_int * (noise > 0)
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
    """Return the downward and the upward error of log tau_int."""
    ends = np.stack([records["tau_int_lower"], records["tau_int_upper"]])
    return np.asarray(np.abs(np.log(ends / records["tau_int"])) / 2)


def with_interval(records: Records, tau_int: Floats, errors: Floats) -> Records:
    """Copy records with a new tau_int, and the interval from these `log_errors`."""
    result = records.copy()
    lower, upper = tau_int * np.exp(-2 * errors[0]), tau_int * np.exp(2 * errors[1])
    result["tau_int"] = tau_int
    result["tau_int_lower"], result["tau_int_upper"] = lower, upper
    result["tau_int_error"] = np.maximum(upper - tau_int, tau_int - lower) / 2
    return result
