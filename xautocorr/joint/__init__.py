"""The joint analysis finds the slow modes that the observables of one chain share."""
