"""The edges that a component of the state cannot pass, as 0 is for a price or a variance.

At an edge the noise across it vanishes and the drift does not point out, or else the drift
repels as a Bessel process's does. Edges are sought at 0, at ±1 and where σ first vanishes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support.chunks import map_each
from .._support.derivatives import tangent_only
from .._support.numerics import bisect, safe_divide, safe_norm
from .._support.types import State, Time
from .problem import InitialValueProblem
from .start import Points
from .traced_model import Structure, TracedModel

ROUND = 0.0, 1.0, -1.0
SCAN = np.geomspace(0.02, 50, 48)  # In the distances that the state covers.
TIMES = 9
VANISHED = 0.01  # Of a function's value a tiny distance further in.
MAX_STATES = 64

States = Float[Array, "states d"]


class Domain(NamedTuple):
    """Of each component, below and above."""

    ends: Float[Array, "*stack 2 d"]  # Infinite where there is no edge.
    # 1 where paths reach the edge, so that the law has an atom or an infinite density there.
    reached: Float[Array, "*stack 2 d"]


def may_have_edges(structure: Structure) -> bool:
    plain_drift = structure.degree("drift") <= (1 if structure.size > 1 else 99)
    return structure.size <= MAX_STATES and not (plain_drift and structure.degree("diffusion") == 0)


def domain_of(problem: InitialValueProblem, states: States, std: State) -> Domain:
    """`states` are typical ones at which to try the model. The first lies well inside."""
    states, std = jax.lax.stop_gradient((states, std))
    size = len(std)
    signs, numbers = np.repeat([1, -1], size).astype(std.dtype), np.tile(np.arange(size), 2)
    found = map_each(
        lambda a: _edge(problem, states, std, *a),
        (jnp.asarray(signs), jnp.asarray(numbers)),
        1 + (size == 1),
    )
    return Domain(*(a.reshape(2, size) for a in found))


def _edge(
    problem: InitialValueProblem, states: States, std: State, sign: Array, i: Array
) -> tuple[Array, Array]:
    """The nearest one on a side, where `sign` is the way into the domain."""
    fixed, inside = jax.lax.stop_gradient(problem), states[0]
    model, eps = fixed.model, jnp.finfo(std.dtype).eps
    count = TIMES if model.structure.reads_time else 1
    ts = fixed.horizon * (jnp.arange(count, dtype=std.dtype) + 0.5) / count + fixed.t0
    scale = std[i] + jnp.abs(inside[i] - fixed.x0[i])
    zero = _first_zero(model, ts[count // 2], inside, i, -sign * scale)
    places = jnp.append(jnp.asarray(ROUND, std.dtype), zero)
    probes = sign * eps**0.5 * (jnp.abs(places) + scale)
    first = fixed.start.values[:, i] if isinstance(fixed.start, Points) else fixed.x0[i]

    def holds(place: Array, probe: Array) -> tuple[Array, Array]:
        each = jax.vmap(functools.partial(_holds, model, i, place, probe), (None, 0))
        held, reached = jax.vmap(each, (0, None))(ts, states)
        ordered = jnp.all(sign * (first - place) >= 0) & (sign * (inside[i] - place) > 0)
        return held.all() & ordered, reached.any()

    held, reached = jax.vmap(holds)(places, probes)
    # A round place goes before one that bisection has found next to it.
    best = jnp.argmax(jnp.where(held, (sign * places).at[-1].add(-jnp.abs(probes[-1])), -jnp.inf))
    place, t = places[best], ts[count // 2]

    def variance(model: TracedModel, x: Array) -> Array:
        return jnp.sum(_across(model.diffusion, t, inside, i, x) ** 2)

    near, far = (variance(model, place + n * probes[best]) for n in (0.999, 1.001))
    move = tangent_only(variance(problem.model, place + probes[best]))
    # What only scales σ moves the edge by about the probe, which is no move.
    place -= jnp.where(place == 0, 0, safe_divide(move * 0.002 * probes[best], far - near))
    return jnp.where(held.any(), place, -sign * jnp.inf), (held & reached)[best].astype(std.dtype)


def _across(function: Callable[..., Array], t: Time, x: State, i: Array, place: Array) -> Array:
    """Row i of b or of σ, with component i of x moved to this place."""
    row = 0 if len(x) == 1 else i  # A fixed index costs no kernel.
    return function(t, jnp.where(np.arange(len(x)) == row, place, x))[row]


def _first_zero(model: TracedModel, t: Time, x: State, i: Array, reach: Array) -> Array:
    """Where σ across component i first vanishes or turns, going from x by multiples of `reach`."""
    sigma = functools.partial(_across, model.diffusion, t, x, i)
    own = sigma(x[i])

    def alike(place: Array) -> Array:
        return jnp.sum(sigma(place) * own) > 0

    places = x[i] + reach * np.append(0, SCAN).astype(x.dtype)
    k = jnp.maximum(jnp.argmin(jax.vmap(alike)(places)), 1)
    halvings = jnp.finfo(x.dtype).nmant + 8
    return bisect(lambda _, y, __: ~alike(y), places[k - 1], places[k], halvings)[1]


def _holds(
    model: TracedModel, i: Array, place: Array, probe: Array, t: Time, x: State
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether a path from x cannot pass this place, and whether its noise may reach it."""
    places = place + probe * np.array([0, 1, 4], x.dtype)
    drift = jax.vmap(functools.partial(_across, model.drift, t, x, i))(places)
    sigma = jax.vmap(functools.partial(_across, model.diffusion, t, x, i))(places)
    inward, noise = jnp.sign(probe) * drift, safe_norm(sigma, 1)
    # On the edge itself the drift may be undefined, as x log x is.
    on_edge = jnp.where(jnp.isnan(inward[0]), inward[1], inward[0])
    closed = (noise[0] <= VANISHED * noise[1]) & (on_edge >= -VANISHED * jnp.abs(inward[1]))
    repels = (2 * inward[1] * jnp.abs(probe) > 0.999 * noise[1] ** 2) & (noise[1] > 0)
    return closed | (repels & (inward[1] > 3 * inward[2])), ~repels & (noise[2] < 3.8 * noise[1])
