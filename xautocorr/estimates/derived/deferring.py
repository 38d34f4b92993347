"""Compute results from estimates in a dask task if the samples are lazy."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from xautocorr import variables
from xautocorr.checks.records import Records, columns_of
from xautocorr.engine.mapping import Axes, map_series
from xautocorr.engine.source import Array
from xautocorr.estimates.bundles import expansion_of
from xautocorr.estimates.from_state import estimates_of
from xautocorr.estimates.readouts import results_of
from xautocorr.log_binning.bin_sums import Numbers
from xautocorr.states.variable_state import VariableState


def deferred(
    finish: Callable[..., Numbers],
    states: Sequence[tuple[str | None, VariableState]],
    dtype: np.dtype[np.generic],
    shape: tuple[int, ...],
) -> Array:
    """Apply `finish` to the estimates of these states, in one final task.

    Each state comes with the name of its ensemble.
    """
    # The task must not hold lazy arrays, so each state is passed as a template in which
    # a number stands for each array. The arrays are the task's inputs.
    templates = [(name, state.mapped(np.ndim, state.meta)) for name, state in states]
    task = functools.partial(_finish_task, finish, templates)
    arrays = [array for _, state in states for array in state.arrays]
    return map_series(task, arrays, Axes(()), dtype, shape)


def _finish_task(
    finish: Callable[..., Numbers],
    templates: Sequence[tuple[str | None, VariableState]],
    *arrays: Numbers,
) -> Numbers:
    """Refill the templates with computed arrays, and pass estimates to `finish`."""
    computed_arrays = (array[0, 0, ...] for array in arrays)
    states = [
        (name, x.mapped(lambda _: next(computed_arrays), x.meta))
        for name, x in templates
    ]
    return finish(*(estimates_of(state, name) for name, state in states))


def derived_dtype(is_complex: bool) -> np.dtype[np.void]:
    """Return the record type of `variables.DERIVED`."""
    return variables.record(variables.DERIVED, {}, is_complex)


def records_of(x: xr.DataArray) -> Records:
    """Return the results that `variables.DERIVED` lists, as a record for each entry."""
    records = np.zeros(x.shape, derived_dtype(x.dtype.kind == "c"))
    results = results_of(expansion_of(x))
    for name, column in columns_of(records).items():
        column[...] = results[name]
    return records
