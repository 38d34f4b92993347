"""This module decides whether plain results call for a joint analysis."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xautocorr.inputs.containers import Key
from xautocorr.joint.joint_records import UNUSABLE_FLAGS

# A joint analysis is suggested if one series' tau_int is over this many times
# another's.
_MIN_TAU_RATIO = 10.0


def suggests_joint(results: Mapping[Key, xr.Dataset]) -> bool:
    """Return whether a series is far slower than another one that has status 0.

    The faster series may then hold a weak part of the slow mode that its own fit
    misses. Only series that could be analysed together are compared: the variables of
    one Dataset or tree node, at the same index along the dimensions that they share.
    """
    nodes: dict[str, list[Mapping[object, xr.Variable]]] = {}
    for key, result in results.items():
        if "tau_int" in result.variables:
            nodes.setdefault(key.node, []).append({**result.variables})
    for node in (node for node in nodes.values() if len(node) > 1):
        all_dims = [columns["status"].dims for columns in node]
        shared_dims = [
            dim for dim in all_dims[0] if all(dim in dims for dims in all_dims)
        ]
        slowest, fastest = np.array(0.0), np.array(np.inf)
        for columns, dims in zip(node, all_dims, strict=True):
            axes = [dims.index(dim) for dim in shared_dims]
            tau_int, status = (
                np.moveaxis(columns[name].values, axes, range(len(axes)))
                for name in ("tau_int", "status")
            )
            unshared_axes = tuple(range(len(axes), len(dims)))
            is_usable, is_unflagged = status & UNUSABLE_FLAGS.value == 0, status == 0
            max_tau_int = np.fmax.reduce(
                tau_int, unshared_axes, where=is_usable, initial=0.0
            )
            min_tau_int = np.fmin.reduce(
                tau_int, unshared_axes, where=is_unflagged, initial=np.inf
            )
            slowest, fastest = (
                np.maximum(slowest, max_tau_int),
                np.minimum(fastest, min_tau_int),
            )
        if (slowest > _MIN_TAU_RATIO * fastest.clip(min=1)).any():
            return True
    return False
