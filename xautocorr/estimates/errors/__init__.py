"""From the slopes of estimates and the bins of their averages to their errors."""
