"""These calls go from samples through estimates to plain results, and stay lazy."""
