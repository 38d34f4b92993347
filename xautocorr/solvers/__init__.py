"""Fits, roots and eigenvalues of estimates, which are estimates again."""
