"""The passes that find a pool's distribution, and the states of series made from it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from xautocorr.core.compiled import Floats
from xautocorr.core.ranks import knots, normal_scores
from xautocorr.core.ranks.distribution import (
    Distribution,
    Histogram,
    add,
    histogram,
    within,
)
from xautocorr.core.ranks.normal_scores import Scores
from xautocorr.core.states import layout as st
from xautocorr.core.states import linearised
from xautocorr.engine.pool_tiles import SHORT
from xautocorr.engine.pools import Block, Job, PerSeries, Pool, Valid, each
from xautocorr.engine.reduction import Reduction
from xautocorr.engine.source import Array
from xautocorr.engine.state_blocks import Binning
from xautocorr.engine.weighted_blocks import Linearising

# Of each chain: two scores, two halves, and a count, a sum and a sum of squares.
_N_SUMS = 12
_RECORD = np.dtype([("sample", float), ("weight", float)])  # As from `zipped`.


def quantile_passes(pool: Pool, levels: Floats) -> tuple[Array, Array]:
    """The distributions, exact near these quantiles, and their indicators' states.

    The states are (*series, *replicas, level, field). With weights they are the sums
    of `Linearising`.
    """
    (known,) = _distributions(pool)
    indicators = _Indicators.of(pool, len(levels)), [_thresholds(known, levels, True)]
    if pool.size <= SHORT:
        return known, pool.run(indicators)[0]
    ranges = each(functools.partial(Distribution.surroundings, levels=levels), known)
    states, near = pool.run(indicators, (PerSeries(_near, add), [ranges]))
    return each(Distribution.refined, known, ranges, near), states


def rank_passes(pool: Pool, levels: Floats) -> tuple[Array, Array]:
    """R-hat, and the states of the normal scores and then of these indicators."""
    known, span = _distributions(pool, _Span())
    job = _Ranks(_Indicators.of(pool, 1 + len(levels)))
    given = [each(Scores.of, known), _thresholds(known, levels, False), span]
    (both,) = pool.run((job, given))
    sums, states = both[..., 0, :_N_SUMS], both[..., _N_SUMS:]
    if not isinstance(sums, da.Array):
        return _r_hat(sums, pool.n_series), states
    r_hat = da.map_blocks(
        _r_hat,
        sums,
        pool.n_series,
        drop_axis=range(pool.n_series, sums.ndim),
        meta=np.empty((0,) * pool.n_series),
    )
    return r_hat, states


def _distributions(pool: Pool, *jobs: Job) -> list[Array]:
    """The distribution of each series, and the results of further jobs.

    A long series takes one pass for its knots, and one for the weight in each cell.
    """
    further = [(job, ()) for job in jobs]
    if pool.size <= SHORT:
        values, *others = pool.run((PerSeries(_values, add), ()), *further)
        return [each(Distribution.of_values, values), *others]
    n = knots.n_kept(pool.size)
    sift = PerSeries(functools.partial(_sifted, n), functools.partial(knots.sift, n=n))
    sifted, *others = pool.run((sift, ()), *further)
    found = each(_distinct, sifted)
    (cells,) = pool.run((PerSeries(_cells, add), [found]))
    return [each(Distribution.of_cells, found, cells), *others]


def _thresholds(known: Array, levels: Floats, nearest: bool) -> Array:
    find = functools.partial(Distribution.thresholds, levels=levels, nearest=nearest)
    return each(find, known, width=len(levels))


def _values(valid: Valid) -> Histogram:
    return histogram(valid.values, valid.weights)


def _sifted(n: int, valid: Valid) -> knots.Tiered:
    return knots.sift([knots.tiered(valid.values, valid.weights, valid.positions())], n)


def _distinct(sifted: knots.Tiered) -> Floats:
    return np.unique(sifted.values)


def _cells(valid: Valid, found: Floats) -> Histogram:
    return histogram(knots.cells(found, valid.values), valid.weights)


def _near(valid: Valid, ranges: Floats) -> Histogram:
    near = within(ranges, valid.values, valid.values)
    weights = None if valid.weights is None else valid.weights[near]
    return histogram(valid.values[near], weights)


@dataclass(frozen=True)
class _Indicators:
    """The job of the states of x ≤ t. A sample that is not finite stays as it is."""

    reduction: Reduction[Any]
    shape: tuple[int, int]

    @classmethod
    def of(cls, pool: Pool, count: int) -> "_Indicators":
        length = pool.samples.shape[-1]
        reduction: Reduction[Any] = Binning(0, (1, st.width(length)))
        if pool.is_weighted:
            reduction = Linearising(None, (1, linearised.width(length)))
        return cls(reduction, (count, reduction.shape[1]))

    def chunk(self, block: Block, /, *known: Any) -> list[Any]:
        (thresholds,) = known
        parts, odd = [], ~np.isfinite(block.values)
        for threshold in np.moveaxis(thresholds, -1, 0):
            below: Any = (block.values <= threshold[..., None]).astype(np.float32)
            below[odd] = block.values[odd]
            parts.append(self.part(below, block))
        return parts

    def part(self, series: NDArray[Any], block: Block) -> Any:
        """That of a series which stands in for the block's samples."""
        if block.weights is not None:
            series = np.rec.fromarrays([series, block.weights], _RECORD)
        return self.reduction.chunk(series, block.start, block.begin)

    def merge(self, parts: Sequence[list[Any]]) -> list[Any]:
        return [self.reduction.merge(own) for own in zip(*parts, strict=True)]

    def finish(self, part: list[Any]) -> Floats:
        return np.concatenate([self.reduction.finish(own) for own in part], axis=-2)


