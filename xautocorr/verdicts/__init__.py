"""Judge all the series of a run together, and give one verdict."""
