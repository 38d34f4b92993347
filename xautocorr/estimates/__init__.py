"""Estimates are averages that carry their errors through xarray's calculations."""
