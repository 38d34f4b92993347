"""Convert the sums of a variable to the named arrays of a stored state, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xautocorr.compiling.compiled import Floats
from xautocorr.log_binning import layout as st
from xautocorr.log_binning import linearised
from xautocorr.log_binning.chain_sums import ChainSums
from xautocorr.log_binning.probes.stretches_of_zeros import OCTAVES
from xautocorr.states.variable_state import KINDS_OF_BINS, VariableState

PART, _DIRECTION, _GAPPED = "state_part", "state_direction", "state_gapped_chain"
# These axes follow those of the chains in each array. Format version 1 has the first
# two arrays, and version 2 has all but the last two.
_AXES = {
    "state_header": ("state_header_field",),
    "state_levels": ("state_level", "state_level_field"),
    "state_coarse": ("state_slot",),
    "state_sums": ("state_sums_field",),
    "state_bridged": (_GAPPED, PART, "state_bridged_field"),
    "state_is_bridged": (),
    "state_bins": ("state_bins_field", "state_bin"),
    "state_label_bins": ("state_bins_field", "state_label_bin"),
    "state_tallies": ("state_tally", "state_tally_field"),
    "state_turn_ends": ("state_turn_ends_field",),
}
ARRAYS = tuple(_AXES)
ARRAYS_OF_VERSION = {1: ARRAYS[:2], 2: ARRAYS[:-2], 3: ARRAYS}
RESERVED = (*ARRAYS, _DIRECTION, *(axis for axes in _AXES.values() for axis in axes))
_FIELDS = {
    "state_header": "start stop first end steady missing discarded residual",
    "state_tallies": "first_value first_length last_value last_length longest probes "
    "moves " + " ".join(f"zeros_{j}" for j in range(st.TALLIES_SHAPE[-1] - OCTAVES)),
    "state_turn_ends": "below above probes near_0 near_2pi near_minus_pi near_pi "
    "near_0_degrees near_360 near_minus_180 near_180",
    "state_levels": "bins mean squares head tail pairs pair_2 pair_4 cousins cousin_2",
    "state_sums": "centre size unit lowest highest last n_steady n_valid weight "
    "weight_2 holes_before holes_between holes_after across along across_across "
    "across_along along_across along_along",
}


def to_arrays(variable: VariableState, dims: Sequence[str]) -> dict[str, xr.Variable]:
    """Split up a computed state, whose chains lie along these stored dimensions."""
    sums = ChainSums(np.asarray(variable.levels), np.asarray(variable.bridged))
    states, of_states = sums.levels, (*dims, PART)
    arrays: dict[str, tuple[Sequence[str], NDArray[Any]]] = {}
    if variable.meta.averaging.is_linearised:
        arrays["state_sums"] = of_states, sums.levels[..., : linearised.N_SUMS]
        states, of_states = linearised.unpack(states).five, (*of_states, _DIRECTION)
    arrays["state_header"] = of_states, states[..., : st.TALLIES]
    arrays["state_tallies"] = of_states, st.tallies(states)
    arrays["state_turn_ends"] = of_states, st.turn_ends(states)
    arrays["state_levels"] = of_states, st.by_level(states)
    arrays["state_coarse"] = of_states, st.coarse_sums(states)
    if (bridged := sums.is_bridged()).any():
        arrays["state_is_bridged"] = dims, bridged.astype(np.int8)
        arrays["state_bridged"] = (), sums.select(bridged).as_linearised()
    for name in KINDS_OF_BINS:
        if bins := getattr(variable, name):
            arrays[f"state_{name}"] = dims, np.asarray(bins.sums)
    return {
        name: xr.Variable(
            (*leading, *_AXES[name]),
            values,
            {"fields": _FIELDS[name]} if name in _FIELDS else {},
        )
        for name, (leading, values) in arrays.items()
    }


def from_arrays(arrays: Mapping[str, NDArray[Any]]) -> ChainSums:
    """Put together the sums that `to_arrays` has split up, in any format version."""
    header, levels = arrays["state_header"], _flat(arrays["state_levels"])
    if "state_coarse" not in arrays:
        states = np.concatenate([header, levels], axis=-1)
        return ChainSums.without_gaps(st.without_coarse_bins(states))
    notes = []
    if "state_tallies" in arrays:
        notes = [_flat(arrays["state_tallies"]), arrays["state_turn_ends"]]
    states = np.concatenate([header, *notes, arrays["state_coarse"], levels], axis=-1)
    if "state_sums" in arrays:
        states = np.concatenate([arrays["state_sums"], _flat(states)], axis=-1)
    sums = ChainSums.without_gaps(states)
    if "state_bridged" in arrays:
        sums.keep(arrays["state_is_bridged"] > 0, arrays["state_bridged"])
    return sums if notes else of_version_2(sums, "state_sums" in arrays)


def of_version_2(sums: ChainSums, is_linearised: bool) -> ChainSums:
    """Upgrade sums of format version 2, by adding empty `layout.NOTES` to a copy."""
    upgrade = _packed_of_version_2 if is_linearised else st.without_notes
    upgraded = ChainSums.without_gaps(upgrade(sums.levels))
    for chain in map(tuple, np.argwhere(sums.is_bridged())):
        upgraded.bridged[chain][0] = _packed_of_version_2(sums.bridged[chain][0])
    return upgraded


def _packed_of_version_2(packed: Floats) -> Floats:
    five = st.without_notes(linearised.unpack(packed).five)
    return np.concatenate([packed[..., : linearised.N_SUMS], _flat(five)], axis=-1)


def _flat(array: NDArray[Any]) -> NDArray[Any]:
    """Join the last two axes."""
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])
