"""Calls that go from samples through estimates to plain results, lazily.

It may import `core`, `engine`, `inputs`, `results` and `estimates`.
"""
