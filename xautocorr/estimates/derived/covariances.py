"""Estimate the covariance matrix of averages."""

import functools
import math
from collections.abc import Hashable, Mapping
from typing import Unpack

import numpy as np
import xarray as xr

from xautocorr import variables
from xautocorr.checks.records import Records
from xautocorr.engine.mapping import field
from xautocorr.engine.source import Array
from xautocorr.estimates.bundles import (
    estimates_in,
    expansion_of,
    meta_of,
    refuse_for_estimates,
)
from xautocorr.estimates.derived.deferring import deferred
from xautocorr.estimates.readouts import covariance_matrices, results_of
from xautocorr.inputs import cuts
from xautocorr.inputs.chain_labels import Meta, as_tuple
from xautocorr.inputs.containers import Key, Same, gather_arrays, split
from xautocorr.inputs.options import ANY_AVERAGING, Options, same_container
from xautocorr.inputs.selection import Chains, select
from xautocorr.results.advice import warn_if_flagged
from xautocorr.results.labelling import as_array, check_free
from xautocorr.states.variable_state import VariableState, n_bins_for
from xautocorr.status import Status

# The matrix of this many components takes 32 MiB, and their bins 64 MiB.
MAX_COMPONENTS = 2048
# Samples are reduced to this many bins for each component, if memory allows. The noise
# of the matrix then inflates a χ² formed with its inverse by at most 2.5%.
_BINS_PER_COMPONENT = 40
# To meet `_BINS_PER_COMPONENT`, the number of bins is raised above its default, but
# only until all chains together have this many, which take 512 MiB.
_MAX_TOTAL_BINS = 2**24
# A matrix whose noise inflates a χ² by more than this factor is unsafe to invert.
_SAFE_INFLATION = 1.15
_CURES = {
    Status.UNDETERMINED: "too few independent samples or bins for so many components; "
    "do not invert the matrix, but use fit(), or fewer components, or estimates with a "
    "larger n_bins"
}


@same_container
def covariance(
    data: Same,
    dim: Hashable = None,
    between: Hashable = None,
    **options: Unpack[Options],
) -> Same:
    """Return the covariance matrix of averages or of estimates, along `between`.

    It counts autocorrelation, is positive semi-definite, and keeps every linear
    relation between the components, so that a fit can trust it. Its diagonal is
    `std_error` squared, within the uncertainty of the squared error. Its second
    dimension is `<between>_2`. There can be 2048 components at most. `discard="auto"`
    cuts them all where the longest burn-in ends. Other arguments are those of
    `summary`.

    The coordinate `status` has each component's flags, and `UNDETERMINED` if the matrix
    is too noisy to be inverted. In a Dataset it is `<variable>_status`.

    Examples
    --------
    >>> x = xautocorr.models.ar1(0.5, 10_000, seed=0)
    >>> matrix = xr.concat([x, -x], "site").autocorr.covariance("step", between="site")
    >>> (matrix / matrix[0, 0]).values.round(6)
    array([[ 1., -1.],
           [-1.,  1.]])
    """
    if estimates := estimates_in(data):
        if between is None:
            dim, between = None, dim
        refuse_for_estimates("covariance", options, dim=dim)
        kind = split(data)[0]
        metas = {key: meta_of(array) for key, array in estimates.items()}
    else:
        selection = select(data, dim, options, "covariance", ANY_AVERAGING)
        kind = selection.kind
        metas = {key: chains.meta for key, chains in selection.chains.items()}
    between = _checked_between(metas, between)
    matrices, statuses = {}, []
    for key, meta in metas.items():
        if between not in meta.series_dims:
            continue
        if estimates:
            records: Array = _records(between, estimates[key])
        else:
            records = _records_of_samples(selection.chains[key], between)
        # The status becomes a coordinate. The variables of a Dataset share their
        # coordinates, so each needs a different name for it.
        status = "status" if kind == "DataArray" else f"{key.name}_status"
        check_free(key, meta, [status])
        matrices[key] = _labelled(meta, between, records, status)
        statuses.append(field(records, "status"))
    warn_if_flagged(statuses, metas.values(), _CURES)
    result: Same = gather_arrays(kind, matrices)
    return result


def _checked_between(metas: Mapping[Key, Meta], between: Hashable) -> Hashable:
    """Check `between` and return it. It defaults to the averages' only dimension."""
    dims = as_tuple(dim for meta in metas.values() for dim in meta.series_dims)
    if between is None and len(dims) == 1:
        (between,) = dims
    if between not in dims:
        raise ValueError(
            f"between must be one of the dimensions {dims}, not {between!r}; to cover "
            "several dimensions or variables, use .stack() or .to_dataarray() first"
        )
    for key, meta in metas.items():
        if between in meta.series_dims:
            check_free(key, meta, [f"{between}_2"])
            if (size := meta.sizes[between]) > MAX_COMPONENTS:
                raise ValueError(
                    f"{key} has {size} components along {between!r}, and a covariance "
                    f"matrix can have {MAX_COMPONENTS}; select some, or resample() "
                    "their estimates"
                )
    return between


def _records_of_samples(chains: Chains, between: Hashable) -> Array:
    """Return the records of `_records` for samples, lazily if the samples are lazy."""
    meta = chains.meta
    bins_wanted = _BINS_PER_COMPONENT * meta.sizes[between] // max(meta.n_replicas, 1)
    bins_allowed = _MAX_TOTAL_BINS // max(math.prod(meta.sizes.values()), 1)
    # A chain keeps from `n_bins` to twice as many bins, but no more than it has steps.
    bins_allowed = (
        bins_wanted if chains.samples.length <= bins_allowed else bins_allowed // 2
    )
    n_bins = max(
        n_bins_for(meta, chains.samples.length), min(bins_wanted, bins_allowed)
    )
    state = VariableState.for_estimates(cuts.after_burn_in(chains, [between]), n_bins)
    dtype = _record_dtype(state.meta.sizes[between], state.n_parts == 2)
    finish = functools.partial(_records, between)
    return deferred(finish, [(None, state)], dtype, state.meta.series_shape)


def _record_dtype(size: int, is_complex: bool) -> np.dtype[np.void]:
    """Return the record type for one row of the matrix and its component's status."""
    group = variables.COVARIANCE._replace(axes=("row",)), variables.STATUS
    return variables.record(group, {"row": size}, is_complex)


def _records(between: Hashable, estimates: xr.DataArray) -> Records:
    """Return each component's row of the covariance matrix, and its status."""
    x = expansion_of(estimates.transpose(..., between))
    records = np.zeros(x.shape, _record_dtype(x.shape[-1], estimates.dtype.kind == "c"))
    records["covariance"], inflation = covariance_matrices(x)
    inflation_flag = Status.UNDETERMINED.value * (inflation > _SAFE_INFLATION)
    records["status"] = results_of(x)["status"] | inflation_flag[..., None]
    return np.moveaxis(records, -1, estimates.get_axis_num(between))


def _labelled(
    meta: Meta, between: Hashable, records: Array, status_name: str
) -> xr.DataArray:
    second_dim = f"{between}_2"
    matrix = as_array(meta, variables.COVARIANCE._replace(axes=(second_dim,)), records)
    matrix = matrix.transpose(..., between, second_dim)
    if between in matrix.coords:
        labels = matrix[between]
        matrix = matrix.assign_coords(
            {second_dim: (second_dim, labels.values, labels.attrs)}
        )
    flags = as_array(meta, variables.STATUS, records).variable
    return matrix.assign_coords({status_name: flags})
