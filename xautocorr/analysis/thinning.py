"""Thin samples by a stride that leaves them nearly independent."""

from collections.abc import Hashable
from typing import Unpack

import numpy as np
import xarray as xr
from dask import compute

from xautocorr.analysis.correlation_function import autocorrelation
from xautocorr.compiling.compiled import Floats, Integers
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key, Same
from xautocorr.inputs.cuts import cuts_of
from xautocorr.inputs.options import Options, same_container
from xautocorr.inputs.selection import Chains, select
from xautocorr.results.advice import warn_if_flagged
from xautocorr.results.dataframes import computed_together
from xautocorr.results.labelling import as_dataset
from xautocorr.states.report import spectrum_report
from xautocorr.states.variable_state import VariableState

# The thinned samples may have at most this value of 2 Σ|ρ(k)|, summed over their lags k
# ≥ 1. For a single slow mode the stride is then about `tau_int`, as is customary.
_MAX_CORRELATION = 0.25
# This many strides are tried for each doubling. They are rounded to integers, which
# gives every stride up to 16, and then steps of 4%.
_STRIDES_PER_OCTAVE = 16


@same_container
def thin(
    data: Same,
    dim: Hashable = None,
    **options: Unpack[Options],
) -> Same:
    """Return the samples at a stride that leaves them nearly independent.

    All series get one stride, which is the longest that any of their spectra calls for.
    The call reads even lazy samples to find that stride, but returns them still lazy.
    With `discard="auto"`, all chains start at the latest of their cuts. Arguments are
    those of `summary`.

    Examples
    --------
    >>> chain = xautocorr.models.ar1(0.9, 1_000_000, seed=0)
    >>> round(chain.size / chain.autocorr.thin().size, -1)
    20.0
    """
    selection = select(data, dim, options, "thin", ["period"])
    start, discard = selection.first.skipped, selection.first.discard
    chains = list(selection.chains.values())
    if discard == "auto":
        cuts = compute(*map(cuts_of, chains))
        start = max(int(np.max(cut, initial=0)) for cut in cuts)
        chains = [chain.without_first(start) for chain in chains]
    results = computed_together(dict(enumerate(map(_strides, chains)))).values()
    warn_if_flagged((result["status"] for result in results), selection.metas)
    stride = max(int(result["stride"].values.max(initial=1)) for result in results)
    thinned: Same = data.isel({selection.dim: slice(start, None, stride)})
    return thinned


def _strides(chains: Chains) -> xr.Dataset:
    """Return each series' stride and status. Without a spectrum the stride is 1."""
    report, meta = spectrum_report(), chains.meta
    # The user's labels are left out, since their names may clash with the spectrum's.
    unlabelled_meta = Meta(
        {f"dim_{k}": meta.sizes[d] for k, d in enumerate(meta.series_dims)},
        xr.Dataset(),
    )
    spectrum = as_dataset(
        Key("/", None),
        unlabelled_meta,
        report.shown,
        report.of(VariableState.of(chains)),
    )
    n_octaves = max(chains.samples.length, 1).bit_length()
    octaves = np.arange(0, n_octaves, 1 / _STRIDES_PER_OCTAVE)
    lags = np.unique(np.round(2**octaves)).astype(int)
    stride = xr.apply_ufunc(
        _stride,
        autocorrelation(spectrum, lags),
        kwargs={"lags": lags},
        input_core_dims=[["lag"]],
        dask="parallelized",
        output_dtypes=[int],
    )
    return xr.Dataset({"stride": stride, "status": spectrum["status"]})


def _stride(correlation: Floats, lags: Integers) -> Integers:
    """Return the shortest of the `lags` that meets `_MAX_CORRELATION` as a stride.

    `correlation` is ρ at those lags. 2 Σ|ρ| over the multiples of a stride s is about
    |ρ(s)| + (2/s) ∫|ρ|, where the integral runs over the lags beyond s.
    """
    reversed_magnitudes = np.abs(np.nan_to_num(correlation))[..., ::-1]
    # The envelope is the largest |ρ| at this lag or any later one. It keeps a zero
    # crossing of an oscillation from passing for independence.
    envelope = np.maximum.accumulate(reversed_magnitudes, -1)[..., ::-1]
    areas = (envelope[..., 1:] + envelope[..., :-1]) / 2 * np.diff(lags)
    tail_integral = np.zeros(envelope.shape)
    tail_integral[..., :-1] = np.cumsum(areas[..., ::-1], -1)[..., ::-1]
    is_too_correlated = envelope + 2 * tail_integral / lags > _MAX_CORRELATION
    return np.asarray(lags[np.minimum(is_too_correlated.sum(-1), len(lags) - 1)])
