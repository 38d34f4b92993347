"""Errors of derived quantities, from the averages of bins.

It may import no other folder.
"""
