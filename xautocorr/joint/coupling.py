"""This module splits observables into slow pieces and a rest, and adds their errors.

A *piece* is an observable's regression on a group of slow combinations, and the *rest*
is what remains. A slow mode that is too weak for the *plain* fit, of the observable by
itself, makes up all of its piece, so the same fit finds it there. With S = variance ×
tau_int, the S of an observable is the sum of the S of its pieces and its rest.

S is called `total` in the code. The observables have variance 1, so their S equals
their tau_int. An observable is *coupled* to a group of modes if its regression on them
is significant.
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
# Levels with more bins than this are not searched, because the plain fit measures a
# mode that shows only there just as well. So a joint result turns into the plain one as
# the chain grows.
_MAX_BINS = 4096
# A piece is split off only if its tau_int is at least this many times that of the rest.
# A faster piece is seen by the plain fit too, and is correlated with the rest.
_MIN_TAU_RATIO = 4.0
# A piece that holds this share of the variance or more is not split off, because the
# plain fit cannot miss it.
_MAX_VARIANCE_SHARE = 0.4
# A regression whose p-value is above this limit is ignored.
_FALSE_ALARM_RATE = 0.01
# The *harm* of a piece is the squared error that it adds to tau_int if its coupling is
# false, relative to the squared error of the plain fit. The trust in the piece is
# halved when p-value × harm reaches this value.
_TOLERATED_HARM = 0.1
# The fitted S of a mode has the relative variance σ² = 4 tau_int / N, and dividing it
# by 1 + σ² minimises its mean squared error. This is the cap on σ², which is under 8%
# unless the chain is flagged as too short.
_MAX_SHRINKAGE = 0.25
# Above this trust, the pieces and not the plain fit decide whether the chain is too
# short.
_MIN_TRUST_TO_OVERRULE = 0.9
# An observable inherits these flags from any piece that holds more than the share
# `_MIN_SHARE_TO_INHERIT` of its S.
_INHERITED_FLAGS = (
    Status.TOO_SHORT | Status.DRIFT | Status.REPLICAS_DISAGREE | Status.HEAVY_TAILS
)
_MIN_SHARE_TO_INHERIT = 0.02


class SlowComponent(NamedTuple):
    """These are the pieces that one group of slow modes gives, one per observable.

    Each field is an array over the observables.
    """

    fitted: Records
    total: Floats
    """This is what the piece adds to S, or 0 where it was not split off."""
    slope_error: Floats
    """This is the relative error of `total` that comes from the regression."""
    trust: Floats
    """This is the weight of the piece, from 0 for a coupling that may be noise to 1."""
    is_coupled: Booleans
    """This marks the observables that are coupled to the piece's modes. They may
    inherit its flags, whether or not it was split off."""


class Coupling(NamedTuple):
    """This is each observable's result from its pieces.

    It replaces the plain fit where `is_coupled` is true.
    """

    tau_int: Floats
    log_errors: Floats
    """These are the downward and the upward error of log tau_int, as (2,
    observable)."""
    trust: Floats
    """This says how far the pieces count, from 0 to 1. The plain fit has the remaining
    weight."""
    widened: Floats
    """This is what the pieces add to tau_int if each is multiplied by its
    `widening`."""
    check: Check
    """This holds the flags and the required length that the observable inherits from
    its pieces."""
    overrules_length: Booleans
    """This marks the observables for which the pieces, and not the plain fit, decide
    whether the chain is too short."""
    is_coupled: Booleans


def find_coupling(observables: Observables, plain: Records) -> Coupling | None:
    """Return the coupling of the observables, or None if they share no slow mode."""
    basis, rest = observables.basis(), np.eye(len(plain))
    pieces, rest_fit = [], np.zeros(len(plain), observables.request.dtype())
    for _ in range(_MAX_GROUPS):
        directions = slowest(observables, basis, _MAX_BINS)
        if directions is None:
            break
        piece, remainder, fitted = _split_off_piece(
            observables, directions, rest, plain
        )
        is_split = piece.trust > 0
        rest[:, is_split], rest_fit[is_split] = remainder[:, is_split], fitted[is_split]
        pieces.append(piece)
        basis = observables.standardised(directions.vectors[:, ~directions.is_slow])
    if not pieces:
        return None
    trust = np.max([piece.trust for piece in pieces], axis=0)
    pieces.append(
        SlowComponent(
            rest_fit, _total(rest_fit), np.zeros(len(rest_fit)), trust, trust > 0
        )
    )
    return _sum_of_pieces(plain, pieces, trust)


def _total(fitted: Records) -> Floats:
    return np.asarray(np.nan_to_num(fitted["variance"] * fitted["tau_int"]))


def widening(fitted: Records) -> Floats:
    """Return the factor by which checks have raised the squared error."""
    return np.asarray(
        np.fmax(fitted["n_samples"] / fitted["ess"] / fitted["tau_int"], 1)
    )


def _split_off_piece(
    observables: Observables,
    directions: Directions,
    combinations: Floats,
    plain: Records,
) -> tuple[SlowComponent, Floats, Records]:
    """Split a slow piece off each column of `combinations`.

    Return the pieces, the rests, and the fits of the rests.
    """
    level, vectors, ratio, is_slow = directions
    naive, dof = observables.naive[level], observables.n_bins[level] - 1
    modes = observables.standardised(vectors[:, is_slow])
    slope, shared_total, variance_factor = _slopes(
        observables, level, modes, combinations
    )
    rest = combinations - modes @ slope
    fitted, rest_fit = np.split(observables.fit(np.hstack([modes @ slope, rest])), 2)

    # The slope is tested against the noise of the rest by an F-test. But the slow
    # directions were estimated from the same bins, and so are tilted towards that
    # noise. The noise along each fast direction therefore counts 1 / (1 − r)² times,
    # where r is its `ratio` divided by the smallest `ratio` of a slow direction, and is
    # capped at ½.
    fast_shares = (vectors[:, ~is_slow].T @ naive @ combinations) ** 2 / np.abs(
        ratio[~is_slow, None]
    )
    tilts = 1 / (1 - np.minimum(ratio[~is_slow] / ratio[is_slow].min(), 0.5)) ** 2
    fast_shares = np.nan_to_num(fast_shares)
    inflation = np.fmax(tilts @ fast_shares / fast_shares.sum(0), 1.0)
    n_modes = len(slope)
    rest_dof = max(dof - n_modes, 1)
    rest_noise = inflation * np.fmax(
        quadratic(naive, rest) * dof / rest_dof, _total(rest_fit)
    )
    f_ratio = (slope**2 / variance_factor).mean(0) / np.maximum(
        rest_noise, np.finfo(float).eps
    )
    fit_dof = 2 * (rest_fit["tau_int"] / rest_fit["tau_int_error"]) ** 2
    p_value = special.fdtrc(n_modes, np.fmax(rest_dof, fit_dof), f_ratio)

    # Noise alone gives F = 1 on average, so the factor 1 − 1/F removes the bias of the
    # squared slope. In theory, S = S(piece) + S(rest) + 2 × `shared`. A negative
    # `shared` means that the piece has faster modes that the observable lacks, and the
    # rest has them with the opposite sign. The cross term should remove their S from
    # both. But the fit of the rest is apt to miss such weak modes, so a negative
    # `shared` is added only once.
    shared = (slope * shared_total).sum(0)
    total = _total(fitted) * (1 - 1 / f_ratio) + shared + np.maximum(shared, 0)
    total /= 1 + np.minimum(4 * fitted["tau_int"] / plain["n_samples"], _MAX_SHRINKAGE)
    is_slower = ~(fitted["tau_int"] < _MIN_TAU_RATIO * rest_fit["tau_int"])
    is_coupled = (p_value < _FALSE_ALARM_RATE) & is_slower & (total > 0)
    harm = (2 * total / plain["tau_int_error"]) ** 2
    trust = (1 - p_value / _FALSE_ALARM_RATE) / (1 + p_value * harm / _TOLERATED_HARM)
    p_hole = chance_of_hole(observables, level, rest, rest_fit)
    p_shortfall = chance_of_shortfall(
        observables, level, combinations, fitted, total + _total(rest_fit)
    )
    trust *= credence(np.minimum(p_hole, p_shortfall))
    is_split = is_coupled & (
        fitted["variance"]
        < _MAX_VARIANCE_SHARE * quadratic(observables.naive[0], combinations)
    )
    total, slope_error, trust = np.where(
        is_split, [total, 2 / np.sqrt(n_modes * f_ratio), trust], 0.0
    )
    return SlowComponent(fitted, total, slope_error, trust, is_coupled), rest, rest_fit


def _slopes(
    observables: Observables, level: int, modes: Floats, combinations: Floats
) -> Slopes:
    """Regress each combination on each mode, with the other modes removed from it.

    The fields of the result have the shape (mode, combination).
    """
    naive = observables.naive[level]
    plain_slopes = modes.T @ naive @ combinations / quadratic(naive, modes)[:, None]
    rest = combinations - modes @ plain_slopes
    residual_total = quadratic(naive, rest)
    weights = np.nan_to_num(observables.fit(modes)["weight"])
    per_mode = [
        regress(
            observables, level, u, weight, rest + np.outer(u, slope), residual_total
        )
        for u, weight, slope in zip(modes.T, weights, plain_slopes, strict=True)
    ]
    return Slopes(*map(np.array, zip(*per_mode, strict=True)))


def _sum_of_pieces(
    plain: Records, pieces: list[SlowComponent], trust: Floats
) -> Coupling:
    """Add up the pieces, and give the plain fit the weight 1 − trust."""
    n_samples = plain["n_samples"]
    tau_int = (1 - trust) * plain["tau_int"] + sum(p.trust * p.total for p in pieces)
    overrules_length = (trust > _MIN_TRUST_TO_OVERRULE) & (
        tau_int > plain["tau_int"] - plain["tau_int_error"]
    )
    status, n_required = np.zeros(len(plain), np.int64), np.zeros(len(plain))
    error_terms = [(1 - trust) * log_errors(plain) * plain["tau_int"] / tau_int]
    for fitted, total, slope_error, piece_trust, is_coupled in pieces:
        share = piece_trust * total / tau_int
        inherits = is_coupled & (_total(fitted) > _MIN_SHARE_TO_INHERIT * tau_int)
        status |= inherits * fitted["status"] & _INHERITED_FLAGS.value
        n_required = np.fmax(n_required, inherits * fitted["n_required"])
        # The errors of a piece's variance and of its tau_int are correlated, so they
        # add linearly. The observable's tau_int is S over its own variance, which
        # includes the piece's. That part of the error of the variance cancels.
        variance_error = np.sqrt(fitted["tau_int"] / n_samples)
        fit_error = (
            share * log_errors(fitted)
            + np.abs(share - piece_trust * fitted["variance"]) * variance_error
        )
        trust_error = (
            np.sqrt(piece_trust * (1 - piece_trust))
            * total
            / tau_int
            * (slope_error > 0)
        )
        error_terms.append(
            np.nan_to_num(
                np.sqrt(fit_error**2 + (share * slope_error) ** 2 + trust_error**2)
            )
        )

    return Coupling(
        tau_int,
        np.linalg.norm(error_terms, axis=0),
        trust,
        np.sum([p.trust * p.total * widening(p.fitted) for p in pieces], axis=0),
        Check(1.0, status, n_required),
        overrules_length,
        np.any([piece.is_coupled for piece in pieces], axis=0),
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
