"""The resuming of a state, which reads only what its archives have gained."""
