"""The top layer: dimensions, coordinates and attributes around the reductions."""
