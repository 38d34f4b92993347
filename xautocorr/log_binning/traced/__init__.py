"""The hot loops of the binning, which work on pointers and check no bounds."""
