"""Binning curves: those of states, and those that single modes would give."""
