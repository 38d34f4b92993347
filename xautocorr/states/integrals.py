"""Integrate the autocovariance of states, and label the results with their units."""

import cmath
import functools
import numbers
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xautocorr import variables
from xautocorr.checks.integral_records import integral_dtype, integrate
from xautocorr.checks.records import Request
from xautocorr.engine.mapping import map_series
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key
from xautocorr.inputs.spacing import require_times
from xautocorr.results.labelling import Unlabelled, check_free, check_labels
from xautocorr.spectra.curves.estimators import running_lags
from xautocorr.states.report import BATCH, publish_in_batches, request_for_chains
from xautocorr.states.variable_state import VariableState
from xautocorr.status import Status

_CURES = {
    Status.UNDETERMINED: "the samples are too far apart to resolve the decay, so their "
    "sum may exceed the integral; write them more often, or pass averaged=True if "
    "each is the average over its interval",
    Status.BAD_MODEL: "the average is far from mean=; check that mean, and that the "
    "system is in equilibrium, or leave it out",
    Status.GAPS: "samples are missing; pass the unbroken stretches as replicas, padded "
    "with NaN",
    Status.UPPER_LIMIT: "the running integral is still falling at its end, perhaps to "
    "zero",
    Status.HEAVY_TAILS: "a few samples carry the integral; run longer",
}
_CURES_IF_AVERAGED = _CURES | {
    Status.UPPER_LIMIT: "the running integral is still falling at its end, perhaps to "
    "zero, as in a solid; if the positions are wrapped into a box, unwrap them",
    Status.WRAPS: "no replica travels further than its largest step, as in a periodic "
    "box; unwrap the positions, or run longer if the jumps are real",
}


def require_integrable(
    metas: Mapping[Key, Meta], mean: complex | None, averaged: bool
) -> None:
    """Refuse bad arguments, and variables with no integral, without reading samples."""
    if isinstance(mean, bool) or not isinstance(mean, numbers.Complex | None):
        raise TypeError(
            f"mean must be one number, not {type(mean).__name__}; if the series differ "
            "in their means, subtract those from the samples and pass mean=0"
        )
    if mean is not None and not cmath.isfinite(mean):
        raise ValueError(f"mean must be finite, not {mean}")
    if not isinstance(averaged, bool | np.bool_):
        raise TypeError(f"averaged must be True or False, not {averaged!r}")
    for key, meta in metas.items():
        check_labels(key, meta, variables.INTEGRAL)
        check_free(key, meta, ["lag_time"])
        if not meta.averaging.is_plain:
            raise ValueError(
                f"{key} has {meta.averaging}, which an integral cannot honour; take a "
                "state of the samples as they are"
            )
    require_times(metas)


def integrals(
    states: Mapping[Key, VariableState], mean: complex | None, averaged: bool
) -> dict[Key, xr.Dataset]:
    """Return the results of each variable. Call `require_integrable` first."""
    integrate_variable = functools.partial(_integrate_variable, mean, averaged)
    cures = _CURES_IF_AVERAGED if averaged else _CURES
    results = publish_in_batches(variables.INTEGRAL, states, integrate_variable, cures)
    return {key: _with_times(result) for key, result in results.items()}


def _integrate_variable(
    mean: complex | None, averaged: bool, variable: VariableState
) -> Unlabelled:
    meta = variable.meta
    request = request_for_chains(Request(), meta, variable.length, variable.n_parts)
    if mean is not None and mean.imag and not request.is_complex:
        raise ValueError(f"the samples are real, so their mean cannot be {mean}")
    integrate_batch = functools.partial(
        integrate, request, abs(meta.attrs["sample_spacing"]), mean, averaged
    )
    dtype = integral_dtype(request)
    records = map_series(
        integrate_batch, [variable.levels], meta.layout, dtype, batch=BATCH
    )
    return Unlabelled(records, request.coordinates())


def _with_times(result: xr.Dataset) -> xr.Dataset:
    """Add the coordinate `lag_time`, and multiply the units by the unit of time."""
    unit = result.attrs.get("sample_spacing_units")
    for variable in variables.INTEGRAL:
        attrs = result[variable.name].attrs
        if "{}" in variable.units and (squared := attrs.pop("units", None)) and unit:
            attrs["units"] = f"{squared} {unit}"
    lags = running_lags(np.asarray(result["bin_size"]))
    times = lags * abs(result.attrs["sample_spacing"])
    attrs = {"long_name": "upper limit of the running integral"}
    attrs |= {"units": unit} if unit else {}
    return result.assign_coords(lag_time=("bin_size", times, attrs))
