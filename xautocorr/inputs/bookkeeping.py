"""The names that codes give to their chains, and to their records of themselves."""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

# Dimensions of independent chains.
CHAIN_DIMS = ("replica", "chain", "walker")
# The share of draws that may diverge. Healthy fits of the eight schools stay below it,
# and those in a funnel do not.
MAX_DIVERGENT = 0.003
# The name of a sampler's steps, and the attribute by which a state remembers it.
DRAW, ARE_DRAWS = "draw", "are_draws"

# ArviZ's groups that are not the posterior.
_GROUPS = ("sample_stats", "prior", "log_likelihood", "posterior_predictive", "warmup")
# The columns in which OpenMM, LAMMPS and QMCPACK time themselves.
_TIMING = re.compile(
    r"(^|/)(Speed \(ns/day\)|Elapsed Time \(s\)|Time Remaining|Progress \(%\)"
    r"|CPU|CPULeft|BlockCPU)$"
)


def is_byproduct(name: str) -> bool:
    """Whether a variable is a code's record of itself, or derives from the model."""
    return is_samplers_byproduct(name) or _TIMING.search(name) is not None


def is_samplers_byproduct(name: str) -> bool:
    """Whether the conventions of Stan or ArviZ set a variable apart from the draws."""
    group, slash, _ = name.partition("/")
    stan = name.endswith("__") and name != "lp__"
    return stan or (bool(slash) and group.startswith(_GROUPS))


def draw_attrs(array: "xr.DataArray", dim: Hashable) -> dict[str, bool]:
    """Mark steps that are called draws, by their dimension or by a table's column."""
    labels = {name: x for name, x in array.coords.variables.items() if x.dims == (dim,)}
    names = [dim, *labels, *(x.attrs.get("long_name") for x in labels.values())]
    return {ARE_DRAWS: True} if DRAW in map(str, names) else {}
