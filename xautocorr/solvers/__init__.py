"""Fit estimates, and find their roots and eigenvalues. The results are estimates."""
