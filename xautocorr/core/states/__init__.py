"""Samples to states: their layout and their merge.

It may import `core.traced`.
"""
