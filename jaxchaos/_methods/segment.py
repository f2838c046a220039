"""One short expansion from each of many starts: the step of `Restarted` and of the likelihood."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.model import Model, Time, trace
from .._model.sde import SDE, Packed
from .._numerics import length, on_device
from .._projection.affine import Affine
from .._projection.general import general
from .._propagator import Propagator
from .._truncation import rules
from .._truncation.basis import Legendre
from .._truncation.index_set import IndexSet

# Butcher's fifth-order method. A fourth-order one would miss the tail's variance, a quartic in
# time, and leave an error of first order in the segment's length.
_TIMES = np.array([0, 1 / 4, 1 / 4, 1 / 2, 3 / 4, 1])
_NEXT = np.array(
    [
        [1 / 4, 0, 0, 0, 0, 0],
        [1 / 8, 1 / 8, 0, 0, 0, 0],
        [0, -1 / 2, 1, 0, 0, 0],
        [3 / 16, 0, 0, 9 / 16, 0, 0],
        [-3 / 7, 2 / 7, 12 / 7, -12 / 7, 8 / 7, 0],
        [7 / 90, 0, 32 / 90, 12 / 90, 32 / 90, 7 / 90],
    ]
)


class Segment(eqx.Module):
    """A scalar model's propagator in two Legendre modes, integrated in a few fixed steps."""

    propagator: Propagator
    indices: IndexSet = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __call__(
        self, model: Model, t: Time, duration: Time, x: Float[Array, ""]
    ) -> Float[Array, " alpha"]:
        """The coefficients of X(t + duration) − x. Map it with the starts on the last axis."""
        model = _with_one_noise(model)
        stages = len(_TIMES)

        def stage(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> Any:
            # Each slope is added at once to all the later stages that need it.
            y, later = carry
            u, shares = inputs
            slope = self.propagator(u, y.at[0].add(x)[:, None], (model, t, duration))[:, 0]
            later = later + shares[:, None] * slope[None]
            rest = jnp.concatenate([later[1:], later[-1:]])
            return (later[0], rest), None

        times = (np.arange(self.steps)[:, None] + _TIMES).ravel() / self.steps
        # Row i: what stage i's slope adds to each following stage, then to the step's result.
        shares = [
            [_NEXT[min(i + ahead, stages - 1), i] for ahead in range(stages)] for i in range(stages)
        ]
        shares = np.tile(shares, (self.steps, 1)) / self.steps
        inputs = jnp.asarray(times, x.dtype), jnp.asarray(shares, x.dtype)
        zero = jnp.zeros((stages, len(self.indices)), x.dtype)
        return jax.lax.scan(stage, (zero[0], zero), inputs)[0][0]


def segment(model: Model, order: int, steps: int) -> Segment:
    """The tables for a scalar model."""
    equations = model.equations
    affine = (
        equations.noises == 1 and equations.degree(name) <= 1 for name in ("drift", "diffusion")
    )
    return _segment(order, steps, tuple(affine), equations.dtype)


def rule(order: int) -> rules.Rule:
    """The points on which a segment of this order is projected."""
    return rules.gauss([order + 1, 3])


@functools.cache
def _segment(order: int, steps: int, affine: tuple[bool, ...], dtype: Any) -> Segment:
    indices = IndexSet.sparse([order, 2])
    on_points = on_device(general(indices, rule(order)), dtype)
    projections = [Affine() if flag else on_points for flag in affine]
    return Segment(Propagator(indices, Legendre(), projections, True, dtype), indices, steps)


def _with_one_noise(model: Model) -> Model:
    """Several noises move a scalar state as one does whose σ is the length of theirs."""
    if model.equations.noises == 1:
        return model
    return trace(_MERGED, Packed(model), (1,), model.equations.dtype)


_MERGED = SDE(
    lambda t, x, model: model.drift(t, x),
    lambda t, x, model: length(model.diffusion(t, x), 1)[:, None],
)
