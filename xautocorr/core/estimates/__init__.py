"""Functions of averages, expanded to first order.

It may import the rest of `core`.
"""
