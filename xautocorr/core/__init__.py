"""The bottom layer: states, their merge, and the estimators, on numpy arrays."""
