"""Recognise the names that codes give to their chains and to their own diagnostics."""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

# These dimensions hold independent chains.
CHAIN_DIMS = ("replica", "chain", "walker")
# The share of draws that may diverge. Healthy fits of the eight schools stay below it,
# and those in a funnel do not.
MAX_DIVERGENT = 0.003
# The name of a sampler's steps, and the attribute by which a state remembers it.
DRAW, ARE_DRAWS = "draw", "are_draws"

# These groups of ArviZ are not the posterior.
_GROUPS = ("sample_stats", "prior", "log_likelihood", "posterior_predictive", "warmup")
# The columns in which OpenMM, LAMMPS and QMCPACK time themselves.
_TIMING = re.compile(
    r"(^|/)(Speed \(ns/day\)|Elapsed Time \(s\)|Time Remaining|Progress \(%\)"
    r"|CPU|CPULeft|BlockCPU)$"
)


def is_byproduct(name: str) -> bool:
    """Return whether a variable is a code's timing, or a sampler's by-product."""
    return is_samplers_byproduct(name) or _TIMING.search(name) is not None


def is_samplers_byproduct(name: str) -> bool:
    """Return whether Stan's or ArviZ's names mark a variable as no posterior draw."""
    group, slash, _ = name.partition("/")
    stan = name.endswith("__") and name != "lp__"
    return stan or (bool(slash) and group.startswith(_GROUPS))


def draw_attrs(array: "xr.DataArray", dim: Hashable) -> dict[str, bool]:
    """Return the attribute `ARE_DRAWS` if the steps or their column are named draw."""
    labels = {name: x for name, x in array.coords.variables.items() if x.dims == (dim,)}
    names = [dim, *labels, *(x.attrs.get("long_name") for x in labels.values())]
    return {ARE_DRAWS: True} if DRAW in map(str, names) else {}
