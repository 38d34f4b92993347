"""The names that pickles hold. Users keep checkpoints, so this file never moves."""

import functools
import importlib
import sys
import types
from typing import Any

# The modules that the pickles of release 0.1.0 name: where each is now, and what a
# pickle may ask of it. Those of a lazy state also name the tasks of its graph.
MOVED = {
    "xautocorr.labels.accumulator": ("storage.accumulator", ["Accumulator"]),
    "xautocorr.labels.state": ("storage.state", ["State"]),
    "xautocorr.labels.foreign": ("storage.binning_table", ["BinningTable"]),
    "xautocorr.labels.containers": ("inputs.containers", ["Key"]),
    "xautocorr.labels.meta": ("inputs.chain_labels", ["Meta"]),
    "xautocorr.labels.pieces": (
        "storage.pieces",
        ["Piece", "_count_discarded", "_join", "_pad"],
    ),
    "xautocorr.labels.resume": ("storage.resume", ["_extend"]),
    "xautocorr.graph.states": ("engine.state_blocks", ["Binning"]),
    "xautocorr.graph.segments": ("engine.segment_blocks", ["Moments", "_cuts"]),
}


def blank(public: str | type) -> Any:
    """An object for a pickle to fill. A class of ours is given by its public name."""
    package = importlib.import_module("xautocorr")
    return object.__new__(
        getattr(package, public) if isinstance(public, str) else public
    )


def register() -> None:
    """Let the old modules be imported. Each loads its successor on first use."""
    for old, (new, names) in MOVED.items():
        module = sys.modules[old] = types.ModuleType(old)
        vars(module)["__getattr__"] = functools.partial(_moved, new, names)


def _moved(module: str, names: list[str], name: str) -> Any:
    if name not in names:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"xautocorr.{module}"), name)
