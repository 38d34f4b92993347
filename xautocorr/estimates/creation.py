"""Estimates from samples, and from numbers that came from elsewhere."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xautocorr.estimates import from_state
from xautocorr.estimates.algebra import primaries
from xautocorr.estimates.algebra.expansion import Expansion
from xautocorr.estimates.duck_array import Estimates
from xautocorr.inputs import cuts
from xautocorr.inputs.chain_labels import Dims
from xautocorr.inputs.containers import Same
from xautocorr.inputs.options import ANY_AVERAGING, Options, takes_options
from xautocorr.inputs.selection import select
from xautocorr.states.variable_state import VariableState

# The bins of an external input are a square matrix, which then takes 128 MiB.
_MAX_EXTERNAL = 4096


@takes_options
def estimate(
    data: Same,
    dim: Hashable = None,
    *,
    ensemble: str | None = None,
    ensemble_dim: Dims = None,
    n_bins: int | None = None,
    **options: Unpack[Options],
) -> Same:
    """The averages as estimates, which carry their errors through any calculation.

    It reads the samples at once, in one pass. Other arguments are those of `summary`.

    Parameters
    ----------
    ensemble
        A name for the run. Estimates of one name are combined bin by bin, and those of
        different names are independent. The default is the number of steps and of
        replicas, so that the variables of one run need no name.
    ensemble_dim
        One or several dimensions along which the runs are independent. They may differ
        in length, and be padded with NaN.
    n_bins
        The fewest bins that each replica keeps, of up to twice as many. By default 512
        to 1024 in all. Correlation between them is counted; below 200 is `TOO_SHORT`.

    Examples
    --------
    >>> x = xautocorr.models.ar1(0.5, 1_000_000, seed=0)
    >>> moments = xr.Dataset({"x2": x**2, "x4": x**4}).autocorr.estimate("step")
    >>> f"{moments.x4 / moments.x2**2:.2f}"
    '3.00 ± 0.01'
    """
    selection = select(data, dim, options, "estimate", ANY_AVERAGING)
    chains = selection.chains
    metas = [own.meta for own in chains.values()]
    apart = from_state.ensemble_dims(metas, ensemble, ensemble_dim)
    alike = {name for meta in metas for name in meta.series_dims} - set(apart)
    variables = {}
    for node in dict.fromkeys(key.node for key in chains):
        keys = [key for key in chains if key.node == node]
        settled = cuts.after_latest_burn_in([chains[key] for key in keys], alike)
        for key, own in zip(keys, settled, strict=True):
            variables[key] = VariableState.for_estimates(own, n_bins)
    result: Same = from_state.of_state(selection.kind, variables, ensemble, apart)
    return result


def external(value: Any, std_error: Any, name: str) -> xr.DataArray:
    """An input from elsewhere, such as a published number, as an ensemble of its own.

    `value` and `std_error` are real numbers or DataArrays, whose entries are taken as
    independent. The same numbers under the same `name` are the same input.

    Examples
    --------
    >>> spacing = xautocorr.external(0.0653, 0.0006, "lattice spacing")
    >>> f"{197 / spacing:s}"
    '3017(28)'
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, not {name!r}")
    given = [
        x if isinstance(x, xr.DataArray) else xr.DataArray(x)
        for x in (value, std_error)
    ]
    if any(x.dtype.kind not in "iuf" for x in given):
        raise TypeError("value and std_error must be real numbers")
    value, std_error = xr.broadcast(*xr.align(*given, join="exact"))
    values, errors = (np.ravel(x.values).astype(float) for x in (value, std_error))
    if (errors < 0).any() or np.isinf(errors).any():
        raise ValueError("std_error must be finite, and not negative")
    if len(values) > _MAX_EXTERNAL:
        raise ValueError(f"external takes {_MAX_EXTERNAL} numbers, not {len(values)}")
    found = Expansion.of_primaries(values, primaries.external(name, values, errors))
    result: xr.DataArray = value.copy(data=Estimates(found.reshape(*value.shape)))
    # The value of a result is called "average", which says nothing beside others.
    if "long_name" in result.attrs and result.name in ("average", "value"):
        result.attrs["long_name"] = name
    return result
