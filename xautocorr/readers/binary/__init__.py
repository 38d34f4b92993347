"""Archives and other binary files.

It may import `core`, `labels` and `readers.series`.
"""
