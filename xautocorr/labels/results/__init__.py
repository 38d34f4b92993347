"""From states to labelled results, with their descriptions and advice.

It may import `core`, `graph` and `labels.inputs`.
"""
