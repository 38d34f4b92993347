"""The tests that turn the sums of a series into its error bar, status and burn-in."""
