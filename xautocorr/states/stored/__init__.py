"""States on disk and in pickles."""
