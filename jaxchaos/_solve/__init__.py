"""`solve`, `solve_batch`, `Solution`, and `Auto`, which picks a method."""
