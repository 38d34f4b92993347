"""Results of estimates that are lazy if their samples are."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xautocorr.core import variables
from xautocorr.core.estimates.bin_sums import Numbers
from xautocorr.core.records import Records, columns_of
from xautocorr.engine.mapping import Axes, map_series
from xautocorr.engine.source import Array
from xautocorr.estimates.bundles import expansion_of
from xautocorr.estimates.one_pass import Plan, Reading, estimates_of, read
from xautocorr.estimates.readouts import results_of
from xautocorr.inputs.selection import Chains


def read_alone(
    chains: Chains, n_bins: int | None, ensemble: str | None = None
) -> Reading:
    """These meet no other estimates, so their bins start at the first sample kept."""
    return read(replace(chains, meta=replace(chains.meta, discard=0)), n_bins, ensemble)


def deferred(
    finish: Callable[..., Numbers],
    readings: Sequence[Reading],
    dtype: np.dtype[np.generic],
    shape: tuple[int, ...],
) -> Array:
    """What a function makes of the estimates of these readings, in one last task."""
    task = functools.partial(_finished, finish, [own.plan for own in readings])
    arrays = [array for own in readings for array in own.arrays]
    return map_series(task, arrays, Axes(()), dtype, shape)


def _finished(
    finish: Callable[..., Numbers], plans: Sequence[Plan], *arrays: Numbers
) -> Numbers:
    each = len(arrays) // len(plans)
    estimates: list[xr.DataArray] = [
        estimates_of(plan, *(x[0, 0, ...] for x in arrays[k * each : (k + 1) * each]))
        for k, plan in enumerate(plans)
    ]
    return finish(*estimates)


def derived_dtype(is_complex: bool) -> np.dtype[np.void]:
    """That of `variables.DERIVED`."""
    return variables.record(variables.DERIVED, {}, is_complex)


def records_of(x: xr.DataArray) -> Records:
    """The results `variables.DERIVED`."""
    records = np.zeros(x.shape, derived_dtype(x.dtype.kind == "c"))
    found = results_of(expansion_of(x))
    for name, column in columns_of(records).items():
        column[...] = found[name]
    return records
