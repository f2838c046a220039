"""The likelihood of an exactly observed scalar: the density of each step, given its start."""
