"""Solve stochastic differential equations without sampling, by Wiener chaos in JAX."""

import lazy_loader as _lazy_loader

__version__ = "0.2.0"

# `__init__.pyi` lists the public names. Each loads on first use, so that nobody waits for JAX,
# SciPy or Matplotlib without need.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
