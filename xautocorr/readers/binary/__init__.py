"""Archives and other binary files.

It may import `core`, `inputs`, `storage` and `readers.series`.
"""
