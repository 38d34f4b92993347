"""Fits of a few separate modes, for `modes` and for the default fit's oscillations."""
