"""This folder compiles and caches functions, and traces the hot loops' vector code."""
