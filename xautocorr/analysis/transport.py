"""Compute transport coefficients as integrals of an autocorrelation function."""

from collections.abc import Hashable
from typing import Any, Unpack

from xautocorr.inputs.containers import Data
from xautocorr.inputs.options import Options, per_variable
from xautocorr.inputs.selection import select
from xautocorr.states.from_samples import state_without_bins
from xautocorr.states.integrals import require_integrable


@per_variable
def integral(
    data: Data,
    dim: Hashable = None,
    *,
    mean: complex | None = None,
    averaged: bool = False,
    **options: Unpack[Options],
) -> Any:
    """Compute the Green-Kubo integral ∫ C(t) dt of the autocovariance, from 0 to ∞.

    The coordinate of `dim` must hold evenly spaced times, and gives the unit of time.
    Equivalent components, such as the off-diagonal stresses, go in `replica_dim`. Other
    arguments are those of `summary`, but weights and angles are refused.

    Parameters
    ----------
    mean
        The exact mean of all series, if it is known. How far each replica's average
        lies from this mean then helps to estimate the integral. `BAD_MODEL` says that
        the averages lie too far off for the mean to be right.
    averaged
        Whether each sample is the average over its whole interval, as a displacement
        divided by its time is. Such samples may be any distance apart. `WRAPS` says
        that they seem to come from positions that were not unwrapped.

    Returns
    -------
    xarray.Dataset or xarray.DataTree
        `value`, `std_error`, the 95% interval from `value_lower` to `value_upper`,
        `status`, `n_samples`, `n_required` and `n_discarded`. `UNDETERMINED` says that
        the samples are too far apart. Along `bin_size` lie `running_integral`, which
        ends at the coordinate `lag_time`, `running_integral_error` and `n_bins`.

    Examples
    --------
    >>> flux = xautocorr.models.ar1(np.exp(-0.1 / 2), 1_000_000, seed=0)
    >>> flux = flux.assign_coords(step=0.1 * flux.step)  # So C(t) = exp(−t/2).
    >>> result = flux.autocorr.integral("step", mean=0)
    >>> round(float(result.value), 1), int(result.status)
    (2.0, 0)
    """
    selection = select(data, dim, options, "integral")
    # Checking here refuses unsuitable input before any sample is read.
    metas = {key: x.meta for key, x in selection.chains.items()}
    require_integrable(metas, mean, averaged)
    return state_without_bins(selection).integral(mean=mean, averaged=averaged)
