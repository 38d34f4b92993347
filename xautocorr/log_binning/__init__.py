"""Logarithmic binning, which reduces samples to states and merges those states."""
