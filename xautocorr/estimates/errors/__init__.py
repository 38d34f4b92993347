"""Find the errors of estimates, from their derivatives and their averages' bins."""
