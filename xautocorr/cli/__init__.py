"""The commands parse their options, call the library and print its results."""
