"""Recognise the names that codes give to their chains and to their own diagnostics."""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

# These dimensions hold independent chains.
CHAIN_DIMS = ("replica", "chain", "walker")
# A Hamiltonian sampler fails `check` if more than this share of its draws diverged.
# Healthy fits of the "eight schools" model stay below it, and fits of its funnel-shaped
# form do not.
MAX_DIVERGENT = 0.003
# Steps that are named "draw" show that a run comes from a sampler such as Stan. A state
# does not keep the name of the steps, so it gets the attribute `ARE_DRAWS` instead.
DRAW, ARE_DRAWS = "draw", "are_draws"

# ArviZ groups whose names begin like this hold no draws from the posterior.
_NON_POSTERIOR_GROUPS = (
    "sample_stats",
    "prior",
    "log_likelihood",
    "posterior_predictive",
    "warmup",
)
# This matches the columns in which OpenMM, LAMMPS and QMCPACK report their own speed.
_TIMING_COLUMN = re.compile(
    r"(^|/)(Speed \(ns/day\)|Elapsed Time \(s\)|Time Remaining|Progress \(%\)"
    r"|CPU|CPULeft|BlockCPU)$"
)


def is_byproduct(name: str) -> bool:
    """Return whether a variable is a code's timing or a sampler's auxiliary output."""
    return is_samplers_byproduct(name) or _TIMING_COLUMN.search(name) is not None


def is_samplers_byproduct(name: str) -> bool:
    """Return whether a name marks auxiliary output of Stan or ArviZ.

    Examples are `stepsize__` and `sample_stats/energy`. The log density `lp__` counts
    as a result.
    """
    group, slash, _ = name.partition("/")
    is_stan_diagnostic = name.endswith("__") and name != "lp__"
    return is_stan_diagnostic or (
        bool(slash) and group.startswith(_NON_POSTERIOR_GROUPS)
    )


def draw_attrs(array: "xr.DataArray", dim: Hashable) -> dict[str, bool]:
    """Return `{ARE_DRAWS: True}` if `dim` or a coordinate along it is named "draw"."""
    labels = {name: x for name, x in array.coords.variables.items() if x.dims == (dim,)}
    names = [dim, *labels, *(x.attrs.get("long_name") for x in labels.values())]
    return {ARE_DRAWS: True} if DRAW in map(str, names) else {}
