"""E f(X) for any f, kinks and jumps included, as a sum over weighted points."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._expansion import quadrature
from .._jaxprs.components import components_read
from .._jaxprs.interpreter import shape_of
from .._model.tracing import split_function
from .._support.checks import is_concrete
from .._support.chunks import map_chunks
from .._support.compilation import compiled
from .._support.derivatives import checkpoint, nan_where
from .._support.numerics import einsum, safe_divide
from .boundaries import boundary_terms
from .cloud import Cloud
from .conditionals import Conditionals, normal_cdf
from .law import Law
from .marginals import each_component
from .smoothing import marginal
from .stacked import each_time, finite

KNOTS = 128
CELLS_PER_KNOT = 256
POINTS = KNOTS * CELLS_PER_KNOT
BLOCK = 2**10
MAX_HELD = 2**24  # numbers in the values of f
# f may be undefined on this much of the law: polynomial tails leave the process's domain.
MAX_UNDEFINED_MASS = 1e-3


class Cubature(NamedTuple):
    x: Float[Array, "points d"]
    masses: Float[Array, " points"]
    safe: Float[Array, " d"]  # A point where any sensible f is defined.
    distortion: Float[Array, " 1"]


def expect(f: Callable[[Array], PyTree], laws: Law | Cloud) -> tuple[PyTree, Float[Array, " time"]]:
    """E f(X) for stacked laws, and how far each one's density is distorted."""
    size, scattered = laws.mean.shape[1], isinstance(laws, Cloud)
    state = jax.ShapeDtypeStruct((size,) if size > 1 else (), laws.mean.dtype)
    traced = jax.make_jaxpr(f)(state)
    # A scalar state's points are fixed, so only what f reads can move a boundary.
    moving = not is_concrete(traced.consts, laws if size > 1 else None)
    function, constants = split_function(traced) if moving or scattered else (None, [])
    pieces = function is not None and (function.switches.size or function.switches.hidden)
    if scattered and pieces and len(read := components_read(traced)) == 1:
        # Across a kink, a component's smooth law is more exact than the points.
        marginals = each_time(_marginal(*read), 1, laws)
        return expect(lambda x: f(jnp.broadcast_to(x.reshape(()), state.shape)), marginals)

    def average(laws: Law | Cloud) -> tuple[PyTree, Array]:
        laws, failed, points = _cubatures(laws)
        values, treedef = jax.tree.flatten(jax.vmap(functools.partial(_average, f))(points))
        terms = [values]
        if function is not None and pieces and moving:
            terms.append(boundary_terms(function, constants, laws, points.x, points.masses))
        if laws.covariance_tangent is not None:
            terms.append(jax.vmap(functools.partial(_from_a_point, f))(laws))
        return treedef.unflatten(_total(terms, failed)), points.distortion[:, 0]

    entries = size + sum(shape_of(a).size for a in traced.out_avals)
    # Without a loop nothing is compiled for `f`, which is new at almost every call.
    points = laws.weights.shape[1] if scattered else POINTS
    return map_chunks(average, laws, max(1, MAX_HELD // (entries * points)))


@functools.cache
def _marginal(i: int) -> Callable[[Cloud], Law]:
    return functools.partial(marginal, i=i)


@compiled
def _cubatures(laws: Law | Cloud) -> tuple[Law | Cloud, Bool[Array, " time"], Cubature]:
    laws, failed = jax.vmap(finite)(laws)
    return laws, failed, map_chunks(jax.vmap(_cubature), laws, 32 if laws.mean.shape[1] > 1 else 1)


def _cubature(law: Law | Cloud) -> Cubature:
    """Points and masses that stand for the law."""
    if isinstance(law, Cloud):
        x = law.mean[None] + law.offsets.T
        return Cubature(x, law.weights, x[jnp.argmax(law.weights)], jnp.zeros_like(x[0, :1]))
    if len(law.mean) > 1:
        return _on_sobol_points(law)
    (x, masses, safe), distortion = each_component(functools.partial(_on_grid, law), law)
    return Cubature(x, masses[:, 0], safe, distortion)


def _average(function: Callable[[Array], PyTree], cubature: Cubature) -> PyTree:
    """Σ mass · f(x), over the points where f is finite."""
    x, masses, safe, _ = cubature
    values = jax.tree.leaves(jax.vmap(function)(jax.lax.stop_gradient(x)))
    good = functools.reduce(jnp.logical_and, map(_finite, values))
    values = jax.vmap(function)(jnp.where(good[:, None], x, safe[None]))
    return jax.tree.map(functools.partial(_weighted, masses, good), values)


def _from_a_point(function: Callable[[Array], PyTree], law: Law | Cloud) -> list[Array]:
    """0, with the slope tr(C′ f″) / 2 that a law without any spread gains in time."""
    mean, tangent = jax.lax.stop_gradient(law.mean), jnp.asarray(law.covariance_tangent)
    steps = jnp.finfo(mean.dtype).eps ** (1 / 3) * jnp.where(mean == 0, 1, jnp.abs(mean))
    point = (law.variance() == 0).all()
    moves = jnp.where(point, tangent, 0) / (4 * steps[:, None])

    def values(moves: Array) -> list[Array]:
        offsets = jnp.diag(steps) + moves
        return jax.tree.leaves(
            jax.vmap(function)(mean[None] + jnp.concatenate([offsets, -offsets]))
        )

    gaps = (a * 1.0 - b for a, b in zip(values(moves), values(jnp.zeros_like(moves)), strict=True))
    return [jnp.where(point & jnp.isfinite(a), a, 0).sum(axis=0) for a in gaps]


@jax.jit
def _total(terms: list[list[Array]], failed: Bool[Array, " time"]) -> list[Array]:
    return jax.vmap(nan_where)(
        [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)], failed
    )


@jax.jit
def _finite(values: Array) -> Array:
    return jnp.isfinite(values).reshape(len(values), -1).all(axis=1)


@jax.jit
def _weighted(masses: Array, good: Array, values: Array) -> Array:
    masses = masses * good
    total = masses.sum() * jnp.where(masses.sum() < 1 - MAX_UNDEFINED_MASS, jnp.nan, 1)
    # Summing from a typical value keeps a large constant from swamping the derivatives.
    values = values.astype(jnp.result_type(values, masses))
    typical = values[jnp.argmax(masses)]
    return typical + einsum("q,q...->...", masses / total, values - typical[None])


def _on_grid(
    law: Law, mixture: Conditionals, mean: Array, unit: Array, random: Array
) -> tuple[Array, Array, Array]:
    """The midpoint rule on cells that carry no gradient, so f is never differentiated in x.

    The cdf is found at a few knots. Between them its score is a rising cubic.
    """
    reach = 8 if mean.dtype == np.float64 else 6
    z = jnp.linspace(-reach, reach, KNOTS // 2 + 1, dtype=mean.dtype)
    knots = jax.lax.stop_gradient(mixture).rough_quantile(z)
    # Even knots resolve a trough between two peaks, where quantiles are far apart.
    even = jnp.linspace(knots[KNOTS // 8], knots[-KNOTS // 8], KNOTS // 2)
    knots, origin = jnp.sort(jnp.concatenate([knots, even])), jax.lax.stop_gradient(mean)
    shift = (mean - origin) / unit
    score, slope = mixture.score(knots - shift)

    s = np.linspace(0, 1, CELLS_PER_KNOT + 1, dtype=mean.dtype)
    width, rise = jnp.diff(knots), jnp.diff(score)
    left, right = (jnp.minimum(a * width, 3 * rise) for a in (slope[:-1], slope[1:]))
    cubics = np.stack([s**0, s * s * (3 - 2 * s), s * (1 - s) ** 2, -s * s * (1 - s)])
    z = einsum("nk,ns->ks", jnp.stack([score[:-1], rise, left, right]), cubics)
    side = jnp.where(z[:, :1] > 0, -1, 1).astype(z.dtype)
    masses = (side * jnp.diff(normal_cdf(side * z))).ravel()
    y = (knots[:-1, None] + width[:, None] * (s[None, 1:] + s[None, :-1]) / 2).ravel()
    wanted = jnp.stack([jnp.ones_like(shift), shift, law.variance()[0] / unit**2 + shift**2])
    masses = jnp.where(random, _matched(masses, y, wanted), 1 / POINTS)
    return jnp.where(random, origin + unit * y, mean), masses, origin


def _matched(masses: Array, y: Array, wanted: Float[Array, " 3"]) -> Array:
    """Masses tilted a little, so that they give the law's own total, mean and variance."""
    powers = jnp.stack([jnp.ones_like(y), y, y * y])
    tilts = powers / jnp.sqrt(1 + powers[2:] ** 2 / 256) * jax.lax.stop_gradient(masses)[None]
    rows = einsum("iq,jq->ji", powers, tilts)
    # Cramer's rule, as a library's solver would tie the program to one platform.
    inverse = jnp.cross(jnp.roll(rows, -1, 0), jnp.roll(rows, -2, 0))
    inverse = safe_divide(inverse, jnp.sum(rows[0] * inverse[0]))
    gap = wanted - einsum("iq,q->i", powers, masses)
    return masses + einsum("j,jq->q", einsum("ji,i->j", inverse, gap), tilts)


def _on_sobol_points(law: Law) -> Cubature:
    rule = _rule(law.all_indices.modes * law.indices.noises, law.indices.noises)
    blocks = jnp.asarray(
        rule.points.reshape(len(rule.points), -1, BLOCK).swapaxes(0, 1), law.mean.dtype
    )
    x = jax.lax.map(checkpoint(lambda xi: law.at(xi)[0]), blocks).reshape(-1, len(law.mean))
    masses = jnp.asarray(rule.weights, x.dtype)
    x = x - einsum("q,qd->d", masses, x)[None]
    return Cubature(law.mean[None] + x, masses, law.mean, jnp.zeros_like(masses[:1]))


@functools.lru_cache(maxsize=2)
def _rule(columns: int, noises: int) -> quadrature.Rule:
    leading = np.arange(columns) < min(2 * noises, quadrature.WIDENED_COLUMNS)
    return quadrature.sobol(
        np.where(leading, quadrature.WIDENING, 1), max(BLOCK, min(POINTS, 2**23 // columns))
    )
