"""Calls that go from samples through estimates to plain results, lazily."""
