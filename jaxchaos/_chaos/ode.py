"""What goes into an integration over the fraction u of the horizon, and what comes out."""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._model.breaks import Breaks
from .._model.clock import Clock
from .._model.traced_model import TracedModel
from .._support.types import State, Time
from .error_ratios import ErrorRatio

FieldArgs = tuple[TracedModel, Clock]


class Field(Protocol):
    """The right side of y′ = field(u, y, args), as a PyTree of its own tables."""

    def __call__(self, u: Time, y: Array, args: FieldArgs, /) -> Array: ...

    def at_mean(self, u: Time, x: State, args: FieldArgs, /) -> State:
        """A like equation for the first row alone."""
        ...


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Settings:
    rows: int
    tolerance: float
    largest_step: float
    max_steps: int
    jumps: tuple[float, ...]
    error_ratio: ErrorRatio

    def stops(self, breaks: Breaks | None, dtype: np.dtype) -> Float[Array, " stops"]:
        """Where the basis jumps or the model is not smooth."""
        own = jnp.asarray(self.jumps, dtype)
        return own if breaks is None else jnp.concatenate([own, breaks.stops])


class Trajectory(NamedTuple):
    ys: Float[Array, "time rows d *members"]
    status: Int[Array, "*members"]
    steps: Int[Array, "*members"]
    reached: Float[Array, "*members"]


class _Complex(NamedTuple):
    real: Array
    imag: Array


def split_complex(tree: PyTree) -> PyTree:
    """diffrax warns of any complex array, though a model's own never reach the ODE's state."""
    return jax.tree.map(lambda a: _Complex(a.real, a.imag) if jnp.iscomplexobj(a) else a, tree)


def join_complex(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a: jax.lax.complex(*a) if isinstance(a, _Complex) else a,
        tree,
        is_leaf=lambda a: isinstance(a, _Complex),
    )
