"""Whether plain results call for a joint analysis."""

import numpy as np
import xarray as xr

from xautocorr.joint.joint_records import UNFIT

# A series is far slower than another at this ratio of their tau_int.
_FAR_SLOWER = 10.0
_VARIABLE = "_xautocorr_variable"


def suggests_joint(results: xr.Dataset | xr.DataTree) -> bool:
    """Whether a plain summary has a series far slower than another that passes.

    Only series that could inform each other are compared: the variables of one node, at
    the same place along the dimensions that they share.
    """
    if isinstance(results, xr.Dataset):
        return False
    for node in results.subtree:
        found = [c.dataset for c in node.children.values() if "tau_int" in c.data_vars]
        if len(found) < 2:
            continue
        shared = set.intersection(*(set(result["tau_int"].dims) for result in found))
        slow, passing = [], []
        for result in found:
            tau_int, status = result["tau_int"].variable, result["status"].variable
            own = [d for d in tau_int.dims if d not in shared]
            usable = status & UNFIT.value == 0
            slow.append(tau_int.where(usable).fillna(0.0).max(own))
            passing.append(tau_int.where(status == 0).fillna(np.inf).min(own))
        fastest = xr.Variable.concat(passing, _VARIABLE).min(_VARIABLE).clip(min=1)
        slowest = xr.Variable.concat(slow, _VARIABLE).max(_VARIABLE)
        if (slowest > _FAR_SLOWER * fastest).any():
            return True
    return False
