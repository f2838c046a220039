"""An integration over the fraction u of the horizon: its inputs, its result, and its error."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._model.breaks import Breaks
from .._model.clock import Clock
from .._model.traced_model import TracedModel
from .._support.numerics import einsum
from .._support.types import State, Time

# A derivative is held to this many tolerances, so that it seldom changes a solve's steps. With 3, a
# derivative at rest gains about a digit, and takes up to 70 % more steps.
PROBE_SLACK = 30
# A model that reads t gets less slack, since a step across a kink or a fast wave understates its
# error. With 30, the derivative in a of a drift a sin 200t at a = 0 is off by 1e-3 in place of
# 8e-5, and that in the scale of a rough table of 1,501 entries by 1 % in place of being NaN.
TIMED_PROBE_SLACK = 3

# It takes a step's start, end and error, and the tolerance. Above 1 the step is rejected.
ErrorRatio = Callable[[Array, Array, Array, float], Array]
FieldArgs = tuple[TracedModel, Clock]


def error_ratio(
    y0: Array, y1: Array, error: Array, tolerance: float, pointwise: bool = False
) -> Float[Array, "..."]:
    """Return a step's error over what is allowed, for coefficients of shape (α, d, ...).

    The Euclidean norm over α is the L² error, and it is held to a share of each component's
    standard deviation. That makes the control blind to units and to the number of coefficients.
    A `pointwise` field is evaluated at rounded points, so the mean's rounding reaches every row.
    """
    y0, y1, error = jax.lax.stop_gradient((y0, y1, error))
    eps = jnp.finfo(y1.dtype).eps
    size = jnp.maximum(jnp.abs(y0[0]), jnp.abs(y1[0]))
    # Squares are taken in units of the state, lest they overflow or vanish.
    unit = jnp.maximum(size, jnp.abs(y1[min(1, len(y1) - 1)]))
    unit = jnp.where(unit > 0, unit, 1)
    spread, missed = (unit * _length(a / unit[None]) for a in (y1, error))
    allowed = (
        tolerance * jnp.where(spread > 0, spread, 1e-2 * size) + 1e3 * jnp.finfo(y1.dtype).tiny
    )
    # Rounding in the largest component reaches those that are 0 by symmetry.
    coarse, fine = (2 * eps * jnp.max(a, axis=0, keepdims=True) for a in (size + spread, spread))
    of_mean, of_rest = (
        jnp.abs(error[0]) / (allowed + coarse),
        missed / (allowed + (coarse if pointwise else fine)),
    )
    worst = jnp.max(jnp.maximum(of_mean, of_rest), axis=0)
    return jnp.where(jnp.isfinite(worst) & jnp.isfinite(spread + size).all(axis=0), worst, jnp.inf)


def _length(y: Array) -> Array:
    """Return the length of all rows but the first, by a product, which beats a sum on a CPU."""
    rest = (jnp.arange(len(y)) > 0).reshape(-1, *[1] * (y.ndim - 1))
    squares = jnp.where(rest, y * y, 0)
    return jnp.sqrt(einsum("a,a...->...", jnp.ones(len(y), y.dtype), squares))


pointwise_error_ratio = functools.partial(error_ratio, pointwise=True)


def moment_error_ratio(y0: Array, y1: Array, error: Array, tolerance: float) -> Float[Array, "..."]:
    """Return the error ratio for a mean in row 0 and a covariance matrix below it.

    The mean is held to a share of its standard deviation, and a covariance to that of the product
    of its two standard deviations.
    """
    y0, y1, error = jax.lax.stop_gradient((y0, y1, error))
    info = jnp.finfo(y1.dtype)
    variance = jnp.abs(jnp.moveaxis(jnp.diagonal(y1[1:]), -1, 0))
    spread, size = jnp.sqrt(variance), jnp.maximum(jnp.abs(y0[0]), jnp.abs(y1[0]))
    mean = tolerance * jnp.where(spread > 0, spread, 1e-2 * size)
    mean += 2 * info.eps * jnp.max(size + spread, axis=0, keepdims=True)
    spread += info.eps * jnp.max(spread, axis=0, keepdims=True) / tolerance
    allowed = jnp.concatenate([mean[None], tolerance * spread[:, None] * spread[None]])
    worst = jnp.max(jnp.abs(error) / (allowed + 1e3 * info.tiny), axis=(0, 1))
    return jnp.where(jnp.isfinite(worst) & jnp.isfinite(y1).all(axis=(0, 1)), worst, jnp.inf)


def probed_error_ratio(
    measure: ErrorRatio, timed: bool, y0: Array, y1: Array, error: Array, tolerance: float
) -> Array:
    """Return `measure` of all rows but the last, or the probe's ratio in that one if larger."""
    y0, y1, error = jax.lax.stop_gradient((y0, y1, error))
    spread, info = jnp.abs(y1[1:-1]).max(axis=0, initial=0), jnp.finfo(y1.dtype)
    size = jnp.maximum(jnp.abs(y0[-1]), jnp.abs(y1[-1])) + 1e-3 * spread
    slack = TIMED_PROBE_SLACK if timed else PROBE_SLACK
    allowed = slack * tolerance * size + 100 * info.eps * size.max() + 1e3 * info.tiny
    worst = jnp.nan_to_num(jnp.max(jnp.abs(error[-1]) / allowed), nan=jnp.inf)
    return jnp.maximum(measure(y0[:-1], y1[:-1], error[:-1], tolerance), worst)


def step_size_rule(largest: Float[Array, ""] | float) -> diffrax.PIDController:
    """Return diffrax's controller, to be fed with an error ratio in place of an error."""
    return diffrax.PIDController(rtol=0, atol=1, norm=jnp.abs, dtmax=largest)


class Field(Protocol):
    """The right side of y′ = field(u, y, args), as a PyTree of its own tables."""

    def __call__(self, u: Time, y: Array, args: FieldArgs, /) -> Array: ...

    def at_mean(self, u: Time, x: State, args: FieldArgs, /) -> State:
        """Return the slope of one state whose equation is about as hard as the whole field's."""
        ...


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Settings:
    """What is static about an integration. Steps and `jumps` are fractions of the horizon."""

    rows: int
    tolerance: float
    largest_step: float
    max_steps: int
    jumps: tuple[float, ...]
    error_ratio: ErrorRatio

    def stops(self, breaks: Breaks | None, dtype: np.dtype) -> Float[Array, " stops"]:
        """Return the u at which the basis jumps or the model is not smooth."""
        of_basis = jnp.asarray(self.jumps, dtype)
        return of_basis if breaks is None else jnp.concatenate([of_basis, breaks.stops])


class Trajectory(NamedTuple):
    """The rows at each output, and how far the integration got."""

    ys: Float[Array, "time rows d *members"]
    status: Int[Array, "*members"]
    steps: Int[Array, "*members"]
    reached: Float[Array, "*members"]


class _Complex(NamedTuple):
    real: Array
    imag: Array


def split_complex(tree: PyTree) -> PyTree:
    """Hide complex constants from diffrax, which warns of them though the state is real."""
    return jax.tree.map(lambda a: _Complex(a.real, a.imag) if jnp.iscomplexobj(a) else a, tree)


def join_complex(tree: PyTree) -> PyTree:
    """Undo `split_complex`."""
    return jax.tree.map(
        lambda a: jax.lax.complex(*a) if isinstance(a, _Complex) else a,
        tree,
        is_leaf=lambda a: isinstance(a, _Complex),
    )
