"""A random start: a Gaussian, or points with weights."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from .._support.checks import is_concrete, real_array
from .._support.cholesky import cholesky
from .._support.derivatives import nan_derivative
from .._support.numerics import cast, einsum, safe_sqrt
from .._support.types import AnyArray

MAX_ENTRIES = 10_000_000  # points × states
MAX_DRAWS = 4096  # The most points that stand for a Gaussian start.

Offsets = Float[Array, "d points"]


class Start(eqx.Module):
    """A random state at `t0`, independent of the noise. It goes wherever `x0` does.

    `Restarted` and `Sampled` serve it, and results are differentiable in all its numbers. For
    `solve_batch` and `vmap`, these may have a leading axis for the batch.

    Example:
        >>> import jaxchaos as jc
        >>> sde = jc.SDE.from_formulas("0", "0.4")
        >>> print(f"{jc.solve(sde, jc.Start.normal(1.0, std=0.3), 1.0).std[0]:.3f}")
        0.500
    """

    @staticmethod
    def normal(mean: Any, *, std: Any = None, covariance: Any = None) -> "Start":
        """A Gaussian start.

        Args:
            mean: A number or a vector.
            std: The standard deviation of each independent component. It may be 0.
            covariance: In place of `std`, a matrix, or the variance of a scalar state.
        """
        if (std is None) == (covariance is None):
            raise ValueError("Start.normal needs exactly one of std= and covariance=.")
        mean = _numbers("mean", mean)
        if std is not None:
            mean, std = _broadcast("std", mean, _numbers("std", std, signed=False), 0)
            return Normal(mean, std, None)
        covariance = _numbers("covariance", covariance, signed=np.ndim(mean) > 0)
        if np.ndim(mean) > 0 or np.ndim(covariance) > 0:
            _check_covariance(covariance, np.shape(mean)[-1:])
            mean, covariance = _broadcast("covariance", mean, covariance, 1)
        return Normal(mean, None, covariance)

    @staticmethod
    def points(values: Any, weights: Any = None) -> "Start":
        """A start at one of some points, such as the draws from any distribution.

        Args:
            values: Of shape `(n,)` for a scalar state, or `(n, d)`.
            weights: Of shape `(n,)`, in proportion to the probabilities. They default to even ones.
        """
        if real_array("values", values).size > MAX_ENTRIES:
            raise ValueError(
                f"The start is too large: the limit is {MAX_ENTRIES:,} numbers. Give fewer points."
            )
        values = _numbers("values", values)
        if np.ndim(values) == 0 or values.size == 0:
            raise ValueError(
                f"values must have shape (n,) or (n, d), with a row for each point, but has shape "
                f"{np.shape(values)}. For one point, give it as x0."
            )
        if weights is None:
            return Points(values, None)
        weights = _numbers("weights", weights, signed=False)
        if np.shape(weights) not in (values.shape, values.shape[:-1]) or np.ndim(weights) == 0:
            raise ValueError(
                f"weights needs an entry for each point, but has shape {np.shape(weights)}, and "
                f"values has {values.shape}."
            )
        if is_concrete(weights) and not np.asarray(weights).any(axis=-1).all():
            raise ValueError("The weights are all 0. Give some point a positive one.")
        return Points(values, weights)

    @property
    @abc.abstractmethod
    def _shape(self) -> tuple[int, ...]:
        """The shape of the state."""

    @abc.abstractmethod
    def _flat(self, dtype: DTypeLike) -> tuple[Float[AnyArray, " d"], "Start"]:
        """Return the mean, and this start on a flat state, which the methods below need."""

    @abc.abstractmethod
    def _valid(self) -> Bool[Array, ""]:
        """Make the constructors' checks on traced inputs, which cannot raise an error."""

    @abc.abstractmethod
    def _points(self, most: int) -> tuple[Offsets, Float[Array, " points"]]:
        """Return offsets from the mean with their masses: its points, or up to `most` draws."""

    @abc.abstractmethod
    def _variance(self) -> Float[Array, " d"]: ...


class Normal(Start):
    """A Gaussian start, with either a `std` or a `covariance`."""

    mean: Any
    std: Any
    covariance: Any

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.shape(self.mean)

    def _flat(self, dtype: DTypeLike) -> tuple[Float[AnyArray, " d"], Start]:
        typed, size = _cast(self, dtype), np.size(self.mean)
        mean = typed.mean.reshape(size)
        if typed.std is None:
            return mean, Normal(mean, None, typed.covariance.reshape(size, size))
        return mean, Normal(mean, typed.std.reshape(size), None)

    def _valid(self) -> Bool[Array, ""]:
        if self.std is not None:
            return ((self.std >= 0) & jnp.isfinite(self.std)).all()
        root, std = self._root(), safe_sqrt(self._variance())
        gaps = jnp.abs(einsum("ki,kj->ij", root, root) - self.covariance)
        return (gaps <= jnp.finfo(root.dtype).eps ** 0.4 * jnp.outer(std, std)).all()

    def _points(self, most: int) -> tuple[Offsets, Float[Array, " points"]]:
        count, dtype = min(most, MAX_DRAWS), self.mean.dtype
        z = np.random.default_rng(0).standard_normal((len(self.mean), count)).astype(dtype)
        return self.offsets(z), jnp.full(count, 1 / count, dtype)

    def _variance(self) -> Float[Array, " d"]:
        return jnp.diagonal(self.covariance) if self.std is None else jnp.square(self.std)

    def offsets(self, z: Float[AnyArray, "d points"]) -> Offsets:
        """Map standard Gaussians to offsets from the mean."""
        if self.std is None:
            return einsum("kd,kp->dp", self._root(), z)
        return jnp.multiply(self.std[:, None], z)

    def _root(self) -> Float[Array, "d d"]:
        """Return R with Rᵀ R equal to the covariance.

        A root has no slope where it is 0, so derivatives that would need it are NaN.
        """
        matrix = jnp.add(self.covariance, self.covariance.T) / 2
        root = cholesky(matrix, 16 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix)).root.T
        return root + nan_derivative(matrix, jnp.diagonal(root)[:, None] == 0)


