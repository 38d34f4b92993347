"""Users' files: text tables, and the archives that the command line opens.

It may import `core` and `labels`.
"""
