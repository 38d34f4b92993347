"""This module derives the state of any linear combination from the cross sums."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from xautocorr.checks.records import Records, Request, analyse
from xautocorr.compiling.compiled import Floats
from xautocorr.joint.cross_sums import QUADRATIC
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.merging import pool_moments

# Combinations of standardised observables with less variance than this are constant but
# for the rounding of the sums, as a total less its parts is.
_COLLINEAR = 1e-11
_GAUSSIAN_KURTOSIS = 3.0


class Observables(NamedTuple):
    """These observables miss the same samples, and each has mean 0 and variance 1.

    A combination is a column of coefficients.
    """

    states: Floats
    """The shape is (observable, replica, field)."""
    matrices: Floats
    """These are the cross sums. The shape is (replica, level, kind, observable,
    observable)."""
    n_bins: Floats
    """This and the next two fields are counts for each level, over all replicas."""
    n_pairs: Floats
    n_neighbours: Floats
    naive: Floats
    """This is M times the covariance of the bins of size M. The shape is (level,
    observable, observable)."""
    power: Floats
    """This is M/2 times the mean product of the differences of neighbouring bins, with
    the shape of `naive`."""
    siblings: Floats
    """This is `power` from siblings alone, whose noise is independent between
    levels."""
    excess: Floats
    """This is the excess kurtosis of the differences of siblings. The shape is (level,
    observable)."""
    rounding: Floats
    """This is the false variance that rounding the averages could give each
    observable."""
    request: Request

    @classmethod
    def of(
        cls,
        states: Floats,
        matrices: Floats,
        plain: Records,
        resolution: Floats,
        request: Request,
    ) -> Self:
        """Standardise observables, given their states, cross sums and plain results.

        `resolution` is the last digit of each observable's samples, divided by their
        standard deviation.
        """
        mean, scale = plain["average"], np.sqrt(plain["variance"])
        states = states.copy()
        levels = st.by_level(states)
        second, fourth = (levels[..., f].sum(1) for f in (st.PAIR_2, st.PAIR_4))
        for field in (st.MEAN, st.HEAD, st.TAIL):
            levels[..., field] -= mean[:, None, None]
            levels[..., field] /= scale[:, None, None]
        coarse = st.coarse_sums(states)
        coarse -= st.coarse_counts(states) * mean[:, None, None]
        coarse /= scale[:, None, None]
        matrices = matrices / scale / scale[:, None]
        bins, means = levels[..., st.BINS], levels[..., st.MEAN]
        centre = pool_moments(bins, means, np.zeros_like(means), 1)[1]
        offsets = (np.sqrt(bins) * (means - centre[:, None])).transpose(2, 0, 1)
        squares, siblings, cousins = matrices.sum(0).swapaxes(0, 1)
        squares = squares + offsets @ offsets.swapaxes(1, 2)

        n_bins, pairs, n_cousins = (
            levels[0, ..., field].sum(0) for field in (st.BINS, st.PAIRS, st.COUSINS)
        )
        size = np.exp2(np.arange(len(n_bins)))
        excess = pairs * fourth / second / second - _GAUSSIAN_KURTOSIS
        return cls(
            states,
            matrices,
            n_bins,
            pairs,
            pairs + n_cousins,
            naive=squares * (size / np.maximum(n_bins - 1, 1))[:, None, None],
            power=(siblings + cousins)
            * (size / 2 / np.maximum(pairs + n_cousins, 1))[:, None, None],
            siblings=siblings * (size / 2 / np.maximum(pairs, 1))[:, None, None],
            excess=np.where(np.isfinite(excess), excess, 0.0).T,
            rounding=n_bins[0] * resolution**2,
            request=replace(request, binning=True, skipna=True),
        )

    @property
    def top(self) -> int:
        """Return the highest level that has several bins."""
        return int(np.count_nonzero(self.n_bins > 1)) - 1

    def basis(self) -> Floats:
        """Return uncorrelated combinations of variance 1 that span all that varies."""
        variance, vectors = np.linalg.eigh(self.naive[0])
        varies = variance > _COLLINEAR * len(variance) + self.rounding @ vectors**2
        basis: Floats = vectors[:, varies] / np.sqrt(variance[varies])
        return basis

    def fit(self, combinations: Floats) -> Records:
        """Return the `summary` of each combination."""
        return analyse(self.request, self.states_of(combinations))

    def standardised(self, combinations: Floats) -> Floats:
        return np.asarray(
            combinations / np.sqrt(quadratic(self.naive[0], combinations))
        )

    def states_of(self, combinations: Floats) -> Floats:
        """Return the states (combination, replica, part, field) of combinations.

        All sums are exact except the fourth powers. For these, a combination takes at
        each level the kurtosis of the observables that it resembles at that level.
        """
        states = np.repeat(self.states[:1], combinations.shape[1], axis=0)
        states[..., st.STEADY] = np.maximum(
            states[..., st.END] - 1, states[..., st.FIRST]
        )
        levels, observable_levels = st.by_level(states), st.by_level(self.states)
        for field in (st.MEAN, st.HEAD, st.TAIL):
            levels[..., field] = np.tensordot(
                combinations.T, observable_levels[..., field], 1
            )
        coarse = st.coarse_sums(self.states)
        st.coarse_sums(states)[...] = np.tensordot(combinations.T, coarse, 1)
        sums = np.stack([quadratic(m, combinations) for m in self.matrices])
        levels[..., list(QUADRATIC)] = np.maximum(np.moveaxis(sums, -1, 0), 0.0)

        powers = np.diagonal(self.power, axis1=1, axis2=2)[..., None]
        likeness = (
            np.where(powers > 0, (self.power @ combinations) ** 2 / powers, 0.0) ** 2
        )
        excess = (likeness * self.excess[..., None]).sum(1) / likeness.sum(1)
        kurtosis = _GAUSSIAN_KURTOSIS + np.nan_to_num(excess).T[:, None]
        second, pairs = levels[..., st.PAIR_2], levels[..., st.PAIRS]
        mean = second.sum(1, keepdims=True) / np.maximum(pairs.sum(1, keepdims=True), 1)
        levels[..., st.PAIR_4] = kurtosis * second * mean
        return states[:, :, None]


def quadratic(matrices: Floats, combinations: Floats) -> Floats:
    """Return vᵀ A v for each matrix A and each column v."""
    return np.asarray((matrices @ combinations * combinations).sum(-2))
