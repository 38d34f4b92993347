"""The bottom layer: states, the fit and the statuses, on numpy arrays.

`records` drives the folders below from states to results.

It may import numpy, scipy and numba, and no other layer.
"""
