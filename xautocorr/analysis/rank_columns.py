"""Add quantiles and rank diagnostics to a summary, as further columns."""

import functools
import operator
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xautocorr import variables
from xautocorr.compiling.compiled import Floats
from xautocorr.engine.mapping import field
from xautocorr.inputs.containers import Key
from xautocorr.inputs.cuts import after_burn_in
from xautocorr.inputs.selection import Chains
from xautocorr.inputs.warning import option
from xautocorr.ranks import rank_fits
from xautocorr.results.advice import OF_QUANTILES
from xautocorr.results.labelling import Unlabelled, as_dataset, check_labels
from xautocorr.status import Status

_CURES = OF_QUANTILES | {
    Status.TOO_SHORT: "run longer; quantiles and ranks each have a status of their own"
}


def require_order(
    chains: Mapping[Key, Chains], probabilities: Floats, ranks: bool
) -> None:
    """Refuse variables whose quantiles or ranks cannot be computed, before reading.

    Complex numbers and angles have no order. Signs are refused too, and for ranks any
    weights that are not boolean.
    """
    option_name = option("ranks", True) if ranks else option("quantiles")
    for key, chain in chains.items():
        samples = chain.samples
        if samples.values.dtype.kind == "c":
            raise TypeError(
                f"{key} is complex, and so has no order for {option_name}; choose "
                "other variables, or take its real and imaginary parts"
            )
        if chain.meta.averaging.period:
            raise ValueError(
                f"{key} is an angle, and so has no order for {option_name}; choose "
                f"other variables, or pass {option('period', False)}"
            )
        if samples.signed:
            raise ValueError(
                f"{option_name} cannot honour signs; leave them out with "
                + option("sign", False)
            )
        if ranks and samples.weights is not None and samples.weights.dtype != bool:
            raise ValueError(
                f"{option_name} cannot honour weights; {option('quantiles')} can. To "
                f"leave them out, pass {option('weights', False)}"
            )
        check_labels(
            key, chain.meta, variables.rank_columns(probabilities.tolist(), ranks)
        )


def with_rank_columns(
    summaries: Mapping[Key, xr.Dataset],
    chains: Mapping[Key, Chains],
    probabilities: Floats,
    ranks: bool,
    joint_cuts: Mapping[Key, xr.Variable],
) -> dict[Key, xr.Dataset]:
    """Add quantiles at these probabilities, the ranks if asked, and `std_dev`.

    `joint_cuts` has the burn-in that a joint analysis chose for some variables, so
    that all columns describe the same samples.
    """
    group, results = variables.rank_columns(probabilities.tolist(), ranks), {}
    for key, summary in summaries.items():
        chain = after_burn_in(chains[key])
        if key in joint_cuts:
            chain = chain.cut_at(joint_cuts[key].data, chain.samples.residual)
        columns = _columns(chain, probabilities, ranks)
        columns["std_dev"] = np.sqrt(summary["variance"].data)
        rank_results = as_dataset(key, chain.meta, group, Unlabelled(columns))
        results[key] = summary.assign(rank_results.data_vars.variables)
    return results


def _columns(chains: Chains, probabilities: Floats, ranks: bool) -> dict[str, Any]:
    """Compute the quantiles and the rank diagnostics, each with its own status.

    They do not share the status of the average, as a median can be sound where the
    average is not.
    """
    columns = {}
    if len(probabilities):
        records = rank_fits.quantiles(probabilities, chains).columns
        fields = [field(records, name) for name in ("value", "std_error", "status")]
        for k, q in enumerate(probabilities.tolist()):
            for variable, values in zip(
                variables.quantile_columns(q), fields, strict=True
            ):
                columns[variable.name] = values[..., k]
    if ranks:
        records = rank_fits.diagnostics(chains).columns
        for variable, source in zip(
            variables.RANK_COLUMNS, variables.RANKS, strict=True
        ):
            columns[variable.name] = field(records, source.name)
    return columns


def _rank_statuses(result: xr.Dataset) -> list[xr.Variable]:
    columns = result.data_vars.variables
    return [x for name, x in columns.items() if str(name).endswith("_status")]


def overall_status(result: xr.Dataset) -> xr.Variable:
    """Combine the flags of the average with those of any quantiles and ranks."""
    status = result.variables["status"]
    return functools.reduce(operator.or_, _rank_statuses(result), status)


def cures_for(results: Collection[xr.Dataset]) -> dict[Status, str]:
    """Return the entries of `_CURES` for the flags that any quantile or rank has.

    In the warning, they replace the usual advice for those flags. Lazy statuses are
    skipped.
    """
    statuses = (x for result in results for x in _rank_statuses(result))
    computed = [np.ravel(x.values) for x in statuses if x.chunks is None]
    flags = Status(int(np.bitwise_or.reduce(np.concatenate([[0], *computed]))))
    return {flag: cure for flag, cure in _CURES.items() if flag in flags}
