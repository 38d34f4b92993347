"""The labels of results, their tables, and the advice for each status."""
