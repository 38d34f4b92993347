"""Text tables and logs, and the conventions of the codes that write them."""
