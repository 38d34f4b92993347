"""Users' files, opened as the codes that wrote them mean them.

It may import `core`, `labels` and its own folders.
"""
