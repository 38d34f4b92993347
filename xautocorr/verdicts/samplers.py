"""Read a Hamiltonian sampler's own diagnostics: divergences and tree depths.

A *flag* here is a variable that is true at the draws that diverged or reached the
deepest tree. A sampler's *records* are its flags, and any derived from its depths.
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

# ArviZ and Stan use these names for divergences. Turing's name could be an observable
# of any simulation, so it counts only beside one of its companions.
_DIVERGENCES = ("diverging", "divergent__")
_TURING, _TURING_COMPANIONS = "numerical_error", ("tree_depth", "hamiltonian_energy")
# PyMC, nutpie and NumPyro use these names for a trajectory that was cut short.
_SATURATIONS = ("reached_max_treedepth", "maxdepth_reached", "reached_max_tree_depth")
_DEPTHS = ("tree_depth", "treedepth__")
# nutpie's name is also a likely one for a parameter.
_NUTPIE_DEPTH = "depth"
# A verdict needs these variables, whichever others the user chooses.
NAMES = (*_DIVERGENCES, _TURING, *_TURING_COMPANIONS, *_SATURATIONS, *_DEPTHS)
# Turing and NumPyro write these further columns beside their divergences.
_INTERNALS = {
    *("n_steps", "is_accept", "acceptance_rate", "step_size", "nom_step_size"),
    *("hamiltonian_energy_error", "max_hamiltonian_energy_error", "is_adapt"),
    *("lp", "log_density", "logprior", "loglikelihood", "logjoint"),
    *("num_steps", "accept_prob", "mean_accept_prob", "potential_energy"),
}
# Stan, PyMC, nutpie, NumPyro and Turing limit the tree depth to this by default.
_USUAL_DEPTH = 10


def flags_among(keys: Collection[Key]) -> list[Key]:
    """Return the variables that flag the draws that went wrong."""

    def is_flag(key: Key) -> bool:
        if key.name == _TURING:
            return any(Key(key.node, name) in keys for name in _TURING_COMPANIONS)
        return key.name in (*_DIVERGENCES, *_SATURATIONS)

    return [key for key in keys if _is_of_the_posterior(key) and is_flag(key)]


def _is_of_the_posterior(key: Key) -> bool:
    return key.node.rpartition("/")[2] in ("", "sample_stats")


def has_a_record(keys: Collection[Key]) -> bool:
    """Return whether these variables show that a sampler wrote them."""
    return bool(flags_among(keys)) or any(key.name == "lp__" for key in keys)


def bookkeeping_among(keys: Collection[Key]) -> set[Key]:
    """Return a sampler's diagnostics, its warm-up, and what derives from the model."""
    flags, names = flags_among(keys), {*NAMES, *_INTERNALS}
    if any(flag.name == "maxdepth_reached" for flag in flags):
        names.add(_NUTPIE_DEPTH)
    # Stan marks its own columns, so any other name beside them is a parameter.
    nodes = {flag.node for flag in flags} - {
        key.node for key in keys if key.name in ("lp__", "divergent__")
    }
    return {
        key
        for key in keys
        if is_samplers_byproduct(key.path) or (key.node in nodes and key.name in names)
    } | set(flags)


def records_in(arrays: Mapping[Key, xr.DataArray]) -> dict[Key, xr.DataArray]:
    """Return the sampler's flags, with Turing's renamed to need no companion.

    Where no flag marks the deepest trees, one is derived from the tree depths.
    """
    records = {
        Key(key.node, _DIVERGENCES[0]) if key.name == _TURING else key: arrays[key]
        for key in flags_among(arrays)
    }
    flagged = {key.node for key in records if key.name in _SATURATIONS}
    bookkeeping = bookkeeping_among(arrays)
    for key, depth in arrays.items():
        is_depth = key.name in (*_DEPTHS, _NUTPIE_DEPTH) and _is_of_the_posterior(key)
        if is_depth and key in bookkeeping and key.node not in flagged:
            reached = depth >= depth.attrs.get("max_depth", _USUAL_DEPTH)
            records[Key(key.node, _SATURATIONS[0])] = reached.where(depth.notnull())
    return records


def of_records(
    records: Mapping[Key, VariableState], max_divergent: float
) -> Iterator[Finding]:
    """Yield findings on divergences and on tree depths.

    A run fails if the share of divergent draws exceeds `max_divergent` in any one of
    its posteriors.
    """
    if not records:
        cure = "if these draws are from NUTS, pass the group sample_stats too"
        yield Finding("DIVERGED", False, "there is no record of divergences", cure, [])
    for key in sorted(records, key=lambda key: key.name in _SATURATIONS):
        variable = records[key]
        summary = results(variable)
        share, n_draws = np.nan_to_num(summary["average"].real), summary["n_samples"]
        count = round(float(share @ n_draws))
        text = f"{count} of {n_draws.sum()} draws ({count / max(n_draws.sum(), 1):.2%})"
        if count and key.name in _SATURATIONS:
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
