"""Estimates: averages that carry their errors through xarray's calculations.

It may import `core`, `engine`, `inputs`, `results` and `storage`.
"""
