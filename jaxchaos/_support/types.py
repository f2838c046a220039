"""Names for the types that recur."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

# Concrete values stay in NumPy where that is quicker, and are JAX's arrays once they are traced.
AnyArray: TypeAlias = Array | np.ndarray

Scalar = Float[Array, ""]
Time = Float[Array, ""]
State = Float[Array, " d"]

# The user's drift and diffusion get this as their third argument.
Args: TypeAlias = PyTree
# These are the `args` of a fit, whose floats are fitted.
Params: TypeAlias = PyTree
# A drift or a diffusion is a function of `(t, x, args)`.
Coefficient: TypeAlias = Callable[[Array, Array, Args], ArrayLike]
