"""Read archives and other binary files."""
