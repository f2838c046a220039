"""The law of the solution at each time, its statistics, and what a method returns."""
