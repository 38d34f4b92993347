"""From binning curves to `tau_int`, spectra and modes."""
