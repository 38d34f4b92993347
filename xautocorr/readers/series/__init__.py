"""What columns mean in any format: clocks, restarts, replicas, weights and periods.

It may import `core` and `inputs`.
"""
