"""The burn-in of each chain."""

from collections.abc import Hashable

import xarray as xr

from xautocorr.inputs import cuts
from xautocorr.inputs.arguments import select
from xautocorr.inputs.chain_labels import Dims, Discard
from xautocorr.inputs.containers import Same, gather_arrays
from xautocorr.results.descriptions import describe, shared_attrs


def burn_in(
    data: Same,
    dim: Hashable = None,
    *,
    replica_dim: Dims = None,
    discard: Discard = 0,
    skipna: bool = True,
) -> Same:
    """Samples to drop from the start of each chain: none, if it shows no transient.

    The data is read once. Each replica keeps its own entry, which includes a transient
    that only shows in all of them together. The search starts after `discard` samples,
    which are counted in. It passes over NaN whatever `skipna` is, and never cuts more
    than half of a chain.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.0, 10_000, seed=0)
    >>> chain[:20] += 100
    >>> 20 <= int(chain.autocorr.burn_in()) < 30
    True
    """
    kind, chains = select(data, dim, replica_dim, discard, skipna)
    arrays = {
        key: xr.DataArray(
            cuts.cuts_of(chain) + chain.meta.skipped,
            chain.meta.coords.coords,
            chain.meta.dims,
            "burn_in",
            describe("burn_in") | shared_attrs(chain.meta),
        )
        for key, chain in chains.items()
    }
    result: Same = gather_arrays(kind, arrays)
    return result
