"""These passes find a pool's distribution, and bin the series that are made from it.

A *pool* is the samples of all replicas of a series; see `pools`. The binned series are
the normal scores of `normal_scores`, and the *indicator* of each quantile, which is 1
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
from xautocorr.ranks.pools import (
    MAX_SORTED_SAMPLES,
    PooledSamples,
    ValidSamples,
    all_finite,
    with_nan_for_excluded,
)

# For R-hat, each chain has 2 kinds of score × 2 halves × (count, sum, sum of squares).
_N_R_HAT_SUMS = 12
# An indicator hardly shows the large early values of a transient, so the samples are
# binned too. They are first clipped to the quantiles at these probabilities, so that
# heavy tails, which do not harm a median, raise no flag.
_CLIP_PROBABILITIES = (0.005, 0.995)


def quantile_passes(pool: PooledSamples, probabilities: Floats) -> list[Array]:
    """Return the distributions, exact near these quantiles, and the indicators' sums.

    The sums are the two arrays of `ChainSums`. Their axis of real and imaginary parts
    is used for the quantiles instead, and has one more entry at its end for the clipped
    samples.
    """
    (distributions,) = _distributions(pool)
    indicators = _WithClipped.of(pool, len(probabilities) + 1)
    thresholds = _thresholds(
        pool, distributions, np.append(probabilities, _CLIP_PROBABILITIES), True
    )
    if pool.size <= MAX_SORTED_SAMPLES:
        return [distributions, *pool.run(indicators, thresholds=thresholds)]
    surroundings = functools.partial(
        Distribution.surroundings, probabilities=probabilities
    )
    ranges = pool.map_results(surroundings, distributions)
    gather_exact_values = pool.per_series(_histogram_in_ranges, add, "ranges")
    *sums, exact_values = pool.run(
        indicators, gather_exact_values, thresholds=thresholds, ranges=ranges
    )
    return [
        pool.map_results(Distribution.refined, distributions, ranges, exact_values),
        *sums,
    ]


def rank_passes(pool: PooledSamples, probabilities: Floats) -> list[Array]:
    """Reduce to the sums for R-hat, and the `ChainSums` of scores and indicators.

    The sums for `r_hat` have the shape (*series, *replicas, score × half × moment).
    """
    distributions, span = _distributions(pool, _Span())
    return pool.run(
        _Ranks.of(pool, len(probabilities)),
        scores=pool.map_results(Scores.of, distributions),
        thresholds=_thresholds(pool, distributions, probabilities, False),
        span=span,
    )


def _distributions(
    pool: PooledSamples, *extra_reductions: Reduction[Any]
) -> list[Array]:
    """Return the distribution of each series, and the outputs of `extra_reductions`.

    A short series is sorted. A long series takes one pass for its `knots`, and one for
    the weight in each cell. The extra reductions run during the first pass.
    """
    if pool.size <= MAX_SORTED_SAMPLES:
        values, *extra_outputs = pool.run(
            pool.per_series(_value_histogram, add), *extra_reductions
        )
        return [pool.map_results(Distribution.of_values, values), *extra_outputs]
    n = knots.n_knots_per_end(pool.size)
    sift = functools.partial(_knots_of_block, n), functools.partial(knots.sift, n=n)
    tiered_knots, *extra_outputs = pool.run(pool.per_series(*sift), *extra_reductions)
    sorted_knots = pool.map_results(_sorted_knots, tiered_knots)
    (cells,) = pool.run(
        pool.per_series(_cell_histogram, add, "knots"), knots=sorted_knots
    )
    return [
        pool.map_results(Distribution.of_cells, sorted_knots, cells),
        *extra_outputs,
    ]


def _thresholds(
    pool: PooledSamples,
    distributions: Array,
    probabilities: Floats,
    to_nearest_end: bool,
) -> Array:
    find = functools.partial(
        Distribution.thresholds,
        probabilities=probabilities,
        to_nearest_end=to_nearest_end,
    )
    return pool.map_results(find, distributions, width=len(probabilities))


def _value_histogram(valid_samples: ValidSamples) -> Histogram:
    return histogram(valid_samples.values, valid_samples.weights)


def _knots_of_block(n: int, valid_samples: ValidSamples) -> knots.Tiered:
    return knots.sift(
        [
            knots.tiered(
                valid_samples.values, valid_samples.weights, valid_samples.tiers()
            )
        ],
        n,
    )


def _sorted_knots(tiered_knots: knots.Tiered) -> Floats:
    return np.unique(tiered_knots.values)


def _cell_histogram(valid_samples: ValidSamples, sorted_knots: Floats) -> Histogram:
    weights = knots.cell_weights(
        sorted_knots, valid_samples.values, valid_samples.weights
    )
    filled_cells = np.flatnonzero(weights)
    return Histogram(filled_cells, weights[filled_cells], len(valid_samples.values))


def _histogram_in_ranges(valid_samples: ValidSamples, ranges: Floats) -> Histogram:
    is_in_range = within(ranges, valid_samples.values, valid_samples.values)
    weights = (
        None if valid_samples.weights is None else valid_samples.weights[is_in_range]
    )
    return histogram(valid_samples.values[is_in_range], weights)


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
        return self.parts(with_nan_for_excluded(block))

    def parts(self, block: Block) -> list[Any]:
        parts = []
        is_non_finite = None if all_finite(block.values) else ~np.isfinite(block.values)
        for threshold in np.moveaxis(block.known["thresholds"], -1, 0):
            indicator: Any = (block.values <= threshold[..., None]).view(np.int8)
            if is_non_finite is not None:
                indicator = indicator.astype(np.float32)
                indicator[is_non_finite] = block.values[is_non_finite]
            parts.append(self.part(indicator, block))
        return parts

    def part(self, series: NDArray[Any], block: Block) -> Any:
        """Reduce a series derived from the block's samples, with their weights."""
        return self.reduction.chunk(block._replace(values=series))

    def merge(self, parts: Sequence[list[Any]]) -> list[Any]:
        return [self.reduction.merge(pieces) for pieces in zip(*parts, strict=True)]

    def finish(self, part: list[Any]) -> Floats:
        return np.concatenate([self.reduction.finish(sums) for sums in part], axis=-2)

    def outputs(self) -> list[Output]:
        return [*super().outputs(), Output(_bridged_sums, self.shape[:1], object)]


