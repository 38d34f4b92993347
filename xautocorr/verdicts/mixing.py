"""Judge by their ranks whether a sampler's chains mix in the bulk and in the tails."""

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

# This is Stan's limit on the effective sample size of four chains. It leaves 20
# effective draws beyond the quantiles 0.05 and 0.95, which `quantile` needs too.
_MIN_ESS = 400.0
# R-hat fails a run with this chance if all its series have exactly `_MIN_ESS`.
_FALSE_R_HAT = 1e-3
# Where chains stick in a tail, the ranks have fewer effective samples than the average.
# A state has no ranks, so its averages must reach this multiple of `_MIN_ESS`. Few runs
# of the centred eight-schools model do.
_MARGIN_OF_A_STATE = 1.5


def of_ranks(variables: Mapping[Key, Chains]) -> Iterator[Finding]:
    """Yield a finding if any ranks show poor mixing. This reads the samples again."""
    ordered = {key: x for key, x in variables.items() if _has_ranks(x)}
    if unordered := [key.path for key in variables if key not in ordered]:
        text = "weighted, complex and periodic samples have no ranks"
        cure = "only their averages are judged"
        yield Finding("RANKS", False, text, cure, unordered)
    if not ordered:
        return
    diagnostics = compute(*(rank_fits.diagnostics(x).columns for x in ordered.values()))
    ranks = np.concatenate([np.ravel(records) for records in diagnostics])
    names = np.concatenate([names_of(key, x.meta) for key, x in ordered.items()])
    n_halves = 2 * np.repeat(
        [x.meta.n_replicas for x in ordered.values()], [np.size(x) for x in diagnostics]
    )
    ess, r_hat = np.fmin(ranks["ess_bulk"], ranks["ess_tail"]), ranks["r_hat_rank"]
    scatter = special.chdtri(n_halves - 1, _FALSE_R_HAT / len(names)) / (n_halves - 1)
    apart = r_hat**2 > 1 + scatter * n_halves / _MIN_ESS
    if len(failing := _fewest_first(ess, apart | _too_few(ess, _MIN_ESS))):
        worst = failing[0]
        longer = max(_MIN_ESS / float(ess[worst]), 1.0)
        text = f"chains that mix poorly in {len(failing)} series"
        cure = (
            "reparametrise a funnel, or run "
            f"{f'at least {times_as_long(longer)}' if longer > 1 else 'longer'}, since "
            f"{names[worst]} has ess_bulk {ranks['ess_bulk'][worst]:.0f}, ess_tail "
            f"{ranks['ess_tail'][worst]:.0f} and r_hat_rank {r_hat[worst]:.3f}"
        )
        yield Finding("RANKS", True, text, cure, [*names[failing]], longer)


def of_a_state(table: pd.DataFrame) -> Iterator[Finding]:
    """Note that a state has no ranks, and fail it if it has few effective samples."""
    ess = (table["n_samples"] / table["tau_int"]).to_numpy()
    doubtful = _fewest_first(ess, _too_few(ess, _MARGIN_OF_A_STATE * _MIN_ESS))
    text = "a state keeps no ranks, so the mixing in the tails is not judged"
    cure = "check the draws themselves"
    if len(doubtful):
        text += f", and few effective samples put it in doubt in {len(doubtful)} series"
        cure += ", or pass ranks=False to judge only the averages"
    names = [*table["name"].iloc[doubtful]]
    yield Finding("RANKS", bool(names), text, cure, names)


def _has_ranks(chains: Chains) -> bool:
    samples = chains.samples
    is_unweighted = samples.weights is None or samples.weights.dtype == bool
    is_real = samples.values.dtype.kind != "c"
    return is_unweighted and is_real and chains.meta.averaging.period is None


def _too_few(ess: Floats, limit: float) -> Booleans:
    """Flag the effective sample sizes that are below the limit.

    The least of many estimates is low by chance, so the limit falls with their number.
    """
    return np.asarray(lenience(len(ess)) * ess < limit)


def _fewest_first(ess: Floats, chosen: Booleans) -> np.typing.NDArray[np.intp]:
    """Return the indices of the chosen series, by rising effective sample size."""
    order = np.argsort(ess, kind="stable")
    return order[chosen[order]]
