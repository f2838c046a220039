"""The likelihood of a series: one interface, for exact values and for noisy or partial ones."""
