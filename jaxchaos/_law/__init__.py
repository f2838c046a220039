"""The law of the solution at one time, and what can be asked of it."""
