"""Read a Hamiltonian sampler's own diagnostics: divergences and tree depths.

A *flag* here is not a bit of `Status`, but a boolean variable of the sampler. It marks
the draws whose trajectory diverged, or was cut short at the largest tree depth. The
*records* are the flags that a verdict uses: those of the sampler, and one that is
derived from the tree depths if need be. A `Key` is a variable's group (`node`) and
name.
"""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import xarray as xr

from xautocorr.inputs.bookkeeping import is_samplers_byproduct
from xautocorr.inputs.containers import Key
from xautocorr.results.advice import advice
from xautocorr.states.variable_state import VariableState
from xautocorr.status import Status
from xautocorr.verdicts.findings import Finding
from xautocorr.verdicts.named_series import (
    results,
    series_names,
)

# ArviZ and Stan use these names for the flag of divergences.
_DIVERGENCES = ("diverging", "divergent__")
# Turing uses this name, which could also be an observable of any simulation.
_TURING_DIVERGENCE = "numerical_error"
# So Turing's name counts only if one of these variables is in the same group.
_TURING_COMPANIONS = ("tree_depth", "hamiltonian_energy")
# PyMC, nutpie and NumPyro use these names for the flag of the largest tree depth.
_MAX_DEPTH_FLAGS = (
    "reached_max_treedepth",
    "maxdepth_reached",
    "reached_max_tree_depth",
)
_DEPTHS = ("tree_depth", "treedepth__")
# nutpie's name for the tree depth is also a likely name for a parameter, so it counts
# only beside nutpie's flag.
_NUTPIE_DEPTH = "depth"
# A verdict needs these variables, whichever others the user chooses.
NAMES = (
    *_DIVERGENCES,
    _TURING_DIVERGENCE,
    *_TURING_COMPANIONS,
    *_MAX_DEPTH_FLAGS,
    *_DEPTHS,
)
# Turing and NumPyro write these further columns beside their divergences.
_INTERNALS = {
    *("n_steps", "is_accept", "acceptance_rate", "step_size", "nom_step_size"),
    *("hamiltonian_energy_error", "max_hamiltonian_energy_error", "is_adapt"),
    *("lp", "log_density", "logprior", "loglikelihood", "logjoint"),
    *("num_steps", "accept_prob", "mean_accept_prob", "potential_energy"),
}
# Stan, PyMC, nutpie, NumPyro and Turing limit the tree depth to this by default.
_DEFAULT_MAX_DEPTH = 10


def flags_among(keys: Collection[Key]) -> list[Key]:
    """Return the variables that flag the draws that went wrong."""

    def is_flag(key: Key) -> bool:
        if key.name == _TURING_DIVERGENCE:
            return any(Key(key.node, name) in keys for name in _TURING_COMPANIONS)
        return key.name in (*_DIVERGENCES, *_MAX_DEPTH_FLAGS)

    return [key for key in keys if _is_of_the_posterior(key) and is_flag(key)]


def _is_of_the_posterior(key: Key) -> bool:
    """Return whether a variable is in the root group or in ArviZ's sample_stats."""
    return key.node.rpartition("/")[2] in ("", "sample_stats")


def has_a_record(keys: Collection[Key]) -> bool:
    """Return whether these variables show that a sampler wrote them."""
    return bool(flags_among(keys)) or any(key.name == "lp__" for key in keys)


def bookkeeping_among(keys: Collection[Key]) -> set[Key]:
    """Return the variables that are not parameters of a sampler's model.

    These are its diagnostics, its warm-up, and quantities that derive from the model.
    """
    flags, names = flags_among(keys), {*NAMES, *_INTERNALS}
    if any(flag.name == "maxdepth_reached" for flag in flags):
        names.add(_NUTPIE_DEPTH)
    # Stan ends the names of its own columns with two underscores. In its groups, a name
    # such as step_size is therefore a parameter.
    nodes = {flag.node for flag in flags} - {
        key.node for key in keys if key.name in ("lp__", "divergent__")
    }
    return {
        key
        for key in keys
        if is_samplers_byproduct(key.path) or (key.node in nodes and key.name in names)
    } | set(flags)


def records_in(arrays: Mapping[Key, xr.DataArray]) -> dict[Key, xr.DataArray]:
    """Return the records, with Turing's flag of divergences under ArviZ's name.

    Under that name it is recognised without Turing's other variables. Where the sampler
    has no flag of the largest tree depth, one is derived from the depths.
    """
    records = {
        Key(key.node, _DIVERGENCES[0])
        if key.name == _TURING_DIVERGENCE
        else key: arrays[key]
        for key in flags_among(arrays)
    }
    nodes_with_depth_flag = {
        key.node for key in records if key.name in _MAX_DEPTH_FLAGS
    }
    bookkeeping = bookkeeping_among(arrays)
    for key, depth in arrays.items():
        is_depth = key.name in (*_DEPTHS, _NUTPIE_DEPTH) and _is_of_the_posterior(key)
        if is_depth and key in bookkeeping and key.node not in nodes_with_depth_flag:
            is_at_max_depth = depth >= depth.attrs.get("max_depth", _DEFAULT_MAX_DEPTH)
            records[Key(key.node, _MAX_DEPTH_FLAGS[0])] = is_at_max_depth.where(
                depth.notnull()
            )
    return records


def of_records(
    records: Mapping[Key, VariableState], max_divergent: float
) -> Iterator[Finding]:
    """Yield findings on divergences and on tree depths.

    A record has several series if the data hold several posteriors, such as one for
    each model. The run fails if the share of divergent draws exceeds `max_divergent` in
    any one of them.
    """
    if not records:
        cure = "if these draws are from NUTS, pass the group sample_stats too"
        yield Finding("DIVERGED", False, "there is no record of divergences", cure, [])
    for key in sorted(records, key=lambda key: key.name in _MAX_DEPTH_FLAGS):
        variable = records[key]
        summary = results(variable)
        share, n_draws = np.nan_to_num(summary["average"].real), summary["n_samples"]
        count = round(float(share @ n_draws))
        text = f"{count} of {n_draws.sum()} draws ({count / max(n_draws.sum(), 1):.2%})"
        if count and key.name in _MAX_DEPTH_FLAGS:
            cure = "that costs time, not accuracy; raise the limit or rescale the model"
            yield Finding(
                "TREE_DEPTH", False, f"{text} reached the deepest tree", cure, []
            )
        elif count:
            exceeds_limit = share > max_divergent
            comparison = "above" if exceeds_limit.any() else "within"
            text += f" diverged, {comparison} the limit of {max_divergent:.2%}"
            cure = advice(Status.DIVERGED, Status.DIVERGED)
            cure = cure if exceeds_limit.any() else f"to be rid of them, {cure}"
            names = [*series_names(variable)[exceeds_limit]] if len(share) > 1 else []
            yield Finding("DIVERGED", bool(exceeds_limit.any()), text, cure, names)
