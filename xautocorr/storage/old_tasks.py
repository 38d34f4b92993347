"""The tasks that lazy states of releases 0.1.0 and 0.2.0 name in their pickles."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from xautocorr.core.compiled import Floats, Integers
from xautocorr.core.states import segments
from xautocorr.engine import reducers
from xautocorr.engine.blocks import Block
from xautocorr.engine.mapping import Axes, map_series
from xautocorr.engine.reduction import Reduction, first_index
from xautocorr.inputs.cuts import search_moments

Binning = reducers.Binning


class Moments(reducers.Moments):
    measure = staticmethod(segments.with_squares)  # Release 0.1.0 had no other.


def _chunk(
    block: NDArray[Any],
    begin: Integers | None = None,
    *,
    reduction: Reduction[Any],
    starts: Integers,
    block_id: tuple[int, ...],
    version: str | None = None,
) -> Any:
    known = {} if begin is None else {"begin": begin}
    return reduction.chunk(Block.of([block], first_index(starts, block_id[-1]), known))


def _keep(part: Any, axis: object, keepdims: bool) -> Any:
    return part


def _merge(reduction: Reduction[Any], parts: Any, axis: object, keepdims: bool) -> Any:
    return reduction.merge(parts if isinstance(parts, list) else [parts])


def _finish(part: Any, reduction: Reduction[Any]) -> Floats:
    return reduction.finish(part)


def _cuts(moments: Floats, edges: Integers, n_series: int) -> Any:
    shape = moments.shape[n_series:-2]
    axes = Axes.in_order(n_series, len(shape))
    return map_series(
        lambda x: search_moments(x, edges)["cut"], [moments], axes, np.int64, shape
    )
