"""Provide the names that pickles refer to.

Users keep checkpoints, so this file must never move.
"""

import functools
import importlib
import sys
import types
from typing import Any

# Pickles of release 0.1.0 name these modules, each of which maps to its present path.
MOVED = {
    "labels.accumulator": "states.accumulator",
    "labels.state": "states.state",
    "labels.containers": "inputs.containers",
    "labels.meta": "inputs.chain_labels",
    "labels.pieces": "states.stored.pickling",
}


def blank(public: str | type) -> Any:
    """Create an empty object for a pickle to fill.

    A class of this package is given by its public name, so that its module may move.
    """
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
