"""The command line.

It may import `core`, `labels`, `readers`, `plotting` and `models`.
"""
