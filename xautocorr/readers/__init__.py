"""Users' files: text tables, and the archives that the command line opens."""
