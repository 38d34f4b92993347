"""Judge by their ranks whether a sampler's chains mix in the bulk and in the tails.

The diagnostics are those of `rank_diagnostics`: the effective sample sizes `ess_bulk`
and `ess_tail`, and R-hat, which compares the halves of all chains.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from dask import compute
from scipy import special

from xautocorr.checks.evidence import lenience
from xautocorr.compiling.compiled import Booleans, Floats
from xautocorr.inputs.containers import Key
from xautocorr.inputs.selection import Chains
from xautocorr.ranks import rank_fits
from xautocorr.verdicts.causes import times_as_long
from xautocorr.verdicts.findings import Finding
from xautocorr.verdicts.named_series import names_of

# A series needs this effective sample size, which is Stan's limit for four chains. It
# leaves 20 effective draws beyond each of the quantiles 0.05 and 0.95, as `quantile`
# needs too.
_MIN_ESS = 400.0
# This is the chance that R-hat fails a healthy run in which every series has an
# effective sample size of exactly `_MIN_ESS`.
_FALSE_ALARM_RATE_OF_R_HAT = 1e-3
# A state has no ranks, so its averages must instead reach this multiple of `_MIN_ESS`.
# The margin is needed because chains that stick in a tail have fewer effective samples
# there than in the average. Few runs of the centred eight-schools model, which is known
# to stick, reach it.
_STATE_ESS_FACTOR = 1.5


def of_ranks(variables: Mapping[Key, Chains]) -> Iterator[Finding]:
    """Yield a finding if any ranks show poor mixing. This reads the samples again."""
    ranked_variables = {key: x for key, x in variables.items() if _has_ranks(x)}
    if unranked_paths := [key.path for key in variables if key not in ranked_variables]:
        text = "weighted, complex and periodic samples have no ranks"
        cure = "only their averages are judged"
        yield Finding("RANKS", False, text, cure, unranked_paths)
    if not ranked_variables:
        return
    diagnostics = compute(
        *(rank_fits.diagnostics(x).columns for x in ranked_variables.values())
    )
    ranks = np.concatenate([np.ravel(records) for records in diagnostics])
    names = np.concatenate(
        [names_of(key, x.meta) for key, x in ranked_variables.items()]
    )
    n_halves = 2 * np.repeat(
        [x.meta.n_replicas for x in ranked_variables.values()],
        [np.size(x) for x in diagnostics],
    )
    ess, r_hat = np.fmin(ranks["ess_bulk"], ranks["ess_tail"]), ranks["r_hat_rank"]
    # For m halves that agree, R-hat² is about 1 + (m / ess) χ² / (m − 1), where χ² has
    # m − 1 degrees of freedom. The false-alarm rate is divided among the series.
    max_reduced_chi2 = special.chdtri(
        n_halves - 1, _FALSE_ALARM_RATE_OF_R_HAT / len(names)
    ) / (n_halves - 1)
    has_high_r_hat = r_hat**2 > 1 + max_reduced_chi2 * n_halves / _MIN_ESS
    if len(
        failing_indices := _fewest_first(
            ess, has_high_r_hat | _is_below_limit(ess, _MIN_ESS)
        )
    ):
        worst = failing_indices[0]
        factor = max(_MIN_ESS / float(ess[worst]), 1.0)
        text = f"chains that mix poorly in {len(failing_indices)} series"
        cure = (
            "reparametrise a funnel, or run "
            f"{f'at least {times_as_long(factor)}' if factor > 1 else 'longer'}, since "
            f"{names[worst]} has ess_bulk {ranks['ess_bulk'][worst]:.0f}, ess_tail "
            f"{ranks['ess_tail'][worst]:.0f} and r_hat_rank {r_hat[worst]:.3f}"
        )
        yield Finding("RANKS", True, text, cure, [*names[failing_indices]], factor)


def of_a_state(table: pd.DataFrame) -> Iterator[Finding]:
    """Note that a state has no ranks, and fail it if it has few effective samples."""
    ess = (table["n_samples"] / table["tau_int"]).to_numpy()
    suspects = _fewest_first(ess, _is_below_limit(ess, _STATE_ESS_FACTOR * _MIN_ESS))
    text = "a state keeps no ranks, so the mixing in the tails is not judged"
    cure = "check the draws themselves"
    if len(suspects):
        text += f", and few effective samples put it in doubt in {len(suspects)} series"
        cure += ", or pass ranks=False to judge only the averages"
    names = [*table["name"].iloc[suspects]]
    yield Finding("RANKS", bool(names), text, cure, names)


def _has_ranks(chains: Chains) -> bool:
    samples = chains.samples
    is_unweighted = samples.weights is None or samples.weights.dtype == bool
    is_real = samples.values.dtype.kind != "c"
    return is_unweighted and is_real and chains.meta.averaging.period is None


def _is_below_limit(ess: Floats, limit: float) -> Booleans:
    """Flag the effective sample sizes that are below the limit.

    The least of many estimates is low by chance, so the limit is lowered as the number
    of series grows.
    """
    return np.asarray(lenience(len(ess)) * ess < limit)


def _fewest_first(ess: Floats, is_chosen: Booleans) -> np.typing.NDArray[np.intp]:
    """Return the indices of the chosen series, by rising effective sample size."""
    order = np.argsort(ess, kind="stable")
    return order[is_chosen[order]]