@dataclass(frozen=True)
class _Span:
    """The job of each chain's first valid step, and of the one after its last."""

    shape: tuple[int] = (2,)

    def chunk(self, block: Block, /, *known: Any) -> Floats:
        valid, length = ~np.isnan(block.values), block.values.shape[-1]
        ends = np.broadcast_to([np.inf, -np.inf], (*valid.shape[:-1], 2))
        if length == 0:
            return ends
        found = np.stack([valid.argmax(-1), length - valid[..., ::-1].argmax(-1)], -1)
        return np.where(valid.any(-1, keepdims=True), block.start + found, ends)

    def merge(self, parts: Sequence[Floats]) -> Floats:
        return np.stack([np.min(parts, 0)[..., 0], np.max(parts, 0)[..., 1]], -1)

    def finish(self, part: Floats) -> Floats:
        return np.where(np.isfinite(part), part, 0.0)


@dataclass(frozen=True)
class _Ranks:
    """The job of the sums for R-hat, which go before the fields of each state."""

    states: _Indicators

    @property
    def shape(self) -> tuple[int, int]:
        return self.states.shape[0], _N_SUMS + self.states.shape[1]

    def chunk(self, block: Block, /, *known: Any) -> tuple[Floats, list[Any]]:
        tables, thresholds, span = known
        scores = np.empty((2, *block.values.shape))
        for i in block.series():
            scores[0][i], scores[1][i] = tables[i].item().at(block.values[i])
        sums = normal_scores.half_sums(
            scores, block.steps(), span[..., :1], span[..., 1:]
        )
        bulk = self.states.part(scores[0], block)
        return sums, [bulk, *self.states.chunk(block, thresholds)]

    def merge(self, parts: Sequence[Any]) -> tuple[Floats, list[Any]]:
        sums, states = zip(*parts, strict=True)
        return np.sum(sums, 0), self.states.merge(states)

    def finish(self, part: tuple[Floats, list[Any]]) -> NDArray[Any]:
        states = self.states.finish(part[1])
        sums = np.moveaxis(part[0], 0, -3).reshape(*states.shape[:-2], 1, _N_SUMS)
        return np.concatenate([sums.repeat(self.shape[0], -2), states], -1)


def _r_hat(sums: Floats, n_series: int) -> Floats:
    shape, n_chains = sums.shape[:n_series], math.prod(sums.shape[n_series:-1])
    by_score = np.moveaxis(sums.reshape(*shape, n_chains, 2, 2, 3), -3, 0)
    plain, folded = normal_scores.r_hat(by_score.reshape(2, *shape, 2 * n_chains, 3))
    # Two values that are equally frequent are all equally far from their median.
    return np.asarray(np.fmax(plain, folded))
