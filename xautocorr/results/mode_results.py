"""The result of `modes`, and the same as a part of a spectrum, for plots."""

from collections.abc import Mapping
from typing import TypeVar

import xarray as xr

from xautocorr.core.records import MODE_AXIS, MODE_PREFIX, MODE_RESULTS
from xautocorr.core.status import Status

Key = TypeVar("Key")

_NAMES = {MODE_PREFIX + name: name for name in MODE_RESULTS}


def only_modes(results: Mapping[Key, xr.Dataset]) -> dict[Key, xr.Dataset]:
    """The modes among results, under their own names and with their own status."""
    found = {}
    for key, result in results.items():
        modes = result[list(_NAMES)].rename(_NAMES | {MODE_AXIS: "mode"})
        sound = result["status"] & Status.NON_FINITE.value == 0
        modes["n_modes"] = modes["n_modes"].where(sound, 0)
        found[key] = modes.assign(status=result["status"])
    return found


def with_modes(spectrum: xr.Dataset, modes: xr.Dataset) -> xr.Dataset:
    """The spectrum with the modes of the same series."""
    if "n_modes" not in modes or modes["status"].sizes != spectrum["status"].sizes:
        raise ValueError("modes must be the result of modes() for the same series")
    xr.align(spectrum["status"], modes["status"], join="exact")
    names = {name: prefixed for prefixed, name in _NAMES.items()}
    return spectrum.assign(modes[list(names)].rename(names | {"mode": MODE_AXIS}))
