"""The paper's bound on the mean-square error."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._expansion import multi_indices as mi
from .._expansion.basis import AbstractBasis, check_basis, tail_variance, tail_variance_integral
from .._expansion.index_set import IndexSet
from .._support.checks import is_concrete, positive_number, real_array


def error_bound(
    indices: IndexSet, basis: AbstractBasis, t: ArrayLike = 1.0, *, horizon: float = 1.0
) -> tuple[float, Float[Array, "..."]]:
    """The two terms of the paper's bound, for the order and for the modes.

    Huschto, Podolskij and Sager prove E (X_t − X_t^{p,k})² ≤ C (1 + x0²) (first + second), with
    first = 1 / (p + 1)! and second = Σ_{l>k} (E_l(t)² + ∫₀ᵗ E_l²). The constant C is unknown, so
    the terms give rates and no error: for that, see `Solution.error`.

    Args:
        indices: The truncation. The theorem is about full sets, so p is the highest order that
            the set holds in full.
        basis: The basis of time.
        t: The time since the start, or an array of such times.
        horizon: The length of the interval on which the basis is orthonormal.

    Example:
        >>> import jaxchaos as jc
        >>> by_order, by_modes = error_bound(jc.IndexSet.full(3, 1), jc.Haar())
        >>> print(f"{by_order:.4f} {by_modes:.4f}")
        0.0417 0.1667
    """
    if not isinstance(indices, IndexSet):
        raise ValueError(f"indices must be such as IndexSet.full(3, 8), but got {indices!r}.")
    check_basis(basis, indices.modes)
    u = jnp.asarray(real_array("t", t)) / positive_number("horizon", horizon)
    if is_concrete(u) and not ((u >= 0) & (u <= 1)).all():
        raise ValueError(f"t must lie between 0 and the horizon {horizon:g}, but got {t}.")
    used, orders = jnp.asarray(indices._used, u.dtype), mi.orders(indices._factors)
    columns = max(int(indices._used.sum()), 1)
    order = sum(
        (orders == n).sum() == math.comb(columns + n - 1, n) for n in range(1, indices.order + 1)
    )

    def by_modes(u: Array) -> Array:
        return jnp.sum(
            horizon * tail_variance(basis, u, used)
            + horizon**2 * tail_variance_integral(basis, u, used)
        )

    return 1 / math.factorial(order + 1), jax.lax.map(by_modes, u.ravel()).reshape(u.shape)
