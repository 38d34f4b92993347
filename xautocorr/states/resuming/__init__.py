"""Going on from a state when its archives have grown."""
