"""This module derives the state of any linear combination from the cross sums.

M is the bin size of a level. `naive` and `power` are the curves naive_M and power of
docs/method.md, extended to matrices over the observables.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from xautocorr.checks.records import Records, Request, analyse
from xautocorr.compiling.compiled import Floats
from xautocorr.joint.cross_sums import QUADRATIC
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.merging import pool_moments

# A combination of standardised observables counts as constant if its variance is below
# this limit times the number of observables. Such a variance is only rounding, as when
# a total energy is combined with all its terms.
_MIN_VARIANCE = 1e-11
_GAUSSIAN_KURTOSIS = 3.0


class Observables(NamedTuple):
    """These observables miss the same samples, and each has mean 0 and variance 1.

    A *combination* of them is given as a vector of coefficients, and several
    combinations as the columns of a matrix.
    """

    states: Floats
    """The shape is (observable, replica, field)."""
    matrices: Floats
    """These are the cross sums. The shape is (replica, level, field, observable,
    observable), for the fields `QUADRATIC`."""
    n_bins: Floats
    """This counts the bins at each level, over all replicas."""
    n_pairs: Floats
    """This counts the pairs of siblings at each level."""
    n_neighbours: Floats
    """This counts all pairs of neighbouring bins at each level: siblings and
    cousins."""
    naive: Floats
    """This is M times the covariance of the bins of size M. The shape is (level,
    observable, observable)."""
    power: Floats
    """This is M/2 times the mean product of the differences of neighbouring bins, with
    the shape of `naive`."""
    sibling_power: Floats
    """This is `power` from siblings alone, whose noise is independent between
    levels."""
    excess_kurtosis: Floats
    """This is the excess kurtosis of the differences of siblings. The shape is (level,
    observable)."""
    rounding_variance: Floats
    """This is the spurious variance that each observable could get from the rounding of
    its averages."""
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
        """Standardise observables, given their states, cross sums and separate results.

        `resolution` is the spacing of floats at each observable's average, divided by
        its standard deviation.
        """
        mean, scale = plain["average"], np.sqrt(plain["variance"])
        states = states.copy()
        levels = st.by_level(states)
        pair_2, pair_4 = (levels[..., f].sum(1) for f in (st.PAIR_2, st.PAIR_4))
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
        bin_size = np.exp2(np.arange(len(n_bins)))
        excess_kurtosis = pairs * pair_4 / pair_2 / pair_2 - _GAUSSIAN_KURTOSIS
        return cls(
            states,
            matrices,
            n_bins,
            pairs,
            pairs + n_cousins,
            naive=squares * (bin_size / np.maximum(n_bins - 1, 1))[:, None, None],
            power=(siblings + cousins)
            * (bin_size / 2 / np.maximum(pairs + n_cousins, 1))[:, None, None],
            sibling_power=siblings
            * (bin_size / 2 / np.maximum(pairs, 1))[:, None, None],
            excess_kurtosis=np.where(
                np.isfinite(excess_kurtosis), excess_kurtosis, 0.0
            ).T,
            rounding_variance=n_bins[0] * resolution**2,
            request=replace(request, binning=True, skipna=True),
        )

    @property
    def top(self) -> int:
        """Return the highest level that has several bins."""
        return int(np.count_nonzero(self.n_bins > 1)) - 1

    def basis(self) -> Floats:
        """Return uncorrelated combinations of variance 1 that span the observables.

        Directions in which the observables are constant are left out.
        """
        variance, vectors = np.linalg.eigh(self.naive[0])
        varies = (
            variance
            > _MIN_VARIANCE * len(variance) + self.rounding_variance @ vectors**2
        )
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

        All sums are exact except the fourth powers, which the cross sums do not
        determine. At each level, a combination gets the mean kurtosis of the
        observables, each weighted by the fourth power of its correlation with the
        combination there.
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
        kurtosis_weights = (
            np.where(powers > 0, (self.power @ combinations) ** 2 / powers, 0.0) ** 2
        )
        excess_kurtosis = (kurtosis_weights * self.excess_kurtosis[..., None]).sum(
            1
        ) / kurtosis_weights.sum(1)
        kurtosis = _GAUSSIAN_KURTOSIS + np.nan_to_num(excess_kurtosis).T[:, None]
        pair_2, pairs = levels[..., st.PAIR_2], levels[..., st.PAIRS]
        mean_square = pair_2.sum(1, keepdims=True) / np.maximum(
            pairs.sum(1, keepdims=True), 1
        )
        levels[..., st.PAIR_4] = kurtosis * pair_2 * mean_square
        return states[:, :, None]


def quadratic(matrices: Floats, combinations: Floats) -> Floats:
    """Return vᵀ A v for each matrix A and each column v."""
    return np.asarray((matrices @ combinations * combinations).sum(-2))
