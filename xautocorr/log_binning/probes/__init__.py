"""A state tallies a few samples, to detect unwritten zeros and angles that wrap."""
