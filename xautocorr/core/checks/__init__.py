"""The tests behind each status, the doubts that widen error bars, and the burn-in.

It may import `core.states` and `core.curves`.
"""
