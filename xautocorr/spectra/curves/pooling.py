"""Pool the states of each series' replicas into one binning curve.

`log_binning/layout.py` describes the fields of a state. Its axis *part* holds the real
part of the samples, and their imaginary part if they have one.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.layout import from_parts
from xautocorr.log_binning.merging import pool_moments
from xautocorr.spectra.curves.curve import Curve

_GAUSSIAN_KURTOSIS = 3.0


class Tally(NamedTuple):
    """The moments of a batch of series, and their curves."""

    average: NDArray[Any]
    variance: Floats
    within_variance: Floats
    """The variance about each replica's own average."""
    between_variance: Floats
    """The variance of the replicas' averages times n, for replicas of n samples."""
    n_replicas: Floats
    """The number of replicas that have a valid sample."""
    curve: Curve
    """The binning curve in the units of the samples. `scaled` converts it for a fit."""


def tally(states: Floats) -> Tally:
    """Pool states (series, replica, part, field). No bin spans two replicas."""
    levels = st.by_level(states)
    bins, mean, squares = (levels[..., f] for f in (st.BINS, st.MEAN, st.SQUARES))
    pooled_bins, pooled_mean, pooled_squares = pool_moments(bins, mean, squares, 1)
    n_bins = pooled_bins[:, 0]
    bin_variance = np.where(n_bins > 1, pooled_squares.sum(1) / (n_bins - 1), np.nan)
    n_samples, lengths = n_bins[:, 0], bins[:, :, 0, 0]
    n_replicas = (lengths > 0).sum(1).astype(float)

    sums = levels[..., st.PAIRS :].sum(1)
    pairs, pair_2, pair_4, cousins, cousin_2 = np.moveaxis(sums, -1, 0)
    pairs, cousins = pairs[:, 0], cousins[:, 0]
    half_size = 2.0 ** np.arange(pairs.shape[1]) / 2
    # The kurtosis of complex samples needs products of the real and the imaginary part,
    # which the state lacks. Taking the parts as fully correlated gives an upper bound,
    # which errs towards a wider error of tau_int.
    kurtosis = pairs * (np.sqrt(pair_4).sum(1) / pair_2.sum(1)) ** 2
    has_kurtosis = np.isfinite(kurtosis) & (kurtosis > 0)  # Fourth powers may overflow.

    squared_offsets = ((mean[..., 0] - pooled_mean[:, None, :, 0]) ** 2).sum(-1)
    scatter = np.where(lengths > 0, lengths * squared_offsets, 0.0)
    if states.shape[1] > 1:
        # Estimating the pooled average costs one degree of freedom, which the replicas
        # share in proportion to their lengths.
        dof = np.where(lengths > 0, 1 - lengths / lengths.sum(1, keepdims=True), 0.0)
        groups = _group_by_length(lengths, scatter, dof, pairs.shape[1])
    else:
        # A binning table from another code may stop at a level that still has many
        # bins. The bins of that level then serve as a group of replicas.
        top_size = 2 * half_size[-1]
        groups = (
            top_size * bin_variance[:, -1:],
            top_size + 0 * n_bins[:, -1:],
            n_bins[:, -1:] - 1,
        )
    curve = Curve(
        n_samples=n_samples,
        length=lengths.max(1),
        bin_variance=bin_variance,
        n_bins=n_bins,
        pairs=pairs,
        power=half_size * pair_2.sum(1) / pairs,
        kurtosis=np.where(has_kurtosis, kurtosis, _GAUSSIAN_KURTOSIS),
        cousins=cousins,
        cousin_power=half_size * cousin_2.sum(1) / cousins,
        scatter=groups[0],
        scatter_length=groups[1],
        scatter_dof=np.maximum(groups[2], 0.0),
    )
    return Tally(
        average=from_parts(np.where(n_bins[:, :1] > 0, pooled_mean[..., 0], np.nan)),
        variance=bin_variance[:, 0],
        within_variance=squares[..., 0].sum((1, 2)) / (n_samples - n_replicas),
        between_variance=scatter.sum(1) / (n_replicas - 1),
        n_replicas=n_replicas,
        curve=curve,
    )


def about_mean(sums: Tally, states: Floats, mean: complex) -> Tally:
    """Return the tally of these states, with variances about their known mean.

    Each replica's average is then an observation, even if there is only one.
    """
    levels = st.by_level(states)
    centre = np.array([mean.real, mean.imag], float)[: states.shape[2], None]
    bins = levels[..., st.BINS]
    offsets = np.where(bins > 0, bins * (levels[..., st.MEAN] - centre) ** 2, 0.0)
    n_bins, lengths = sums.curve.n_bins, bins[:, :, 0, 0]
    squares = (levels[..., st.SQUARES] + offsets).sum((1, 2))
    bin_variance = np.where(n_bins > 1, squares / n_bins, np.nan)
    scatter, length, dof = _group_by_length(
        lengths, offsets[..., 0].sum(2), np.sign(lengths), n_bins.shape[1]
    )
    curve = sums.curve._replace(
        bin_variance=bin_variance,
        scatter=scatter,
        scatter_length=length,
        scatter_dof=dof,
    )
    return sums._replace(variance=bin_variance[:, 0], curve=curve)


def _group_by_length(
    lengths: Floats, scatter: Floats, dof: Floats, n_octaves: int
) -> tuple[Floats, Floats, Floats]:
    """Return the scatter, length and degrees of freedom of each group of replicas.

    A group holds the replicas whose lengths lie in one octave.
    """
    n_series = len(lengths)
    octave = np.maximum(np.frexp(lengths)[1] - 1, 0)
    group = (np.arange(n_series)[:, None] * n_octaves + octave).ravel()

    def total(values: Floats) -> Floats:
        sums = np.bincount(group, values.ravel(), n_series * n_octaves)
        return sums.reshape(n_series, n_octaves).astype(float)

    return total(scatter) / total(dof), total(dof * lengths) / total(dof), total(dof)


def scaled(curve: Curve, variance: Floats, series: NDArray[np.bool_]) -> Curve:
    """Return the selected series' curves in units of their variance, for a fit."""
    fields = {
        name: np.ascontiguousarray(np.nan_to_num(value[series]))
        for name, value in curve._asdict().items()
    }
    for name in ("bin_variance", "power", "cousin_power", "scatter"):
        fields[name] /= variance[series, None]
    return Curve(**fields)
