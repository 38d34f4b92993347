"""From a binning curve to `tau_int` and a spectrum: the default fit, and the paper's."""
