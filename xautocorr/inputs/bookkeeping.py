"""The names that codes give to their chains, and to their records of themselves."""

import re

# Dimensions of independent chains.
CHAIN_DIMS = ("replica", "chain", "walker")
# The share of draws that may diverge. Healthy fits of the eight schools stay below it,
# and those in a funnel do not.
MAX_DIVERGENT = 0.003

# ArviZ's groups that are not the posterior.
_GROUPS = ("sample_stats", "prior", "log_likelihood", "posterior_predictive", "warmup")
# The columns in which OpenMM, LAMMPS and QMCPACK time themselves.
_TIMING = re.compile(
    r"(^|/)(Speed \(ns/day\)|Elapsed Time \(s\)|Time Remaining|Progress \(%\)"
    r"|CPU|CPULeft|BlockCPU)$"
)


def is_byproduct(name: str) -> bool:
    """Whether a variable is a code's record of itself, or derives from the model."""
    group, slash, _ = name.partition("/")
    stan = name.endswith("__") and name != "lp__"
    timing = _TIMING.search(name) is not None
    return stan or timing or (bool(slash) and group.startswith(_GROUPS))
