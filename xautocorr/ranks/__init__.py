"""Quantiles and rank diagnostics, from the distribution of a series' samples."""
