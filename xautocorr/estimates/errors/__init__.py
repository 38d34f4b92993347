"""Find the errors of estimates from their slopes and the bins of their averages."""
