"""The raw moments and the standard deviation of any law."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.compilation import compiled
from .._support.derivatives import nan_where, replace_where, tangent_only
from .._support.numerics import safe_sqrt
from .law import Law


@compiled
def std(variance: Array) -> Array:
    """Return the root of a variance.

    Its slope at 0 is infinite. That is given as merely huge, so that its product with 0 is 0.
    """
    failed = jnp.isnan(variance)
    variance = replace_where(variance, failed, jnp.ones_like(variance))
    huge = jnp.finfo(variance.dtype).tiny ** -0.5
    return nan_where(
        safe_sqrt(variance) + jnp.where(variance == 0, huge * tangent_only(variance), 0), failed
    )


def moment(law: Law, n: int) -> Float[Array, " d"]:
    """Return E Xⁿ, from the central moments by the binomial theorem."""
    central = [jnp.ones_like(law.mean), jnp.zeros_like(law.mean), law.variance()]
    central += law.central_moments(n) if n > 2 else []
    return sum(
        (float(math.comb(n, i)) * central[i] * law.mean ** (n - i) for i in range(n + 1)),
        0 * law.mean,
    )
