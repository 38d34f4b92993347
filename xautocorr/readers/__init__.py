"""Users' files, opened as the codes that wrote them mean them.

It may import `core`, `inputs`, `storage` and its own folders.
"""
