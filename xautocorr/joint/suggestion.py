"""This module decides whether plain results call for a joint analysis."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xautocorr.inputs.containers import Key
from xautocorr.joint.joint_records import UNFIT

# A series is far slower than another at this ratio of their tau_int.
_FAR_SLOWER = 10.0


def suggests_joint(results: Mapping[Key, xr.Dataset]) -> bool:
    """Return whether a series is far slower than another one that has status 0.

    Only series that could inform each other are compared: the variables of one node, at
    the same place along the dimensions that they share.
    """
    nodes: dict[str, list[Mapping[object, xr.Variable]]] = {}
    for key, result in results.items():
        if "tau_int" in result.variables:
            nodes.setdefault(key.node, []).append({**result.variables})
    for node in (node for node in nodes.values() if len(node) > 1):
        all_dims = [columns["status"].dims for columns in node]
        shared = [dim for dim in all_dims[0] if all(dim in dims for dims in all_dims)]
        slowest, fastest = np.array(0.0), np.array(np.inf)
        for columns, dims in zip(node, all_dims, strict=True):
            axes = [dims.index(dim) for dim in shared]
            tau_int, status = (
                np.moveaxis(columns[name].values, axes, range(len(axes)))
                for name in ("tau_int", "status")
            )
            unshared_axes = tuple(range(len(axes), len(dims)))
            usable, passes = status & UNFIT.value == 0, status == 0
            slow = np.fmax.reduce(tau_int, unshared_axes, where=usable, initial=0.0)
            fast = np.fmin.reduce(tau_int, unshared_axes, where=passes, initial=np.inf)
            slowest, fastest = np.maximum(slowest, slow), np.minimum(fastest, fast)
        if (slowest > _FAR_SLOWER * fastest.clip(min=1)).any():
            return True
    return False
