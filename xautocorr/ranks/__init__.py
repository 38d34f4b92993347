"""This folder finds quantiles and rank diagnostics from the distribution of samples."""
