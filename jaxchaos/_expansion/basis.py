"""Orthonormal bases of time, and the part of the noise that their first functions miss.

For functions e_j that are orthonormal on [0, 1], the ξ_j = ∫ e_j dW are independent standard
Gaussians. Any Wiener integral is then a series in them, whose variance is Parseval's sum:

    ∫ g dW = Σ_j ⟨g, e_j⟩ ξ_j        ∫ g² = Σ_j ⟨g, e_j⟩²

With g = 1 on [0, u] this is W_u = Σ_j E_j(u) ξ_j, where E_j(u) = ∫₀ᵘ e_j. The terms that a
truncation drops are the tail, and each variance of a tail below is ∫ g² less the kept terms of the
sum. The array `used` is 1 for each mode of each noise that is kept, and 0 for the others.

The letters are those of Huschto, Podolskij and Sager, "The asymptotic error of chaos expansion
approximations for stochastic differential equations", Modern Stochastics: Theory and Applications
6(2), 2019.
"""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.numerics import einsum

Fraction = Float[Array, ""]
Modes = Float[Array, " modes"]


class AbstractBasis(eqx.Module):
    """An orthonormal basis on [0, 1]. `solve` stretches it over `[t0, max(ts)]`.

    A subclass gives `values`, and `jumps` if it has any. `Chaos` checks that it is orthonormal.

    Example:
        >>> class Sine(AbstractBasis):
        ...     def values(self, u, modes):
        ...         return 2**0.5 * jnp.sin(jnp.pi * u * jnp.arange(1, modes + 1))
        >>> print(f"{Sine().integrals(jnp.asarray(1.0), 1)[0]:.4f}")
        0.9003
    """

    @abc.abstractmethod
    def values(self, u: Fraction, modes: int) -> Modes:
        """The first `modes` functions at the fraction `u` of the horizon."""

    def jumps(self, modes: int) -> Float[np.ndarray, " jumps"]:
        """Where, inside (0, 1), any of the first `modes` functions is not continuous."""
        return np.empty(0)

    def integrals(self, u: Fraction, modes: int) -> Modes:
        """Their integrals from 0 to `u`: by quadrature, unless a closed form overrides this."""
        points, weights = _rule(self, u, modes)
        return einsum("q,qj->j", weights, jax.vmap(lambda s: self.values(s, modes))(points))


