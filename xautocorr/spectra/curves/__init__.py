"""Binning curves, as measured from states and as predicted for single modes."""
