"""Pickles that do not depend on where the package keeps its classes."""

from typing import Any, NamedTuple

import numpy as np

from xautocorr import unpickling
from xautocorr.compiling.compiled import Floats
from xautocorr.inputs.chain_labels import Meta
from xautocorr.log_binning import layout as st
from xautocorr.log_binning.chain_sums import Averaging, ChainSums
from xautocorr.states.stored import stored_sums
from xautocorr.states.stored.store import FORMAT_VERSION
from xautocorr.states.variable_state import KINDS_OF_BINS, FineBins, VariableState


class Piece(NamedTuple):
    """The state of a variable in release 0.1.0, whose pickles need this class."""

    states: Floats
    meta: Meta
    start: int
    stop: int


def reduced(value: object, fields: dict[str, Any]) -> tuple[Any, ...]:
    """Return the value of `__reduce__` for a public class, or for a user's subclass.

    A class of this package is recorded by its bare name, which `unpickling.blank` looks
    up, so the class may move to another module.
    """
    cls = type(value)
    is_package_class = cls.__module__.startswith("xautocorr.")
    return unpickling.blank, (cls.__name__ if is_package_class else cls,), fields


def to_plain(variable: VariableState) -> dict[str, Any]:
    """Return a state as a dictionary that holds no class of this package.

    Stored pickles have its keys, so later releases must go on reading them.
    """
    meta = vars(variable.meta) | {"averaging": tuple(variable.meta.averaging)}
    plain: dict[str, Any] = vars(variable) | {"meta": meta, "version": FORMAT_VERSION}
    return plain | {
        name: plain[name] and plain[name]._asdict() for name in KINDS_OF_BINS
    }


def from_plain(plain: dict[str, Any] | Piece) -> VariableState:
    """Restore a pickled variable.

    A pickle with the key `states` has the layout of format version 1. Any other pickle
    without the key `version` has the layout of version 2.
    """
    if isinstance(plain, Piece):
        plain = plain._asdict() | {"meta": vars(plain.meta)}
    averaging = Averaging(*plain["meta"].get("averaging", ()))
    meta = Meta(**plain["meta"] | {"averaging": averaging})
    if "states" in plain:
        levels = st.without_coarse_bins(plain["states"])
        return VariableState.of_levels(meta, plain["start"], plain["stop"], levels)
    bins = {name: plain[name] and FineBins(**plain[name]) for name in KINDS_OF_BINS}
    fields: dict[str, Any] = plain | bins | {"meta": meta}
    if fields.pop("version", 2) == 2:
        if not isinstance(plain["levels"], np.ndarray):
            raise ValueError(
                "cannot load a lazy state that an earlier release has pickled; compute "
                "it in that release, and save it"
            )
        sums = ChainSums(plain["levels"], plain["bridged"])
        fields |= stored_sums.of_version_2(sums, averaging.is_linearised)._asdict()
    return VariableState(**fields)
