"""`State` and its results, the `Accumulator`, and the resuming of a state."""
