"""The fits that turn binning curves into `tau_int`, spectra and modes."""
