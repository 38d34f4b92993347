"""The fits of a binning curve for `tau_int`: the default fit, and the paper's."""
