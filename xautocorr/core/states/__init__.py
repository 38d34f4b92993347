"""Samples to states: their layout, their merge, and the compiled kernel.

It may import no other folder.
"""
