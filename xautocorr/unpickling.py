"""Provide the names that pickles refer to.

Users keep checkpoints, so this file must never move.
"""

import functools
import importlib
import sys
import types
from typing import Any

# Pickles of release 0.1.0 name modules that have since moved. This maps each old path
# to the present one.
MOVED = {
    "labels.accumulator": "states.accumulator",
    "labels.state": "states.state",
    "labels.containers": "inputs.containers",
    "labels.meta": "inputs.chain_labels",
    "labels.pieces": "states.stored.pickling",
}


def blank(public: str | type) -> Any:
    """Create an empty object for a pickle to fill.

    `public` is a class, or the public name of a class of this package. Pickles use that
    name, so that the class may move to another module.
    """
    package = importlib.import_module("xautocorr")
    return object.__new__(
        getattr(package, public) if isinstance(public, str) else public
    )


def register() -> None:
    """Make the old module paths importable. Each loads its successor on first use."""
    for old, new in MOVED.items():
        module = sys.modules[f"xautocorr.{old}"] = types.ModuleType(f"xautocorr.{old}")
        vars(module)["__getattr__"] = functools.partial(_attribute_of_moved_module, new)


def _attribute_of_moved_module(module: str, name: str) -> Any:
    if name.startswith("__"):  # Tools ask every module for such names.
        raise AttributeError(name)
    return getattr(importlib.import_module(f"xautocorr.{module}"), name)
