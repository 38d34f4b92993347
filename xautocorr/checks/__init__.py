"""From the sums of a series and their fit to its error bar, status and burn-in."""
