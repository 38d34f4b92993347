"""The middle layer: reductions over dask blocks, and over slabs of other arrays.

It may import dask and `core`.
"""
