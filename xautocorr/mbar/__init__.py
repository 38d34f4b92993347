"""`multistate`: free energies and reweighted averages of several windows, by MBAR."""
