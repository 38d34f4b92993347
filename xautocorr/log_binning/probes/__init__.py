"""A state tallies a few of its samples, to detect stretches of zeros and wrapping."""
