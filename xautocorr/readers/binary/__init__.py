"""Archives and other binary files."""
