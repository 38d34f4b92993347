"""The hot loops: all code that works on pointers, and so checks no bounds.

Python allocates their memory. `tracing` is the vector arithmetic that they are written
in; `kernel`, `streaks`, `lanes` and `absorbing` make and merge states; `screening` and
`scoring` fit candidates; `nnls` fits spectra.

It may import only the modules that lay out its arrays.
"""
