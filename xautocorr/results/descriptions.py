"""The long name and the units of each result."""

from typing import Any

import numpy as np

from xautocorr.core.status import Status
from xautocorr.inputs.chain_labels import Meta
from xautocorr.inputs.containers import Key

# The long name and the units of each result; {} stands for the samples' own units.
_DESCRIPTIONS = {
    "average": ("average", "{}"),
    "std_error": ("standard error", "{}"),
    "variance": ("variance of the samples", "({})^2"),
    "n_samples": ("valid samples", "samples"),
    "tau_int": ("integrated autocorrelation time", "samples"),
    "ess": ("effective sample size", "samples"),
    "status": ("status flags", "1"),
    "r_hat": ("potential scale reduction factor", "1"),
    "n_required": ("samples needed for a trusted result", "samples"),
    "n_discarded": ("samples discarded", "samples"),
    "bin_size": ("bin size", "samples"),
    "n_bins": ("complete bins", "1"),
    "bin_variance": ("variance of the bin averages", "({})^2"),
    "theta": ("bin size times the covariance of neighbouring bins", "({})^2"),
    "tau_naive": ("naive estimate of tau_int", "samples"),
    "tau_corrected": ("bias-corrected estimate of tau_int", "samples"),
    "timescale": ("timescale", "samples"),
    "weight": ("share of the variance in decaying modes", "1"),
    "weight_alternating": ("share of the variance in alternating modes", "1"),
    "weight_white": ("share of the variance in white noise", "1"),
    "tau_dominant": ("timescale of the peak that adds most to tau_int", "samples"),
    "tau_slowest": ("timescale of the slowest peak", "samples"),
    "tau_fit": ("naive estimate that the spectrum implies", "samples"),
    "weight_oscillating": ("share of the variance in an oscillating mode", "1"),
    "oscillation_frequency": ("frequency of the oscillator if undamped", "1/samples"),
    "oscillation_quality": ("quality factor of the oscillator", "1"),
    "oscillation_inertia": ("inertia of the oscillator", "1"),
    "mode_timescale": ("timescale of the mode", "samples"),
    "mode_weight": ("share of the variance in the mode", "1"),
    "mode_frequency": ("frequency of the mode", "1/samples"),
    "mode_n_modes": ("number of modes", "1"),
    "mode_weight_white": ("share of the variance in white noise", "1"),
    "mode_effective": ("whether the modes may stand for a continuous spectrum", "1"),
    "burn_in": ("samples to discard", "samples"),
    "quantile": ("share of the distribution below the value", "1"),
    "ess_bulk": ("effective sample size of the ranks", "samples"),
    "ess_tail": ("effective sample size of the tails", "samples"),
    "r_hat_rank": ("potential scale reduction factor of the ranks", "1"),
    "bin_averages": ("bin average", "{}"),
    "value": ("estimate", "{}"),
    "bias": ("bias of the estimate", "{}"),
    "covariance": ("covariance of the averages", "({})^2"),
    "left_out": ("left out of the joint analysis", "1"),
    "sets_cut": ("whether the other observables take this one's cut", "1"),
    "coefficient": ("coefficient in the slowest combination", "1/({})"),
    "correlation": ("correlation with the slowest combination", "1"),
    "found": ("whether a combination is slower than noise would be", "1"),
    "lag": ("lag", "samples"),
    "autocorrelation": ("autocorrelation that the spectrum implies", "1"),
}
_ENDINGS = {
    "error": "standard error",
    "lower": "lower 95% limit",
    "upper": "upper 95% limit",
}


def describe(name: str, units: str | None = None) -> dict[str, Any]:
    """The attributes of a result, for samples in these units."""
    if name not in _DESCRIPTIONS:
        name, _, ending = name.rpartition("_")
        part, attrs = _ENDINGS[ending], describe(name, units)
        return attrs | {"long_name": f"{part} of the {attrs['long_name']}"}
    long_name, template = _DESCRIPTIONS[name]
    attrs = {"long_name": long_name}
    if units or "{}" not in template:
        attrs["units"] = template.format(units)
    if name == "status":
        attrs["flag_masks"] = np.array(list(Status), np.int16)
        attrs["flag_meanings"] = " ".join(Status.__members__)
    return attrs


def shared_attrs(meta: Meta, key: Key | None = None) -> dict[str, Any]:
    """The attributes that hold for all results of a variable."""
    attrs = {name: value for name, value in meta.attrs.items() if name != "units"}
    return (
        attrs
        if key is None or key.name is None
        else attrs | {"variable": str(key.name)}
    )
