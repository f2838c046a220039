"""The paper's method: the propagator, its integration and its error bound; and `Chaos`."""
