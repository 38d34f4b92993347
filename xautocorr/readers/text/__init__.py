"""Read text tables and logs, with the conventions of the codes that write them."""
