"""Samples at a stride that leaves them nearly independent."""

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

# What may be left of 2 Σ|ρ| between the kept samples. For a single slow mode the stride
# is then about tau_int, which is the custom.
_LEFT = 0.25
# The strides that are tried: all up to 16, and then steps of 4%.
_PER_OCTAVE = 16


@same_container
def thin(
    data: Same,
    dim: Hashable = None,
    **options: Unpack[Options],
) -> Same:
    """The samples at a stride that leaves them nearly independent.

    The stride is computed at once, from the spectra, and is that of the series which
    needs the longest. The samples stay lazy if they were. With `discard="auto"`, all
    chains start at the latest of their cuts. Arguments are those of `summary`.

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
        chains = [own.without_first(start) for own in chains]
    found = computed_together(dict(enumerate(map(_strides, chains)))).values()
    warn_if_flagged((own["status"] for own in found), selection.metas)
    stride = max(int(own["stride"].values.max(initial=1)) for own in found)
    thinned: Same = data.isel({selection.dim: slice(start, None, stride)})
    return thinned


def _strides(chains: Chains) -> xr.Dataset:
    """The stride and the status of each series. One without a spectrum needs none."""
    report, meta = spectrum_report(), chains.meta
    # Without the user's labels, whose names the spectrum may need.
    bare = Meta(
        {f"dim_{k}": meta.sizes[d] for k, d in enumerate(meta.series_dims)},
        xr.Dataset(),
    )
    spectrum = as_dataset(
        Key("/", None), bare, report.shown, report.of(VariableState.of(chains))
    )
    n_octaves = max(chains.samples.length, 1).bit_length()
    octaves = np.arange(0, n_octaves, 1 / _PER_OCTAVE)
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
    """2 Σ|ρ| over the multiples of a stride s is about |ρ(s)| + (2/s) ∫|ρ| beyond."""
    backwards = np.abs(np.nan_to_num(correlation))[..., ::-1]
    # The envelope, lest a stride be chosen for a zero of an oscillation.
    envelope = np.maximum.accumulate(backwards, -1)[..., ::-1]
    areas = (envelope[..., 1:] + envelope[..., :-1]) / 2 * np.diff(lags)
    beyond = np.zeros(envelope.shape)
    beyond[..., :-1] = np.cumsum(areas[..., ::-1], -1)[..., ::-1]
    too_close = envelope + 2 * beyond / lags > _LEFT
    return np.asarray(lags[np.minimum(too_close.sum(-1), len(lags) - 1)])
