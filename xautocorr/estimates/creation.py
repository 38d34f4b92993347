"""Make estimates from samples."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Unpack

from xautocorr.estimates import from_state
from xautocorr.inputs import cuts
from xautocorr.inputs.chain_labels import Dims
from xautocorr.inputs.containers import Same
from xautocorr.inputs.options import ANY_AVERAGING, Options, same_container
from xautocorr.inputs.selection import select
from xautocorr.states.batches import reduced_in_batches
from xautocorr.states.variable_state import VariableState


@same_container
def estimate(
    data: Same,
    dim: Hashable = None,
    *,
    ensemble: str | None = None,
    ensemble_dim: Dims = None,
    n_bins: int | None = None,
    **options: Unpack[Options],
) -> Same:
    """Return the averages as estimates, which carry errors through any calculation.

    It reads the samples at once, in one pass. Other arguments are those of `summary`.
    With `discard="auto"`, all series of a run are cut where the longest burn-in ends,
    separately for each replica and each run along `ensemble_dim`. Attributes are
    dropped, since a calculation would make the units wrong; assign `units` to the final
    result.

    Parameters
    ----------
    ensemble
        A name for the run. Estimates of one name are combined bin by bin, and those of
        different names are independent. Without a name, the estimates of two calls
        belong to one run if their bins are correlated.
    ensemble_dim
        One or several dimensions along which the runs are independent. They may differ
        in length, and be padded with NaN.
    n_bins
        Each replica keeps from this many bins to twice as many. By default there are
        512 to 1024 in all. Correlation between bins is counted, and fewer than 200 bins
        are flagged `TOO_SHORT`.

    Examples
    --------
    >>> x = xautocorr.models.ar1(0.5, 1_000_000, seed=0)
    >>> moments = xr.Dataset({"x2": x**2, "x4": x**4}).autocorr.estimate("step")
    >>> f"{moments.x4 / moments.x2**2:.2f}"
    '3.00 ± 0.01'
    """
    selection = select(data, dim, options, "estimate", ANY_AVERAGING)
    chains = selection.chains
    metas = [variable.meta for variable in chains.values()]
    run_dims = from_state.ensemble_dims(metas, ensemble, ensemble_dim)
    inner_dims = {name for meta in metas for name in meta.series_dims} - set(run_dims)
    cut_chains = cuts.with_one_cut_per_group(chains, lambda _: inner_dims)
    binned_selection = replace(selection, chains=cut_chains).with_n_bins(n_bins)
    variables = reduced_in_batches(
        binned_selection.chains,
        lambda x, _: VariableState.for_estimates(x, n_bins, True),
    )
    result: Same = from_state.of_state(selection.kind, variables, ensemble, run_dims)
    return result
