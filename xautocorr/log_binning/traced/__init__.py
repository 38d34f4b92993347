"""The hot loops of the binning work on pointers, and check no bounds."""
