"""The results of a function of several independent ensembles, from those of each."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from xautocorr.core.status import Status

_ENSEMBLE = "_xautocorr_ensemble"


def added(results: Sequence[dict[str, xr.Variable]]) -> dict[str, xr.Variable]:
    """Add the variances and biases that each ensemble causes with the others fixed."""
    if len(results) == 1:
        return results[0]

    def each(name: str) -> Any:
        return xr.Variable.concat([r[name] for r in results], _ENSEMBLE)

    # A value that does not depend on an ensemble is constant there, which is no fault.
    used = each("status") & Status.CONSTANT.value == 0
    status = Status.CONSTANT.value * ~used.any(_ENSEMBLE)
    for result in results:
        status = status | result["status"] & ~Status.CONSTANT.value

    def total(terms: xr.Variable) -> Any:
        return terms.where(used, 0.0).sum(_ENSEMBLE, skipna=False)

    variance = total(each("std_error") ** 2)
    naive = total(each("std_error") ** 2 / each("tau_int"))
    tau_int = variance / naive.where(naive > 0)
    return {
        "value": results[0]["value"],
        "std_error": variance**0.5,
        "bias": total(each("bias")),
        "status": status,
        "tau_int": tau_int,
        "ess": total(each("ess") * each("tau_int")) / tau_int,
    }
