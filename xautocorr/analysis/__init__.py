"""The plain analysis: `summary`, `spectrum` and their kin.

It may import `core`, `engine`, `inputs`, `results`, `storage` and `estimates`.
"""
