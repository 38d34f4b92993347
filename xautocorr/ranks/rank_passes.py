"""These passes find a pool's distribution, and bin the series that are made from it.

Those series are the normal scores, and the *indicator* of each quantile, which is 1
where a sample is at or below a threshold and 0 elsewhere.
"""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats
from xautocorr.engine.blocks import Block
from xautocorr.engine.parts import Output, Reduction
from xautocorr.engine.reducers import Binning
from xautocorr.engine.source import Array
from xautocorr.log_binning.chain_sums import Averaging, ChainSums
from xautocorr.ranks import knots, normal_scores
from xautocorr.ranks.distribution import (
    Distribution,
    Histogram,
    add,
    histogram,
    within,
)
from xautocorr.ranks.normal_scores import Scores
from xautocorr.ranks.pools import SHORT, PooledSamples, Valid, all_finite, blanked

# Each chain has a count, a sum and a sum of squares for two scores in two halves.
_N_SUMS = 12
# An indicator hardly shows the large early values of a transient, but the samples do.
# They are clipped to these quantiles, so that heavy tails, which do not harm a median,
# raise no flag.
_CLIPPED = (0.005, 0.995)


def quantile_passes(pool: PooledSamples, levels: Floats) -> list[Array]:
    """Return the distributions, exact near these quantiles, and the indicators' sums.

    The sums are the two arrays of `ChainSums`, with the quantiles in place of the
    parts. The last entry on that axis is for the samples themselves, clipped to
    `_CLIPPED`.
    """
    (distributions,) = _distributions(pool)
    indicators = _WithClipped.of(pool, len(levels) + 1)
    thresholds = _thresholds(pool, distributions, np.append(levels, _CLIPPED), True)
    if pool.size <= SHORT:
        return [distributions, *pool.run(indicators, thresholds=thresholds)]
    surroundings = functools.partial(Distribution.surroundings, levels=levels)
    ranges = pool.map_results(surroundings, distributions)
    gather = pool.per_series(_near, add, "ranges")
    *sums, near = pool.run(indicators, gather, thresholds=thresholds, ranges=ranges)
    return [pool.map_results(Distribution.refined, distributions, ranges, near), *sums]


def rank_passes(pool: PooledSamples, levels: Floats) -> list[Array]:
    """Reduce to the sums for R-hat, and the `ChainSums` of scores and indicators.

    The sums for `r_hat` have the shape (*series, *replicas, score × half × moment).
    """
    distributions, span = _distributions(pool, _Span())
    return pool.run(
        _Ranks.of(pool, len(levels)),
        scores=pool.map_results(Scores.of, distributions),
        thresholds=_thresholds(pool, distributions, levels, False),
        span=span,
    )


def _distributions(pool: PooledSamples, *further: Reduction[Any]) -> list[Array]:
    """Return the distribution of each series, and the outputs of `further` reductions.

    A long series takes one pass for its knots, and one for the weight in each cell.
    """
    if pool.size <= SHORT:
        values, *further_outputs = pool.run(pool.per_series(_values, add), *further)
        return [pool.map_results(Distribution.of_values, values), *further_outputs]
    n = knots.n_kept(pool.size)
    sift = functools.partial(_sifted, n), functools.partial(knots.sift, n=n)
    sifted, *further_outputs = pool.run(pool.per_series(*sift), *further)
    distinct = pool.map_results(_distinct, sifted)
    (cells,) = pool.run(pool.per_series(_cells, add, "knots"), knots=distinct)
    return [pool.map_results(Distribution.of_cells, distinct, cells), *further_outputs]


def _thresholds(
    pool: PooledSamples, distributions: Array, levels: Floats, nearest: bool
) -> Array:
    find = functools.partial(Distribution.thresholds, levels=levels, nearest=nearest)
    return pool.map_results(find, distributions, width=len(levels))


def _values(valid: Valid) -> Histogram:
    return histogram(valid.values, valid.weights)


def _sifted(n: int, valid: Valid) -> knots.Tiered:
    return knots.sift([knots.tiered(valid.values, valid.weights, valid.tiers())], n)


def _distinct(sifted: knots.Tiered) -> Floats:
    return np.unique(sifted.values)


def _cells(valid: Valid, distinct: Floats) -> Histogram:
    weights = knots.cell_weights(distinct, valid.values, valid.weights)
    filled = np.flatnonzero(weights)
    return Histogram(filled, weights[filled], len(valid.values))


def _near(valid: Valid, ranges: Floats) -> Histogram:
    near = within(ranges, valid.values, valid.values)
    weights = None if valid.weights is None else valid.weights[near]
    return histogram(valid.values[near], weights)


