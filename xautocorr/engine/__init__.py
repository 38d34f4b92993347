"""How work is spread over blocks: one reduction along the steps, one map over series.

It may import dask and `core`.
"""
