"""The record of what the walls have absorbed, and the whole law that it makes with the nodes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._law import law
from ..._law.cloud import Cloud, mixed
from ..._law.density import Spans
from ..._law.walled import Walled
from ..._model.problem import InitialValueProblem
from ..._support.derivatives import nan_derivative
from ..._support.numerics import kahan_add, safe_divide, safe_sqrt
from ..._support.types import State, Time
from ..march import COARSE, FINE, extrapolated
from ..nodes import Nodes, Offsets
from .bridge import PerNode

# The stretches of the horizon for which a moving wall keeps its exits apart. More give a finer
# density along its track, and a larger record.
SLOTS = 128
# A rate is rough if its doubt is above this share of it, and over the elapsed time adds up to a
# fifth of this in mass. The slopes of the masses are then NaN, and a higher share lets worse ones
# through. Without the check, a chance of ruin by the drift alone gets the slope 4.6 for −1.2.
ROUGH = 0.05
# The most by which a mass on the two levels is taken to differ. Beyond it the error follows no
# power of the step. A far tail can differ by many orders, and the estimate, which reads only the
# levels, would not see it blown up by the extrapolation.
MAX_RATIO = 4.0


class Absorbed(NamedTuple):
    """What one wall has taken. Places count from `origins`, so a fixed wall's are exactly 0."""

    # For each stretch of time: the mass, and the mean and variance of its place across the wall.
    slots: Float[Array, "*stack 3 slots"]
    rate: Float[Array, "*stack"]  # At the end of the last step.
    # A vector's whole states, as weighted points.
    offsets: Float[Array, "*stack d nodes"] | None
    weights: Float[Array, "*stack nodes"] | None


class Exits(NamedTuple):
    """The record that nodes or paths carry between walls."""

    # The probability of being alive: one for all nodes, or one for each path.
    alive: Float[Array, "*stack #paths"]
    absorbed: tuple[Absorbed, ...]  # For each absorbing wall.
    unseen: Float[Array, "*stack"]  # About the mass whose steps were too long to follow a wall.
    lived: Float[Array, "*stack"]  # The integral in time of the probability of being alive.

    def after(self, duration: Time, alive: Array, absorbed: tuple, unseen: Array) -> "Exits":
        """Return the record one step later."""
        lived = self.lived + duration * (self.alive.mean() + alive.mean()) / 2
        return Exits(alive, absorbed, self.unseen + jax.lax.stop_gradient(unseen), lived)


def origins(problem: InitialValueProblem) -> list[State]:
    """Return the start, moved onto each absorbing wall."""
    model, x0 = problem.model, jnp.asarray(problem.x0)
    levels = model.levels(problem.clock.inside(0 * problem.horizon, problem.horizon, 0.0))
    pairs = zip(model.structure.sides, levels, strict=True)
    return [x0.at[side.component].set(level) for side, level in pairs if side.absorbs]


def with_exits(problem: InitialValueProblem, nodes: Nodes, alive: PerNode) -> Nodes:
    """Give the first nodes an empty record, if there are walls."""
    structure, x = problem.model.structure, nodes.offsets
    if not structure.sides:
        return nodes
    zero, slots = jnp.zeros((), x.dtype), SLOTS if "levels" in structure.timed else 1
    points = (jnp.zeros_like(x), jnp.zeros_like(x[0])) if len(x) > 1 else (None, None)
    empty = Absorbed(jnp.zeros((3, slots), x.dtype), zero, *points)
    absorbed = tuple(empty for side in structure.sides if side.absorbs)
    return nodes._replace(exits=Exits(alive, absorbed, zero, zero))


def masses_of(exits: Exits) -> Float[Array, " parts"]:
    """Return the probability of being alive, and that of absorption by each wall."""
    masses = jnp.stack([exits.alive.mean(), *(a.slots[0].sum() for a in exits.absorbed)])
    return masses / masses.sum()


def without_paths(exits: Exits) -> Exits:
    """Drop all that a record holds for single paths, so that blocks can be added up."""
    absorbed = tuple(a._replace(offsets=None, weights=None) for a in exits.absorbed)
    return exits._replace(alive=exits.alive.mean(axis=-1, keepdims=True), absorbed=absorbed)


