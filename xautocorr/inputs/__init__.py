"""Turn the user's containers and options into chains that can be read."""
