"""One verdict for a whole run.

It may import `core`, `engine`, `inputs`, `results` and `storage`.
"""