def added_up(total: Exits, block: Exits, share: float) -> Exits:
    """Add a block's record, by this share, to the total. Both are `without_paths`, over time."""
    scale = np.array([[share], [1], [1]], total.alive.dtype)[None]
    absorbed = tuple(
        a._replace(slots=jax.vmap(merged)(a.slots, b.slots * scale))
        for a, b in zip(total.absorbed, block.absorbed, strict=True)
    )
    both = (a._replace(absorbed=()) for a in (total, block))
    return jax.tree.map(lambda a, b: a + share * b, *both)._replace(absorbed=absorbed)


def with_mass(
    slots: Float[Array, "3 slots"], share: Time, masses: PerNode, places: PerNode, spread: Array
) -> Float[Array, "3 slots"]:
    """Add masses at these places to the slot for the time at a `share` of the horizon.

    `spread` is the variance of each about its place.
    """
    mass = countable(masses.sum())
    shares = masses * safe_divide(1, mass)
    first = places[0] if len(places) == 1 else places[jnp.argmax(masses)]
    mean = first + jnp.sum(shares * (places - first))
    variance = spread + jnp.sum(shares * (places - mean) ** 2)
    count = slots.shape[1]
    chosen = np.arange(count) == jnp.clip(share * count, 0, count - 1).astype(jnp.int32)
    return merged(slots, jnp.stack([mass, mean, variance])[:, None] * chosen[None])


def merged(one: Float[Array, "3 ..."], other: Float[Array, "3 ..."]) -> Float[Array, "3 ..."]:
    """Pool two sets of mass, mean and variance. Equal places give a variance of exactly 0."""
    mass, gap = one[0] + other[0], other[1] - one[1]
    share = safe_divide(other[0], mass)
    variance = (1 - share) * (one[2] + share * gap * gap) + share * other[2]
    return jnp.stack([mass, one[1] + share * gap, variance])


def centred(x: Offsets, weights: PerNode) -> tuple[State, Offsets]:
    """Return the mean of points whose weights sum to 1, and their offsets from it."""
    first = x[:, jnp.argmax(weights), None]
    shift = jnp.sum((x - first) * weights[None], axis=1, keepdims=True)
    return (first + shift)[:, 0], x - first - shift


def shares_of(masses: Float[Array, " n"]) -> Float[Array, " n"]:
    """Scale masses to a sum of 1. Even shares stand in where there is no mass."""
    total = countable(masses.sum())
    return jnp.where(total > 0, safe_divide(masses, total), 1 / len(masses))


def countable(mass: Array) -> Array:
    """Put 0 in place of a mass so small that the derivatives of a ratio would overflow."""
    return jnp.where(mass > least_mass(mass.dtype), mass, 0)


def least_mass(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).tiny) ** (1 / 3)


class Split(NamedTuple):
    """The paths that are alive, and then those that each wall has absorbed."""

    masses: Float[Array, "*levels parts"]
    nodes: list[Nodes]

    def whole(self) -> Nodes:
        """Return the nodes of all parts together."""
        if len(self.nodes) == 1:
            return self.nodes[0]
        cloud = mixed(self.masses, list(map(as_cloud, self.nodes)))
        return Nodes(cloud.mean, 0 * cloud.mean, cloud.offsets, cloud.weights)


def copies(problem: InitialValueProblem) -> int:
    """Count about how many clouds a law holds: its parts, alone and together."""
    structure = problem.model.structure
    return 2 * (1 + structure.absorbing) if structure.sides else 1


def split(problem: InitialValueProblem, nodes: Nodes) -> Split:
    """Split one level or one block of paths into its parts, each with weights that sum to 1.

    What a scalar's wall has absorbed in a slot becomes two points with its mean and variance.
    """
    exits, weights = nodes.exits, 1 if nodes.weights is None else nodes.weights
    if exits is None:
        return Split(jnp.ones(1, nodes.mean.dtype), [normalised(nodes)])
    parts = [normalised(nodes._replace(weights=exits.alive * weights))]
    for record, origin in zip(exits.absorbed, origins(problem), strict=True):
        mass, place, variance = record.slots
        x, weights = record.offsets, record.weights
        if x is None:
            x = jnp.concatenate([place - safe_sqrt(variance), place + safe_sqrt(variance)])[None]
            weights = jnp.tile(mass, 2)
        parts.append(normalised(Nodes(origin, 0 * origin, x, weights)))
    return Split(masses_of(exits), parts)


