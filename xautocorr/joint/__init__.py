"""Several observables of one chain: the slow modes that they share."""