@dataclass(frozen=True)
class _Indicators(Reduction[list[Any]]):
    """Reduce samples to the sums of their indicators x ≤ t, for each threshold t.

    A sample that is not finite enters unchanged.
    """

    reduction: Binning
    shape: tuple[int, int]

    @classmethod
    def of(cls, pool: PooledSamples, count: int) -> Self:
        averaging = Averaging("none" if pool.samples.weights is None else "weights")
        reduction = Binning.of(pool.samples, averaging)
        return cls(reduction, (count, reduction.shape[1]))

    def chunk(self, block: Block) -> list[Any]:
        return self.parts(blanked(block))

    def parts(self, block: Block) -> list[Any]:
        parts = []
        non_finite = None if all_finite(block.values) else ~np.isfinite(block.values)
        for threshold in np.moveaxis(block.known["thresholds"], -1, 0):
            below: Any = (block.values <= threshold[..., None]).view(np.int8)
            if non_finite is not None:
                below = below.astype(np.float32)
                below[non_finite] = block.values[non_finite]
            parts.append(self.part(below, block))
        return parts

    def part(self, series: NDArray[Any], block: Block) -> Any:
        """Reduce a series that stands in for the block's samples."""
        return self.reduction.chunk(block._replace(values=series))

    def merge(self, parts: Sequence[list[Any]]) -> list[Any]:
        return [self.reduction.merge(pieces) for pieces in zip(*parts, strict=True)]

    def finish(self, part: list[Any]) -> Floats:
        return np.concatenate([self.reduction.finish(sums) for sums in part], axis=-2)

    def outputs(self) -> list[Output]:
        return [*super().outputs(), Output(_bridged, self.shape[:1], object)]


class _WithClipped(_Indicators):
    """Reduce indicators, and also the samples clipped to the last two thresholds."""

    def parts(self, block: Block) -> list[Any]:
        levels, lowest, highest = np.split(block.known["thresholds"], [-2, -1], axis=-1)
        indicators = super().parts(
            block._replace(known={**block.known, "thresholds": levels})
        )
        return [*indicators, self.part(np.clip(block.values, lowest, highest), block)]


def _bridged(part: list[ChainSums]) -> NDArray[Any]:
    return np.concatenate([sums.bridged for sums in part], axis=-1)


@dataclass(frozen=True)
class _Span(Reduction[Floats]):
    """Reduce each chain to its first valid step, and the step after its last."""

    shape: tuple[int] = (2,)

    def chunk(self, block: Block) -> Floats:
        block = blanked(block)
        valid, length = ~np.isnan(block.values), block.values.shape[-1]
        ends = np.broadcast_to([np.inf, -np.inf], (*valid.shape[:-1], 2))
        if length == 0:
            return ends
        span = np.stack([valid.argmax(-1), length - valid[..., ::-1].argmax(-1)], -1)
        return np.where(valid.any(-1, keepdims=True), block.start + span, ends)

    def merge(self, parts: Sequence[Floats]) -> Floats:
        return np.stack([np.min(parts, 0)[..., 0], np.max(parts, 0)[..., 1]], -1)

    def finish(self, part: Floats) -> Floats:
        return np.where(np.isfinite(part), part, 0.0)


@dataclass(frozen=True)
class _Ranks(Reduction[tuple[Floats, list[Any]]]):
    """Reduce samples to the sums for R-hat, and to the outputs of `_Indicators`."""

    states: _Indicators
    n_series: int
    shape: tuple[int, int]

    @classmethod
    def of(cls, pool: PooledSamples, n_levels: int) -> "_Ranks":
        states = _Indicators.of(pool, 1 + n_levels)
        return cls(states, len(pool.axes.series), states.shape)

    def chunk(self, block: Block) -> tuple[Floats, list[Any]]:
        block, tables, span = blanked(block), block.known["scores"], block.known["span"]
        *chains, length = block.values.shape
        series, n_replicas = chains[: self.n_series], math.prod(chains[self.n_series :])
        halves = normal_scores.halves_of(span, block.start, length)
        bulk, sums = np.empty(block.values.shape), np.zeros((*chains, _N_SUMS))
        for i in np.ndindex(*series):
            tables[i].item().apply(
                block.values[i].reshape(n_replicas, length),
                halves[i].reshape(n_replicas, 2, 2),
                bulk[i].reshape(n_replicas, length),
                sums[i].reshape(n_replicas, 2, 2, 3),
            )
        return sums, [self.states.part(bulk, block), *self.states.parts(block)]

    def merge(self, parts: Sequence[Any]) -> tuple[Floats, list[Any]]:
        sums, states = zip(*parts, strict=True)
        return np.sum(sums, 0), self.states.merge(states)

    def outputs(self) -> list[Output]:
        of_states = [
            output._replace(finish=functools.partial(_of_states, output.finish))
            for output in self.states.outputs()
        ]
        return [Output(operator.itemgetter(0), (_N_SUMS,), float), *of_states]


def _of_states(finish: Any, part: tuple[Floats, list[Any]]) -> Any:
    return finish(part[1])


def r_hat(sums: Floats) -> Floats:
    """Find each series' R-hat from the sums (series, replica, ...) of the passes."""
    n_series, n_chains = sums.shape[:2]
    by_score = np.moveaxis(sums.reshape(n_series, n_chains, 2, 2, 3), -3, 0)
    plain, folded = normal_scores.r_hat(by_score.reshape(2, n_series, 2 * n_chains, 3))
    # If two values are equally frequent, all samples are equally far from the median,
    # and the folded R-hat is NaN.
    return np.asarray(np.fmax(plain, folded))
