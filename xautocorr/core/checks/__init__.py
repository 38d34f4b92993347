"""The tests behind each status, and behind the burn-in.

It may import `core.states` and `core.curves`.
"""
