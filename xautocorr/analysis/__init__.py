"""The public calls on samples: `summary`, `spectrum` and their kin."""
