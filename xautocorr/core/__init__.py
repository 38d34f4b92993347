"""The bottom layer: states, the fit and the statuses, on numpy arrays.

`records` and `weighted_records` drive the folders below from states to the results that
`variables` lists.

It may import numpy, scipy and numba, and no other layer.
"""
