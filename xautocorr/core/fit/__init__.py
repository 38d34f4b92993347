"""Binning curves to `tau_int` and spectra: the default fit, and the paper's.

It may import `core.curves` and `core.modes`.
"""
