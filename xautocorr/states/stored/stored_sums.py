"""Convert the sums of a variable to the named arrays of a stored state, and back.

docs/formats.md describes the arrays. The sums in memory are described in the folder
`log_binning`, by `layout.py`, `linearised.py` and `chain_sums.py`.
"""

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

PART, _DIRECTION_DIM, _GAPPED_CHAIN_DIM = (
    "state_part",
    "state_direction",
    "state_gapped_chain",
)
# These are the last axes of each stored array. Format version 1 has only the first two
# arrays, and version 2 has all but the last two.
_AXES = {
    "state_header": ("state_header_field",),
    "state_levels": ("state_level", "state_level_field"),
    "state_coarse": ("state_slot",),
    "state_sums": ("state_sums_field",),
    "state_bridged": (_GAPPED_CHAIN_DIM, PART, "state_bridged_field"),
    "state_is_bridged": (),
    "state_bins": ("state_bins_field", "state_bin"),
    "state_label_bins": ("state_bins_field", "state_label_bin"),
    "state_tallies": ("state_tally", "state_tally_field"),
    "state_turn_ends": ("state_turn_ends_field",),
}
ARRAYS = tuple(_AXES)
ARRAYS_OF_VERSION = {1: ARRAYS[:2], 2: ARRAYS[:-2], 3: ARRAYS}
# A user's dimension or coordinate with one of these names is stored under another.
RESERVED = (
    *ARRAYS,
    _DIRECTION_DIM,
    *(axis for axes in _AXES.values() for axis in axes),
)
# These names of the entries along an array's last axis are stored in its attributes.
_FIELD_NAMES = {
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
    states, state_dims = sums.levels, (*dims, PART)
    arrays: dict[str, tuple[Sequence[str], NDArray[Any]]] = {}
    if variable.meta.averaging.is_linearised:
        arrays["state_sums"] = state_dims, sums.levels[..., : linearised.N_SUMS]
        states, state_dims = (
            linearised.unpack(states).five,
            (*state_dims, _DIRECTION_DIM),
        )
    arrays["state_header"] = state_dims, states[..., : st.TALLIES]
    arrays["state_tallies"] = state_dims, st.tallies(states)
    arrays["state_turn_ends"] = state_dims, st.turn_ends(states)
    arrays["state_levels"] = state_dims, st.by_level(states)
    arrays["state_coarse"] = state_dims, st.coarse_sums(states)
    if (is_bridged := sums.is_bridged()).any():
        arrays["state_is_bridged"] = dims, is_bridged.astype(np.int8)
        arrays["state_bridged"] = (), sums.select(is_bridged).as_linearised()
    for name in KINDS_OF_BINS:
        if bins := getattr(variable, name):
            arrays[f"state_{name}"] = dims, np.asarray(bins.sums)
    return {
        name: xr.Variable(
            (*leading_dims, *_AXES[name]),
            values,
            {"fields": _FIELD_NAMES[name]} if name in _FIELD_NAMES else {},
        )
        for name, (leading_dims, values) in arrays.items()
    }


def from_arrays(arrays: Mapping[str, NDArray[Any]]) -> ChainSums:
    """Put together the sums that `to_arrays` has split up, in any format version."""
    header, levels = arrays["state_header"], _join_last_axes(arrays["state_levels"])
    if "state_coarse" not in arrays:
        states = np.concatenate([header, levels], axis=-1)
        return ChainSums.without_gaps(st.without_coarse_bins(states))
    notes = []
    if "state_tallies" in arrays:
        notes = [_join_last_axes(arrays["state_tallies"]), arrays["state_turn_ends"]]
    states = np.concatenate([header, *notes, arrays["state_coarse"], levels], axis=-1)
    if "state_sums" in arrays:
        states = np.concatenate(
            [arrays["state_sums"], _join_last_axes(states)], axis=-1
        )
    sums = ChainSums.without_gaps(states)
    if "state_bridged" in arrays:
        sums.keep(arrays["state_is_bridged"] > 0, arrays["state_bridged"])
    return sums if notes else of_version_2(sums, "state_sums" in arrays)


def of_version_2(sums: ChainSums, is_linearised: bool) -> ChainSums:
    """Return a copy of sums from format version 2 in the present layout.

    Version 2 lacks the header fields `layout.NOTES`, which are filled with zeros.
    """
    upgrade = _packed_of_version_2 if is_linearised else st.without_notes
    upgraded = ChainSums.without_gaps(upgrade(sums.levels))
    for chain in map(tuple, np.argwhere(sums.is_bridged())):
        upgraded.bridged[chain][0] = _packed_of_version_2(sums.bridged[chain][0])
    return upgraded


def _packed_of_version_2(packed: Floats) -> Floats:
    """Add the missing header fields to each of the five states in `linearised` sums."""
    five_states = st.without_notes(linearised.unpack(packed).five)
    return np.concatenate(
        [packed[..., : linearised.N_SUMS], _join_last_axes(five_states)], axis=-1
    )


def _join_last_axes(array: NDArray[Any]) -> NDArray[Any]:
    """Join the last two axes."""
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])
