"""From states to labelled results, with their descriptions and advice.

It may import `core`, `engine` and `inputs`.
"""
