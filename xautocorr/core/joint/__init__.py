"""Several observables of one chain: the slow modes that they share.

It may import the rest of `core`.
"""
