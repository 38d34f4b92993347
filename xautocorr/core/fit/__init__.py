"""Binning curves to `tau_int` and spectra: the default fit, and the paper's.

It may import `core.curves`, `core.modes` and `core.traced`.
"""
