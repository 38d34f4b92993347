"""The same estimates on as few averages as will do, for storing."""

import numpy as np
from scipy import sparse

from xautocorr.core.estimates.expansion import Expansion, Jacobian
from xautocorr.core.estimates.primaries import Primaries
from xautocorr.estimates.errors.error_bars import combined, own_table
from xautocorr.estimates.errors.projections import Projection, projections


def condensed(x: Expansion) -> Expansion:
    """Each ensemble keeps the averages that are in use.

    If there are fewer entries than those, it keeps the entries' own series instead.
    """
    size = x.value.size
    basis: list[Primaries] = []
    columns = [sparse.csr_array((size, 0))]
    for part in projections(x.jacobian, x.basis):
        n_rows, n_used = len(part.rows), len(np.unique(part.slopes.indices))
        is_plain = part.slopes.dtype.kind == "f" and np.isfinite(part.slopes.data).all()
        if n_rows < n_used and is_plain and not part.ensemble.is_external:
            slopes, blocks = sparse.eye_array(n_rows), [_as_primaries(part)]
        else:
            slopes, blocks = _in_use(part)
        at = part.rows, np.arange(n_rows)
        columns.append(sparse.csr_array((np.ones(n_rows), at), (size, n_rows)) @ slopes)
        basis += blocks
    return Expansion(x.points, sparse.hstack(columns, format="csr"), tuple(basis))


def _as_primaries(part: Projection) -> Primaries:
    alone = part._replace(rows=np.arange(len(part.rows)))
    table = combined([(alone, own_table(alone))], len(part.rows))
    shifts = part.slopes @ np.concatenate([member.shifts for member in part.members])
    level, first, _ = part.bins()
    bins = part.series(), part.series("scrambled")
    return Primaries(part.ensemble, level, first, *bins, shifts, table)


def _in_use(part: Projection) -> tuple[Jacobian, list[Primaries]]:
    blocks = [member.some(used) for member, used, _ in part.by_member()]
    return part.slopes[:, np.unique(part.slopes.indices)], blocks
