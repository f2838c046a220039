"""The transition densities of an observed series."""
