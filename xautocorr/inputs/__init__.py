"""From the user's containers and arguments to chains that can be read.

It may import `core` and `engine`.
"""
