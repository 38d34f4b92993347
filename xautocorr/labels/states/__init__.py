"""States that users keep: pieces, the accumulator, resuming and the store.

It may import `core`, `graph`, `labels.inputs` and `labels.results`.
"""
