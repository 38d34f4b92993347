"""The covariance matrix of averages."""

from collections.abc import Hashable
from typing import Unpack

import xarray as xr

from xautocorr.core import variables
from xautocorr.core.resampling import lag_window
from xautocorr.derived.bins import BIN, REPLICA, binned, default_bins, over_series
from xautocorr.inputs import cuts
from xautocorr.inputs.containers import Same, gather_arrays
from xautocorr.inputs.options import Options, takes_options
from xautocorr.inputs.selection import Chains, select
from xautocorr.results.advice import warn_if_flagged
from xautocorr.results.labelling import as_array, check_free

# The matrix of this many components takes 32 MiB, and their bins 200 MiB.
MAX_COMPONENTS = 2048


@takes_options
def covariance(
    data: Same,
    dim: Hashable = None,
    between: Hashable = None,
    **options: Unpack[Options],
) -> Same:
    """The covariance matrix of the averages along the dimension `between`.

    It counts autocorrelation, is positive semi-definite, and has `std_error` squared on
    its diagonal. Its second dimension is `<between>_2`. There can be 2048 components at
    most. `discard="auto"` makes the latest cut among them in all. Other arguments are
    those of `summary`, which also gives each component's status.

    Examples
    --------
    >>> x = xautocorr.models.ar1(0.5, 10_000, seed=0)
    >>> matrix = xr.concat([x, -x], "site").autocorr.covariance("step", between="site")
    >>> (matrix / matrix[0, 0]).values.round(6)
    array([[ 1., -1.],
           [-1.,  1.]])
    """
    selection = select(data, dim, options, "covariance")
    kind, chains, discard = selection.kind, selection.chains, selection.first.discard
    found = {d: None for chain in chains.values() for d in chain.meta.series_dims}
    if between is None and len(found) == 1:
        (between,) = found
    if between not in found:
        raise ValueError(
            f"between must be one of the dimensions {tuple(found)}, not {between!r}"
        )
    chains = {
        k: chain for k, chain in chains.items() if between in chain.meta.series_dims
    }
    for key, chain in chains.items():
        check_free(key, chain.meta, [f"{between}_2"])
        if (size := chain.meta.sizes[between]) > MAX_COMPONENTS:
            raise ValueError(
                f"{key} has {size} components along {between!r}, and a covariance "
                f"matrix can have {MAX_COMPONENTS}; select some, or resample "
                "bin_averages()"
            )
    results = {key: _covariance(chain, between) for key, chain in chains.items()}
    warn_if_flagged((status for _, status in results.values()), discard)
    result: Same = gather_arrays(
        kind, {key: matrix for key, (matrix, _) in results.items()}
    )
    return result


def _covariance(chains: Chains, between: Hashable) -> tuple[xr.DataArray, xr.DataArray]:
    chains = cuts.after_burn_in(chains, alike=[between])
    meta, second = chains.meta, f"{between}_2"
    counts, averages, summary, _ = binned(chains, default_bins(chains))
    matrix = over_series(
        lag_window.covariance,
        [
            counts,
            averages,
            summary["average"],
            summary["std_error"],
            summary["tau_int"],
        ],
        [[between, REPLICA, BIN]] * 2 + [[between]] * 3,
        dict.fromkeys([between, second], meta.sizes[between]),
        averages.dtype,
        bin_size=max(chains.samples.length / counts.sizes[BIN], 1),
    )
    variable = variables.COVARIANCE._replace(axes=(second,))
    columns = {"covariance": matrix.transpose(*meta.series_dims, second).data}
    matrix = as_array(meta, variable, columns).transpose(*matrix.dims)
    if between in matrix.coords:
        labels = matrix[between]
        matrix = matrix.assign_coords({second: (second, labels.values, labels.attrs)})
    return matrix, summary["status"]
