"""States that users keep: pieces, the accumulator, resuming and the store.

It may import `core`, `engine`, `inputs` and `results`.
"""