def normalised(nodes: Nodes) -> Nodes:
    """Return the nodes with weights that sum to 1, and with offsets from their mean."""
    shares = shares_of(jnp.broadcast_to(jnp.asarray(nodes.weights), nodes.offsets.shape[1:]))
    shift, x = centred(nodes.offsets, shares)
    return Nodes(*kahan_add(nodes.mean, shift, nodes.carry), x, shares)


def as_cloud(nodes: Nodes) -> Cloud:
    weights = jnp.asarray(nodes.weights)
    return Cloud(nodes.mean + nodes.carry, weights, nodes.offsets, len(weights))


def extrapolated_parts(problem: InitialValueProblem, elapsed: Array, nodes: Nodes) -> Walled:
    """Extrapolate each part of the law from both levels.

    Masses decay exponentially, so Richardson's rule is applied to their logarithms, which gives
    fine · (fine / coarse)^(1/3). The doubt in a rate is half the gap between the levels.
    """
    both = jax.vmap(lambda a: split(problem, a))(nodes)
    coarse, fine = countable(both.masses)
    ratio = jnp.where(coarse > 0, safe_divide(fine, coarse), 1).clip(1 / MAX_RATIO, MAX_RATIO)
    masses = both.masses[FINE] * jnp.cbrt(ratio)
    masses /= masses.sum()
    clouds = [extrapolated(a) for a in both.nodes]
    coarse, fine = rates_of(nodes.exits)
    finest = jax.tree.map(lambda a: a[FINE], nodes.exits)
    finest = finest._replace(lived=(4 * finest.lived - nodes.exits.lived[COARSE]) / 3)
    rates = jnp.maximum(4 * fine - coarse, 0) / 3, jnp.abs(fine - coarse) / 2
    # The nodes that make a rate rough make the slopes of the masses so.
    rough = rates[1] > jnp.maximum(ROUGH * rates[0], safe_divide(ROUGH / 5, elapsed))
    masses += nan_derivative(masses, rough.any())
    return walled(problem, elapsed, masses, clouds, finest, *rates)


def rates_of(exits: Exits) -> Float[Array, "*stack absorbing"]:
    """Return the rate of absorption at each absorbing wall."""
    empty = jnp.zeros((*exits.unseen.shape, 0), exits.unseen.dtype)
    return jnp.concatenate([empty, *(record.rate[..., None] for record in exits.absorbed)], -1)


def walled(
    problem: InitialValueProblem,
    elapsed: Array,
    masses: Float[Array, " parts"],
    clouds: list[Cloud],
    exits: Exits,
    rates: Float[Array, " absorbing"],
    doubts: Float[Array, " absorbing"],
) -> Walled:
    """Assemble the law between walls. Each slot becomes an even span of the same variance."""
    model, whole = problem.model, mixed(masses, clouds)
    i, spans = model.structure.sides[0].component, [jnp.zeros((4, 0), masses.dtype)]
    for total, record, origin in zip(masses[1:], exits.absorbed, origins(problem), strict=True):
        mass, place, variance = record.slots
        middle, half = origin[i] + place, safe_sqrt(3 * variance)
        spans.append(jnp.stack([total * shares_of(mass), middle, middle - half, middle + half]))

    t, pairs = problem.clock.inside(0 * elapsed, elapsed, 1.0), jnp.zeros((3, 2), masses.dtype)
    levels, ends = model.both_levels(t), np.flatnonzero(model.structure.absorbs)
    pairs = pairs.at[:, ends].set(jnp.stack([masses[1:], rates, jax.lax.stop_gradient(doubts)]))
    on_walls = jnp.stack([clouds[0].mean.at[i].set(level) for level in levels])
    noisy = (jax.vmap(model.diffusion, (None, 0))(t, on_walls)[:, i] != 0).any(axis=1)
    spread = clouds[0].variance() + (clouds[0].mean - whole.mean) ** 2
    return Walled(
        whole.mean,
        whole.weights,
        whole.offsets,
        whole.count,
        masses=masses,
        clouds=tuple(clouds),
        stopped=Spans(*jnp.concatenate(spans, 1)),
        record=law.Exits(pairs[0], pairs[1], pairs[2], exits.lived, levels, spread),
        vanishes=(noisy & model.structure.absorbs).astype(masses.dtype),
        unseen=exits.unseen,
        component=i,
    )
