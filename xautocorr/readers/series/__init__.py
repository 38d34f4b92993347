"""What columns mean in any format: clocks, restarts, replicas, weights and angles."""
