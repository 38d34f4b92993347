"""States to binning curves, and the curves that single modes would give.

It may import `core.states`.
"""