class _WithClipped(_Indicators):
    """Reduce indicators, and also the samples clipped to the last two thresholds."""

    def parts(self, block: Block) -> list[Any]:
        indicator_thresholds, lowest, highest = np.split(
            block.known["thresholds"], [-2, -1], axis=-1
        )
        indicators = super().parts(
            block._replace(known={**block.known, "thresholds": indicator_thresholds})
        )
        return [*indicators, self.part(np.clip(block.values, lowest, highest), block)]


def _bridged_sums(part: list[ChainSums]) -> NDArray[Any]:
    return np.concatenate([sums.bridged for sums in part], axis=-1)


@dataclass(frozen=True)
class _Span(Reduction[Floats]):
    """Reduce each chain to its first valid step, and the step after its last."""

    shape: tuple[int] = (2,)

    def chunk(self, block: Block) -> Floats:
        block = with_nan_for_excluded(block)
        is_valid, length = ~np.isnan(block.values), block.values.shape[-1]
        empty_span = np.broadcast_to([np.inf, -np.inf], (*is_valid.shape[:-1], 2))
        if length == 0:
            return empty_span
        span = np.stack(
            [is_valid.argmax(-1), length - is_valid[..., ::-1].argmax(-1)], -1
        )
        return np.where(is_valid.any(-1, keepdims=True), block.start + span, empty_span)

    def merge(self, parts: Sequence[Floats]) -> Floats:
        return np.stack([np.min(parts, 0)[..., 0], np.max(parts, 0)[..., 1]], -1)

    def finish(self, part: Floats) -> Floats:
        return np.where(np.isfinite(part), part, 0.0)


@dataclass(frozen=True)
class _Ranks(Reduction[tuple[Floats, list[Any]]]):
    """Reduce samples to the sums for R-hat, and bin their scores and indicators."""

    states: _Indicators
    n_series: int
    shape: tuple[int, int]

    @classmethod
    def of(cls, pool: PooledSamples, n_quantiles: int) -> "_Ranks":
        states = _Indicators.of(pool, 1 + n_quantiles)
        return cls(states, len(pool.axes.series), states.shape)

    def chunk(self, block: Block) -> tuple[Floats, list[Any]]:
        block, tables, span = (
            with_nan_for_excluded(block),
            block.known["scores"],
            block.known["span"],
        )
        *chains, length = block.values.shape
        series, n_replicas = chains[: self.n_series], math.prod(chains[self.n_series :])
        halves = normal_scores.halves_of(span, block.start, length)
        bulk_scores, sums = (
            np.empty(block.values.shape),
            np.zeros((*chains, _N_R_HAT_SUMS)),
        )
        for i in np.ndindex(*series):
            tables[i].item().apply(
                block.values[i].reshape(n_replicas, length),
                halves[i].reshape(n_replicas, 2, 2),
                bulk_scores[i].reshape(n_replicas, length),
                sums[i].reshape(n_replicas, 2, 2, 3),
            )
        return sums, [self.states.part(bulk_scores, block), *self.states.parts(block)]

    def merge(self, parts: Sequence[Any]) -> tuple[Floats, list[Any]]:
        sums, states = zip(*parts, strict=True)
        return np.sum(sums, 0), self.states.merge(states)

    def outputs(self) -> list[Output]:
        of_states = [
            output._replace(finish=functools.partial(_finish_states, output.finish))
            for output in self.states.outputs()
        ]
        return [Output(operator.itemgetter(0), (_N_R_HAT_SUMS,), float), *of_states]


def _finish_states(finish: Any, part: tuple[Floats, list[Any]]) -> Any:
    return finish(part[1])


def r_hat(sums: Floats) -> Floats:
    """Find each series' R-hat from the sums (series, replica, ...) of the passes."""
    n_series, n_chains = sums.shape[:2]
    by_score = np.moveaxis(sums.reshape(n_series, n_chains, 2, 2, 3), -3, 0)
    bulk_r_hat, folded_r_hat = normal_scores.r_hat(
        by_score.reshape(2, n_series, 2 * n_chains, 3)
    )
    # If the samples take just two values, equally often, all are equally far from the
    # median. The folded R-hat is then NaN, and `fmax` ignores it.
    return np.asarray(np.fmax(bulk_r_hat, folded_r_hat))
