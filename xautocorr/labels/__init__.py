"""The top layer: dimensions, coordinates and attributes around the reductions.

It may import xarray, `core` and `graph`.
"""
