"""Interpret columns of any format: clocks, restarts, replicas, weights and angles."""
