"""Functions of averages, expanded to first order."""
