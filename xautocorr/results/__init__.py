"""Label results, lay them out as tables, and advise on each status."""
