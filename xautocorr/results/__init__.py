"""From states to labelled results, with the advice for their statuses.

It may import `core`, `engine` and `inputs`.
"""
