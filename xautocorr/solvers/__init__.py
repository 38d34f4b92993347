"""Fits, roots and eigenvalues of estimates, which are estimates again.

It may import `core`, `inputs`, `results` and `estimates`.
"""
