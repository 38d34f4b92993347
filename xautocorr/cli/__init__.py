"""The command line.

It may import `core`, `labels`, `readers` and `plotting`.
"""
