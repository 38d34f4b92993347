"""The command line.

It may import every other folder but `engine`.
"""
