"""The one way in: from the user's containers and options to chains that can be read.

It may import `core` and `engine`.
"""
