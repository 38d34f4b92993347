"""What a Hamiltonian sampler reports of itself."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import xarray as xr

from xautocorr.inputs.containers import Key
from xautocorr.results.advice import advice
from xautocorr.states.variable_state import VariableState
from xautocorr.status import Status
from xautocorr.verdicts.findings import Finding
from xautocorr.verdicts.named_series import (
    results,
    series_names,
)

# In ArviZ's group `sample_stats`, and in Stan's columns.
_DIVERGENCES = ("diverging", "divergent__")
_DEPTHS = ("tree_depth", "treedepth__")
_SATURATED = "reached_max_treedepth"
NAMES = (*_DIVERGENCES, *_DEPTHS, _SATURATED)
# The limit that Stan, PyMC and NumPyro set by default.
_USUAL_DEPTH = 10


def is_sampler_flag(key: Key) -> bool:
    """Whether a variable is true at the draws that went wrong."""
    is_of_draws = key.node.rpartition("/")[2] in ("", "sample_stats")
    return is_of_draws and key.name in (*_DIVERGENCES, _SATURATED)


def records_in(arrays: Mapping[Key, xr.DataArray]) -> dict[Key, xr.DataArray]:
    """Those variables, where a depth of trees may stand in for one."""
    found = {}
    for key, depth in arrays.items():
        if key.name in _DEPTHS:
            limit = depth.attrs.get("max_depth", _USUAL_DEPTH)
            found[Key(key.node, _SATURATED)] = (depth >= limit).where(depth.notnull())
    return {key: x for key, x in {**found, **arrays}.items() if is_sampler_flag(key)}


def of_records(
    records: Mapping[Key, VariableState], dim: Hashable, max_divergent: float
) -> Iterator[Finding]:
    """Divergences fail a run above this share, in any one of its posteriors."""
    if dim == "draw" and not records:
        cure = "if these draws are from NUTS, pass the group sample_stats too"
        yield Finding("DIVERGED", False, "there is no record of divergences", cure, [])
    for key in sorted(records, key=lambda key: key.name == _SATURATED):
        variable = records[key]
        found = results(variable)
        share, n_draws = np.nan_to_num(found["average"].real), found["n_samples"]
        count = round(float(share @ n_draws))
        text = f"{count} of {n_draws.sum()} draws ({count / max(n_draws.sum(), 1):.2%})"
        if count and key.name == _SATURATED:
            cure = "that costs time, not accuracy; raise the limit or rescale the model"
            yield Finding(
                "TREE_DEPTH", False, f"{text} reached the deepest tree", cure, []
            )
        elif count:
            fails = share > max_divergent
            side = "above" if fails.any() else "within"
            text += f" diverged, {side} the limit of {max_divergent:.2%}"
            cure = advice(Status.DIVERGED, Status.DIVERGED)
            cure = cure if fails.any() else f"to be rid of them, {cure}"
            names = [*series_names(variable)[fails]] if len(share) > 1 else []
            yield Finding("DIVERGED", bool(fails.any()), text, cure, names)
