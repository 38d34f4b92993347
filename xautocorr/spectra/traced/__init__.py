"""The hot loops of the fit, which work on pointers and check no bounds."""
