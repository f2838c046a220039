"""What depends on the equation alone: the SDE, its formulas and its structure."""
