"""One verdict for a whole run."""
