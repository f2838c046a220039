"""The Gaussian law of a step of a model with an affine drift and additive noise.

With constant coefficients it is one matrix exponential. Otherwise the interval is crossed by the
commutator-free Magnus method of order four: two exponentials for each step, of mixtures of the
rates at its two Gauss points (S. Blanes and P. C. Moan, Applied Numerical Mathematics 56, 2006).
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._law.conditionals import normal_cdf
from .._model.gaussian import Transition, exponential, rates_of
from .._model.traced_model import Structure, TracedModel
from .._support.chunks import for_whole_batch
from .._support.derivatives import checkpointed_loop, with_choice_held
from .._support.numerics import safe_divide
from .._support.types import Scalar, Time
from .series import Stops, knots_of

GAUSS = 3**0.5 / 6  # From the middle of an interval to each of its two Gauss points.
# An interval has enough steps once halving them changes it by less than the first figure, in
# standard deviations. At order four the error is a fifteenth of that. With the most steps the
# change may be up to the second figure, and beyond it the result is NaN. A lower tolerance costs
# steps like its fourth root.
TOLERANCE, UNRESOLVED, MOST_STEPS = 1e-5, 0.1, 2048


def varies(structure: Structure) -> bool:
    """Tell whether the drift or the diffusion reads t."""
    return bool(structure.timed & {"drift", "diffusion"})


def transition(model: TracedModel, t: Time, dt: Time, stops: Stops) -> Transition:
    """Return the law of one interval, or NaN if coefficients that vary cannot be followed."""
    if not varies(model.structure):
        return exponential(rates_of(model, t), dt)
    again = functools.partial(_magnus, reversible=True)
    return with_choice_held(_refined, again)(model, t, dt, stops)[0]


def _refined(model: TracedModel, t: Time, dt: Time, stops: Stops) -> tuple[Transition, Array]:
    """Double the steps until that changes little, and return the transition and their number."""
    eps, pieces = jnp.finfo(dt.dtype).eps, jnp.sum(knots_of(stops, dt.dtype) != 1)

    def doubled(state: tuple[Transition, Array, Array]) -> tuple[Transition, Array, Array]:
        old, steps = state[0], jnp.maximum(2 * state[1], 1)
        new = _magnus(model, t, dt, stops, steps, reversible=False)
        std = jnp.sqrt(jnp.abs(jnp.diagonal(new.covariance)))
        units = Transition(jnp.ones_like(new.change), std, jnp.outer(std, std))
        gaps = jax.tree.map(
            lambda a, b, unit: safe_divide(jnp.abs(a - b), unit + 1e7 * eps * jnp.abs(a)).max(),
            *(new, old, units),
        )
        return new, steps, jnp.where(steps > 1, jnp.stack(gaps).max(), jnp.inf)

    def goes_on(state: tuple[Transition, Array, Array]) -> Array:
        return ~(state[2] <= TOLERANCE) & (2 * state[1] * pieces <= MOST_STEPS)

    empty = jax.tree.map(jnp.zeros_like, rates_of(model, t)), jnp.int32(0), jnp.full_like(dt, 1)
    finest, steps, gap = jax.lax.while_loop(goes_on, doubled, empty)
    return jax.tree.map(lambda a: jnp.where(gap < UNRESOLVED, a, jnp.nan), finest), steps


def _magnus(
    model: TracedModel, t: Time, dt: Time, stops: Stops, steps: Array, reversible: bool
) -> Transition:
    """Cross each piece between breaks in so many steps of Magnus's method of order four.

    With the rates A₁ and A₂ at its two Gauss points, a step of length h is exp(h (aA₁ + bA₂))
    followed by exp(h (bA₁ + aA₂)), where a, b = 1/4 ± √3/6.
    """
    knots = knots_of(stops, dt.dtype)
    starts, lengths = (
        t + dt * knots,
        dt * jnp.diff(knots, append=knots[-1:]) / steps.astype(dt.dtype),
    )

    def advance(state: tuple[Array, Transition]) -> tuple[Array, Transition]:
        half, so_far = state
        piece, number = jnp.minimum(half // 2 // steps, len(knots) - 1), half // 2 % steps
        middle = starts[piece] + lengths[piece] * (number.astype(dt.dtype) + 0.5)
        side = (lengths[piece] * GAUSS) * (2 * (half % 2) - 1).astype(dt.dtype)
        near, far = rates_of(model, middle + side), rates_of(model, middle - side)
        rates = jax.tree.map(lambda a, b: (a + b) / 4 + GAUSS * (a - b), near, far)
        return half + 1, so_far.then(exponential(rates, lengths[piece]))

    count = for_whole_batch(2 * steps * jnp.sum(knots != 1, dtype=jnp.int32))
    state = jnp.int32(0), jax.tree.map(jnp.zeros_like, rates_of(model, t))
    return checkpointed_loop(advance, state, count, 0, 2 * MOST_STEPS if reversible else None)[1]


def gaussian(miss: Scalar, variance: Scalar) -> tuple[Scalar, Scalar]:
    """Return the log-density and the cdf of a Gaussian, at this distance from its mean."""
    z = miss * jax.lax.rsqrt(variance)
    return -(z * z + jnp.log(2 * math.pi * variance)) / 2, normal_cdf(z)
