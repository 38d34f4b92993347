"""From samples to the sums of their levels and bins: the layout, and the merge."""
