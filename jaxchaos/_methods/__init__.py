"""Ways to get from a problem to its law."""