class Trigonometric(AbstractBasis):
    """1, then √2 sin 2πju and √2 cos 2πju for j = 1, 2, …"""

    def values(self, u: Fraction, modes: int) -> Modes:
        j = np.arange(modes)
        return _cosines(u, 2 * ((j + 1) // 2), -0.5 * (j % 2))

    def integrals(self, u: Fraction, modes: int) -> Modes:
        j = np.arange(modes)
        return _cosine_integrals(u, 2 * ((j + 1) // 2), -0.5 * (j % 2))


class KarhunenLoeve(AbstractBasis):
    """√2 cos (j − ½)πu for j = 1, 2, …: the best for whole Brownian paths."""

    def values(self, u: Fraction, modes: int) -> Modes:
        return _cosines(u, np.arange(modes) + 0.5, np.zeros(modes))

    def integrals(self, u: Fraction, modes: int) -> Modes:
        return _cosine_integrals(u, np.arange(modes) + 0.5, np.zeros(modes))


class Cosine(AbstractBasis):
    """1, then √2 cos πju for j = 1, 2, …: nearly as good for paths, and exact in the final W."""

    def values(self, u: Fraction, modes: int) -> Modes:
        return _cosines(u, np.arange(modes), np.zeros(modes))

    def integrals(self, u: Fraction, modes: int) -> Modes:
        return _cosine_integrals(u, np.arange(modes), np.zeros(modes))


class Legendre(AbstractBasis):
    """Legendre's polynomials: the best near both ends of the horizon."""

    def values(self, u: Fraction, modes: int) -> Modes:
        return _legendre(u, modes) * _like(np.sqrt(2 * np.arange(modes) + 1), u)

    def integrals(self, u: Fraction, modes: int) -> Modes:
        # P_n integrates from −1 to (P_(n+1) − P_(n−1)) / (2n + 1), if P_(−1) is taken as −1. The
        # norm multiplies that by √(2n + 1), and the change of variable to u by ½.
        p = _legendre(u, modes + 1)
        below = jnp.concatenate([-p[:1], p[:-2]])
        return (p[1:] - below) / _like(2 * np.sqrt(2 * np.arange(modes) + 1), u)


class Haar(AbstractBasis):
    """1, then Haar's wavelets from coarse to fine and from left to right."""

    def values(self, u: Fraction, modes: int) -> Modes:
        # The last wavelet of each level keeps its value at u = 1.
        place, height = _wavelets(jnp.minimum(u, 1 - jnp.finfo(u.dtype).epsneg), modes)
        waves = jnp.where((place >= 0) & (place < 1), jnp.where(place < 0.5, height, -height), 0)
        return jnp.concatenate([jnp.ones(1, u.dtype), waves])

    def integrals(self, u: Fraction, modes: int) -> Modes:
        place, height = _wavelets(u, modes)
        # A wavelet of height h has the width 1 / h², so its integral is a tent of height 1 / (2h).
        tents = jnp.where(place < 0.5, place, 1 - place) / height
        return jnp.concatenate([u[None], jnp.where((place >= 0) & (place < 1), tents, 0)])

    def jumps(self, modes: int) -> Float[np.ndarray, " jumps"]:
        count, shift = _levels(modes)
        return np.setdiff1d((shift + np.array([[0], [0.5], [1]])) / count, [0, 1])


def tail_variance(
    basis: AbstractBasis, u: Fraction, used: Float[Array, "modes noises"]
) -> Float[Array, " noises"]:
    """Return the variance of each W_u that the `used` functions miss: u − Σ E_j(u)²."""
    rest = u - jnp.sum(used * basis.integrals(u, len(used))[:, None] ** 2, axis=0)
    # Where the functions miss nothing, the difference is rounding error of either sign.
    return jnp.where(rest > 8 * jnp.finfo(u.dtype).eps * u, rest, 0)


def tail_variance_integral(
    basis: AbstractBasis, u: Fraction, used: Float[Array, "modes noises"]
) -> Float[Array, " noises"]:
    """Return the integral of `tail_variance` from 0 to `u`."""
    points, weights = _rule(basis, u, len(used))
    return einsum("q,qm->m", weights, jax.vmap(lambda s: tail_variance(basis, s, used))(points))


def tail_variance_of_integral(
    basis: AbstractBasis, u: Fraction, used: Float[Array, "modes noises"]
) -> Float[Array, " noises"]:
    """Return the variance of ∫₀ᵘ W ds that the `used` functions miss.

    By parts, ∫₀ᵘ W ds = ∫₀ᵘ (u − s) dW, so that variance is u³/3 − Σ_j (∫₀ᵘ (u − s) e_j ds)².
    """
    points, weights = _rule(basis, u, len(used))
    values = jax.vmap(lambda s: basis.values(s, len(used)))(points)
    return u**3 / 3 - einsum(
        "j,jm->m", einsum("q,qj->j", weights * (u - points), values) ** 2, used
    )


def damped_tail_excess(
    basis: AbstractBasis,
    u: Fraction,
    used: Float[Array, "modes noises"],
    rates: Float[Array, " noises"],
) -> Float[Array, " noises"]:
    """Return how far the `used` functions and the tail overstate the variance of a damped noise.

    The noise is ∫₀ᵘ g dW with g(s) = exp(−k (u − s)), for each k of the `rates`, and its variance
    is ∫₀ᵘ g². The expansion holds Σ_j (∫₀ᵘ g e_j)² of that. The tail correction adds the whole
    `tail_variance`, as if k were 0. The excess is the sum of those two less the true variance.
    """
    points, weights = _rule(basis, u, len(used))
    values = jax.vmap(lambda s: basis.values(s, len(used)))(points)
    kernels = jnp.exp(-rates[None] * (u - points)[:, None])
    kept = jnp.sum(used * einsum("q,qj,qm->jm", weights, values, kernels) ** 2, axis=0)
    return kept + tail_variance(basis, u, used) - einsum("q,qm->m", weights, kernels**2)


def check_basis(basis: AbstractBasis, modes: int) -> None:
    """Refuse a user's basis that is not orthonormal: every moment would be wrong."""
    if not isinstance(basis, AbstractBasis):
        raise ValueError(f"basis must be an instance such as jaxchaos.Cosine(), but got {basis!r}.")
    if type(basis).__module__ == __name__:
        return
    modes = min(modes, 256)
    with jax.ensure_compile_time_eval():
        points, weights = _rule(basis, jnp.asarray(1.0), modes)
        values = np.asarray(jax.vmap(lambda u: basis.values(u, modes))(points))
    if values.shape != (len(points), modes):
        raise ValueError(f"values(u, {modes}) must have shape ({modes},), not {values.shape[1:]}.")
    defect = np.abs(values.T * np.asarray(weights) @ values - np.eye(modes)).max()
    if not defect < 1e-4:
        raise ValueError(
            f"{basis!r} is not orthonormal on [0, 1]: its inner products are off by {defect:.2g}. "
            "Normalise the functions, and list any discontinuities in jumps()."
        )


def _rule(basis: AbstractBasis, u: Fraction, modes: int) -> tuple[Array, Array]:
    """Return Gauss–Legendre points and weights on [0, u], piece by piece between the jumps.

    The count is a heuristic: a product of two of the first `modes` cosines has up to about `modes`
    periods on [0, 1], and each piece gets six points a period and 16 more.
    """
    edges = np.concatenate([[0], np.sort(basis.jumps(modes)), [1]])
    nodes, weights = _gauss_legendre(16 + int(6 * modes * np.diff(edges).max()))
    ends = jnp.minimum(_like(edges, u), u)
    left, width = ends[:-1, None], jnp.diff(ends)[:, None]
    points = left + width * _like(nodes[None] + 1, u) / 2
    return points.ravel(), (width * _like(weights[None], u) / 2).ravel()


_gauss_legendre = functools.cache(np.polynomial.legendre.leggauss)


def _like(values: np.ndarray, u: Fraction) -> Array:
    return jnp.asarray(values, u.dtype)


def _cosines(u: Fraction, frequency: np.ndarray, phase: np.ndarray) -> Modes:
    """Return cos π(frequency · u + phase), normalised on [0, 1]. A phase of −½ gives a sine."""
    height = np.where(frequency == 0, 1, np.sqrt(2))
    return _like(height, u) * jnp.cos(_like(np.pi * frequency, u) * u + _like(np.pi * phase, u))


def _cosine_integrals(u: Fraction, frequency: np.ndarray, phase: np.ndarray) -> Modes:
    """Return the integrals of `_cosines` from 0 to `u`."""
    rate = np.pi * np.where(frequency == 0, 1, frequency)
    rise = jnp.sin(_like(rate, u) * u + _like(np.pi * phase, u)) - _like(np.sin(np.pi * phase), u)
    return jnp.where(frequency == 0, u, rise * _like(np.sqrt(2) / rate, u))


def _legendre(u: Fraction, count: int) -> Modes:
    """Return Legendre's P_0 to P_(count − 1) at 2u − 1, by Bonnet's recursion."""

    def step(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        return (now, ((2 * n + 1) * (2 * u - 1) * now - n * before) / (n + 1)), now

    start = jnp.zeros_like(u), jnp.ones_like(u)
    return jax.lax.scan(step, start, jnp.arange(count, dtype=u.dtype))[1]


def _levels(modes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of wavelets in each wavelet's level, and its position among them."""
    j = np.arange(1, modes)
    count = 2.0 ** np.floor(np.log2(j))
    return count, j - count


def _wavelets(u: Fraction, modes: int) -> tuple[Array, Array]:
    """Return where `u` lies in each wavelet's support, taken as [0, 1), and its height."""
    count, shift = _levels(modes)
    return _like(count, u) * u - _like(shift, u), _like(np.sqrt(count), u)
