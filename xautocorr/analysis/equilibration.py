"""Define `burn_in`, which reports the automatic cut of each chain."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Unpack

from xautocorr import variables
from xautocorr.inputs import cuts
from xautocorr.inputs.containers import Same, gather_arrays
from xautocorr.inputs.options import ANY_AVERAGING, Options, same_container
from xautocorr.inputs.selection import select
from xautocorr.results.labelling import as_array


@same_container
def burn_in(
    data: Same,
    dim: Hashable = None,
    **options: Unpack[Options],
) -> Same:
    """Count the samples to drop from the start of each chain; 0 without a transient.

    The data is read once. Each replica gets its own count, which also covers a
    transient that shows only in all replicas together. The search starts after the
    first `discard` samples, and the count includes those. The search skips NaN whatever
    `skipna` is. It never cuts more than half of a chain, and cuts nothing from a chain
    that has a trend throughout. `weights` matter only in that samples of weight zero
    are skipped.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.0, 10_000, seed=0)
    >>> chain[:20] += 100
    >>> 20 <= int(chain.autocorr.burn_in()) < 30
    True
    """
    selection = select(data, dim, options, "burn_in", ANY_AVERAGING)
    arrays = {
        key: as_array(
            replace(chains.meta, pooled=()),
            variables.BURN_IN,
            {"burn_in": cuts.cuts_of(chains) + chains.meta.skipped},
        )
        for key, chains in selection.chains.items()
    }
    result: Same = gather_arrays(selection.kind, arrays)
    return result
