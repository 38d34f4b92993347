"""Expand functions of averages to first order, and calculate with the expansions."""
