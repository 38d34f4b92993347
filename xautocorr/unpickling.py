"""The names that pickles hold. Users keep checkpoints, so this file never moves."""

import functools
import importlib
import sys
import types
from typing import Any

# Where the modules are now that the pickles of earlier releases name. Those of a lazy
# state also name the tasks of its graph.
MOVED = {
    # Release 0.1.0.
    "labels.accumulator": "storage.accumulator",
    "labels.state": "storage.state",
    "labels.foreign": "storage.binning_table",
    "labels.containers": "inputs.containers",
    "labels.meta": "inputs.chain_labels",
    "labels.pieces": "storage.pieces",
    "labels.resume": "storage.resume",
    "graph.states": "storage.old_tasks",
    "graph.segments": "storage.old_tasks",
    # Both that and 0.2.0.
    "graph.reduction": "storage.old_tasks",
    "graph.rereading": "engine.rereading",
    # Release 0.2.0.
    "labels.states.binning_table": "storage.binning_table",
    "labels.states.pieces": "storage.pieces",
    "labels.states.resume": "storage.resume",
    "labels.states.read_back": "storage.read_back",
    "labels.inputs.chain_labels": "inputs.chain_labels",
    "graph.state_blocks": "storage.old_tasks",
    "graph.segment_blocks": "storage.old_tasks",
}


def blank(public: str | type) -> Any:
    """An object for a pickle to fill. A class of ours is given by its public name."""
    package = importlib.import_module("xautocorr")
    return object.__new__(
        getattr(package, public) if isinstance(public, str) else public
    )


def register() -> None:
    """Let the old modules be imported. Each loads its successor on first use."""
    for old, new in MOVED.items():
        module = sys.modules[f"xautocorr.{old}"] = types.ModuleType(f"xautocorr.{old}")
        vars(module)["__getattr__"] = functools.partial(_moved, new)


def _moved(module: str, name: str) -> Any:
    if name.startswith("__"):  # Tools ask every module for such names.
        raise AttributeError(name)
    return getattr(importlib.import_module(f"xautocorr.{module}"), name)
