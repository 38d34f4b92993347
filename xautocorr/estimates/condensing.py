"""Shrink expansions whose entries depend on many averages.

To *condense* entries is to compute their series of bins once, and to treat them from
then on as averages in their own right (`Primaries`). Each then needs one derivative, or
*slope*, in place of one for every original average. `errors/projections.py` explains
the projections in which this is done.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from xautocorr.estimates.algebra.expansion import Expansion, Jacobian, chained
from xautocorr.estimates.algebra.origins import ECHOES, MARKS
from xautocorr.estimates.algebra.primaries import Bins, Primaries
from xautocorr.estimates.errors.error_bars import combined, projection_table
from xautocorr.estimates.errors.projections import Alignment, Projection, by_samples

# A sum of more averages than this is condensed. That costs one analysis of its error,
# but later results then store one slope for the sum, and not hundreds.
_MAX_UNCONDENSED_TERMS = 256

# A matrix of slopes comes with the blocks of averages that its columns refer to.
_Slopes = tuple[Jacobian, list[Primaries]]


def for_storing(x: Expansion) -> Expansion:
    """Drop the unused averages, and condense the entries where that saves space."""

    def new_slopes(part: Projection) -> _Slopes:
        if _is_worth_condensing(part) and not part.ensemble.is_external:
            return _condensed(part)
        blocks = [part.members[k].take(used) for k, used, _ in part.by_member()]
        return part.slopes[:, np.unique(part.slopes.indices)], blocks

    return _rebuilt(x, new_slopes)


def with_long_sums_kept_once(x: Expansion) -> Expansion:
    """Condense long sums, so that `e - e.mean()` does not grow as its size squared."""

    def new_slopes(part: Projection) -> _Slopes:
        is_long = part.slopes.nnz > _MAX_UNCONDENSED_TERMS * len(part.rows)
        if (
            is_long
            and _is_worth_condensing(part)
            and part.ensemble not in (MARKS, ECHOES)
        ):
            return _condensed(part)
        return part.slopes, list(part.members)

    if x.jacobian.nnz <= _MAX_UNCONDENSED_TERMS * x.value.size:
        return x
    return chained(
        x.points, [(unit, _rebuilt(part, new_slopes)) for unit, part in x.parts()]
    )


def _is_worth_condensing(part: Projection) -> bool:
    """Check that the slopes are real and finite, and averages outnumber entries."""
    slopes = part.slopes
    is_real_and_finite = slopes.dtype.kind == "f" and np.isfinite(slopes.data).all()
    return bool(is_real_and_finite and len(part.rows) < len(np.unique(slopes.indices)))


def _rebuilt(x: Expansion, new_slopes: Callable[[Projection], _Slopes]) -> Expansion:
    """Replace the slopes and primaries of each projection by those of `new_slopes`."""
    size = x.value.size
    basis: list[Primaries] = []
    columns = [sparse.csr_array((size, 0))]
    for part in by_samples(x.jacobian, x.basis):
        (slopes, blocks), n_rows = new_slopes(part), len(part.rows)
        indices = part.rows, np.arange(n_rows)
        columns.append(
            sparse.csr_array((np.ones(n_rows), indices), (size, n_rows)) @ slopes
        )
        basis += blocks
    return Expansion(x.points, sparse.hstack(columns, format="csr"), tuple(basis))


def _condensed(part: Projection) -> _Slopes:
    """Make the entries of a projection primaries, and return unit slopes on them."""
    n_rows = len(part.rows)
    renumbered = part._replace(rows=np.arange(n_rows))
    table = combined([(renumbered, projection_table(renumbered))], n_rows)
    shifts = part.slopes @ np.concatenate([member.shifts for member in part.members])
    views = [part]
    if any(member.label_bins for member in part.members):
        views.append(part._replace(alignment=Alignment(by_label=True)))
    bins = (Bins(*x.grid()[:2], x.series(), x.series("scrambled")) for x in views)
    block = Primaries(part.ensemble, part.coverage, shifts, table, *bins)
    return sparse.eye_array(n_rows), [block]
