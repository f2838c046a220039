"""The edges that a component of the state cannot pass, as 0 is for a price or a variance.

Every part of the package tells an edge in the same way. `probed` reads the inward drift b and the
noise σ on a place and at two tiny distances d from it, which shows the power β in σ = c·d^β. Paths
cannot pass the place if σ vanishes there and b does not point out, or if b repels them as that of
a Bessel process does. They reach it if β < 1 and 2bd < σ², which for β = ½ is the case in which
Feller's condition fails (W. Feller, "Two singular diffusion problems", Annals of Mathematics 54,
1951).

`domain_of` tries the places 0 and ±1, and the nearest one at which σ vanishes.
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
from .._support.numerics import safe_divide, safe_norm
from .._support.roots import bisect
from .._support.types import State, Time
from .problem import InitialValueProblem
from .start import Points
from .traced_model import Structure, TracedModel

# These places are always tried, since bisection would find them only to a rounding.
ROUND = 0.0, 1.0, -1.0
# Where a zero of σ is sought, in the distances that the state covers. More places would tell
# closer zeros apart.
SCAN = np.geomspace(0.02, 50, 48)
# If the model reads t, an edge must hold at so many times. More would see shorter lapses, and cost
# time.
TIMES = 9
# A function has vanished if it is below this share of its value a probe further in. A root of the
# rounding of float32 is a fiftieth of that value, so the share cannot be much smaller.
VANISHED = 0.1
# A higher power of σ is taken for 1, which keeps paths off the edge. Closer to 1, rounding could
# make a linear σ seem to reach it.
MOST_POWER = 0.95
MAX_STATES = 64  # Beyond them the search would cost more than a solve.

States = Float[Array, "states d"]


class Domain(NamedTuple):
    """The lower and the upper edge of each component."""

    ends: Float[Array, "*stack 2 d"]  # Infinite where there is no edge.
    # 1 where paths reach the edge, so that the law has an atom or an infinite density there.
    reached: Float[Array, "*stack 2 d"]


class Probed(NamedTuple):
    """The model on a place, one `probe` further in, and four probes further in."""

    probe: Float[Array, "*#nodes"]
    inward: Float[Array, "3 *#nodes"]  # The drift.
    noise: Float[Array, "3 *#nodes"]  # The size of σ.

    @property
    def vanishes(self) -> Bool[Array, "*#nodes"]:
        """Whether there is noise next to the place, and none on it."""
        return (self.noise[1] > 0) & (self.noise[0] <= VANISHED * self.noise[1])

    @property
    def power(self) -> Float[Array, "*#nodes"]:
        """The β of σ = c·d^β. It is 1 where there is no noise."""
        noisy = (self.noise[1:] > 0).all(axis=0)
        near, far = jnp.where(noisy, self.noise[1], 1), jnp.where(noisy, self.noise[2], 4)
        return jnp.log2(far / near) / 2

    @property
    def repels(self) -> Bool[Array, "*#nodes"]:
        """Whether 2bd ≥ σ², but for rounding."""
        return (self.noise[1] > 0) & (2 * self.inward[1] * self.probe > 0.999 * self.noise[1] ** 2)

    @property
    def holds(self) -> Bool[Array, "*#nodes"]:
        """Whether paths cannot pass the place."""
        # On the edge itself the drift may be undefined, as x log x is.
        on_edge = jnp.where(jnp.isnan(self.inward[0]), self.inward[1], self.inward[0])
        silent = self.vanishes | (self.noise[0] == 0)
        closed = silent & (on_edge >= -VANISHED * jnp.abs(self.inward[1]))
        return closed | (self.repels & (self.inward[1] > 3 * self.inward[2]))  # b goes like 1/d.

    @property
    def reached(self) -> Bool[Array, "*#nodes"]:
        """Whether the noise can carry paths onto the place."""
        return ~self.repels & (self.power < MOST_POWER)


def probed(
    inward: Callable[[Array], Array], noise: Callable[[Array], Array], probe: Array
) -> Probed:
    """Read two functions of the distance from a place. `probe` is a tiny distance."""
    distances = jnp.stack([0 * probe, probe, 4 * probe])
    return Probed(probe, jax.vmap(inward)(distances), jax.vmap(noise)(distances))


def probed_across(
    model: TracedModel, i: Array, place: Array, probe: Array, t: Time, x: State
) -> Probed:
    """Probe a place of component i, with the others as in x. The probe's sign is the way in."""
    sign = jnp.sign(probe)
    return probed(
        lambda d: sign * _across(model.drift, t, x, i, place + sign * d),
        lambda d: safe_norm(_across(model.diffusion, t, x, i, place + sign * d), 0),
        jnp.abs(probe),
    )


def may_have_edges(structure: Structure) -> bool:
    """Tell whether to search for edges. A plain drift with additive noise has none."""
    plain_drift = structure.degree("drift") <= (1 if structure.size > 1 else 99)
    return structure.size <= MAX_STATES and not (plain_drift and structure.degree("diffusion") == 0)


def domain_of(problem: InitialValueProblem, states: States, std: State) -> Domain:
    """Find the edges of each component.

    `states` are typical ones at which to try the model. The first lies well inside.
    """
    states, std = jax.lax.stop_gradient((states, std))
    size = len(std)
    signs, numbers = np.repeat([1, -1], size).astype(std.dtype), np.tile(np.arange(size), 2)
    edges = map_each(
        lambda a: _edge(problem, states, std, *a),
        (jnp.asarray(signs), jnp.asarray(numbers)),
        1 + (size == 1),
    )
    return Domain(*(a.reshape(2, size) for a in edges))


def _edge(
    problem: InitialValueProblem, states: States, std: State, sign: Array, i: Array
) -> tuple[Array, Array]:
    """Return the nearest edge of component i on one side, and whether paths reach it.

    `sign` is the way into the domain.
    """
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
        def at(t: Time, x: State) -> tuple[Array, Array]:
            edge = probed_across(model, i, place, probe, t, x)
            return edge.holds, edge.reached

        each = jax.vmap(at, (None, 0))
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
    # The edge moves with the level curve of σ² one probe further in: δx = −δσ² / (∂σ²/∂x), with the
    # slope from a difference. What only scales σ moves that curve by about the probe, which is no
    # move.
    place -= jnp.where(place == 0, 0, safe_divide(move * 0.002 * probes[best], far - near))
    return jnp.where(held.any(), place, -sign * jnp.inf), (held & reached)[best].astype(std.dtype)


def _across(function: Callable[..., Array], t: Time, x: State, i: Array, place: Array) -> Array:
    """Return row i of b or of σ, with component i of x moved to this place."""
    row = 0 if len(x) == 1 else i  # A fixed index costs no kernel.
    return function(t, jnp.where(np.arange(len(x)) == row, place, x))[row]


def _first_zero(model: TracedModel, t: Time, x: State, i: Array, reach: Array) -> Array:
    """Find where row i of σ first vanishes or turns, going from x by multiples of `reach`."""
    sigma = functools.partial(_across, model.diffusion, t, x, i)
    at_x = sigma(x[i])

    def alike(place: Array) -> Array:
        return jnp.sum(sigma(place) * at_x) > 0

    places = x[i] + reach * np.append(0, SCAN).astype(x.dtype)
    k = jnp.maximum(jnp.argmin(jax.vmap(alike)(places)), 1)
    halvings = jnp.finfo(x.dtype).nmant + 8
    return bisect(lambda _, y, __: ~alike(y), places[k - 1], places[k], halvings)[1]