class Points(Start):
    """A start at one of some points. Without `weights` they are equally likely."""

    values: Any
    weights: Any

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    def _flat(self, dtype: DTypeLike) -> tuple[Float[AnyArray, " d"], Start]:
        if np.ndim(self.weights) > 1:
            raise ValueError(
                f"weights must have shape (n,), but has {self.weights.shape}. For many starts use "
                "solve_batch."
            )
        start = _cast(self, dtype)
        start = type(self)(start.values.reshape(len(start.values), -1), start.weights)
        return _mean(start), start

    def _valid(self) -> Bool[Array, ""]:
        return jnp.asarray(self.weights is None or (self.weights >= 0).all())

    def _points(self, most: int) -> tuple[Offsets, Float[Array, " points"]]:
        return (self.values - _mean(self)[None]).T, self.masses

    def _variance(self) -> Float[Array, " d"]:
        x, masses = self._points(0)
        return einsum("dp,p->d", x * x, masses)

    @property
    def masses(self) -> Float[Array, " points"]:
        """The probabilities. A point without weight is not followed, so its derivative is NaN."""
        if self.weights is None:
            return jnp.full(len(self.values), 1 / len(self.values), self.values.dtype)
        weights = jnp.asarray(self.weights)
        return weights / weights.sum() + nan_derivative(weights, weights == 0)


class Quadrature(Points):
    """Points that stand for a smooth law, as a filter's do. They are no atoms of it."""


@jax.jit
def _mean(start: Points) -> Float[Array, " d"]:
    """Return the points' mean. A component in which they all agree keeps that value exactly."""
    first = start.values[0]
    return first + einsum("p,pd->d", start.masses, start.values - first[None])


def _cast(start: Any, dtype: DTypeLike) -> Any:
    return jax.tree.map(lambda a: cast(real_array("x0", a), dtype), start)


def _numbers(name: str, value: Any, signed: bool = True) -> Any:
    """Check numbers and make them floats. A Python number stays one, and sets no precision."""
    array = real_array(name, value)
    seen = np.asarray(array) if is_concrete(array) else np.zeros(0)
    if not np.isfinite(seen).all() or not (signed or (seen >= 0).all()):
        raise ValueError(
            f"{name} must be finite{'' if signed else ' and not negative'}, but is {seen}."
        )
    if isinstance(value, float | int):
        return float(value)
    return np.array(array * 1.0) if isinstance(array, np.ndarray) else array * 1.0


def _broadcast(name: str, mean: Any, spread: Any, more: int) -> tuple[Any, Any]:
    """Give the mean and the spread every axis of a batch. The spread has `more` axes besides."""
    leading = np.shape(spread)[: np.ndim(spread) - more]
    try:
        shape = np.broadcast_shapes(np.shape(mean), leading)
    except ValueError:
        raise ValueError(
            f"{name} has shape {np.shape(spread)}, but the mean has {np.shape(mean)}. Match them."
        ) from None

    def widened(a: Any, shape: tuple[int, ...]) -> Any:
        if np.shape(a) == shape:
            return a
        return np.broadcast_to(a, shape) if isinstance(a, np.ndarray) else jnp.full(shape, a)

    return widened(mean, shape), widened(spread, shape + shape[len(shape) - more :])


def _check_covariance(covariance: ArrayLike, state: tuple[int, ...]) -> None:
    if not state or np.shape(covariance)[-2:] != state * 2:
        raise ValueError(
            f"covariance must have shape {state * 2}, but has {np.shape(covariance)}. For "
            "independent components give std."
        )
    if not is_concrete(covariance):
        return
    matrix = np.asarray(covariance, float)
    std = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    scale = std[..., None] * std[..., None, :]
    tolerance = np.finfo(jnp.result_type(covariance)).eps ** 0.8 * state[0]
    lowest = np.linalg.eigvalsh(matrix / np.where(scale > 0, scale, 1)).min()
    if lowest < -tolerance or (np.abs(matrix - matrix.swapaxes(-1, -2)) > tolerance * scale).any():
        raise ValueError(
            "covariance must be symmetric, without a negative variance or a correlation beyond ±1 "
            f"in any direction, but is {matrix}."
        )
