"""E f(X) for any f, kinks and jumps included, as a sum over weighted points."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._expansion import quadrature
from .._expansion.hermite import psi, written_out
from .._jaxprs.components import components_read
from .._jaxprs.domain import run_with_finite_slopes
from .._jaxprs.interpreter import shape_of
from .._jaxprs.operations import is_defined_everywhere
from .._model.domain import Domain
from .._model.tracing import split_function
from .._support.checks import is_concrete
from .._support.chunks import map_chunks, map_each
from .._support.compilation import compiled
from .._support.derivatives import checkpoint, nan_where
from .._support.numerics import einsum, materialised
from .._support.one_kernel import unless_transformed
from .boundaries import boundary_terms, jump_terms
from .cloud import Cloud
from .conditionals import normal_cdf
from .forms import Doubts, Forms
from .law import Law
from .marginals import Component, each_component
from .smoothing import marginal
from .stacked import each_time, finite
from .tabulation import solved

KNOTS = 128
CELLS_PER_KNOT = 256
POINTS = KNOTS * CELLS_PER_KNOT
BLOCK = 2**10
MAX_WRITTEN_OUT = 256  # terms, beyond which their compilation takes too long
MAX_HELD = 2**24  # numbers in the values of f
# Where f is undefined on more of the law than the first share, its mean is NaN. Less is the far
# tail of a Gaussian, which every law has. A method may also put the second share on or beyond an
# edge that the process never reaches, as a polynomial's tail does. That is not counted.
MAX_UNDEFINED, MAX_STRAY = 1e-12, 1e-3


class Cubature(NamedTuple):
    x: Float[Array, "points d"]
    masses: Float[Array, " points"]
    doubts: Doubts


def expect(
    f: Callable[[Array], PyTree], forms: Forms, blurred: Callable[[Cloud], Cloud]
) -> tuple[PyTree, Doubts]:
    """E f(X) for laws on one leading axis, and each one's doubts.

    `blurred` gives a restart's nodes as the many more points that a jump of f needs.
    """
    laws = forms.law
    size, scattered = laws.mean.shape[1], isinstance(laws, Cloud) and not forms.is_table
    state = jax.ShapeDtypeStruct((size,) if size > 1 else (), laws.mean.dtype)
    traced, shapes = jax.make_jaxpr(f, return_shape=True)(state)
    # A scalar state's points are fixed, so only what f reads can move a boundary.
    moving = not is_concrete(traced.consts, laws if size > 1 else None)
    function, constants = split_function(traced)
    pieces = function.has_pieces
    if scattered and pieces and len(read := components_read(traced)) == 1:
        # Across a kink, a component's smooth law is more exact than the points.
        table = forms.table if forms.component in read else None
        own = Forms(each_time(_marginal(*read, table is None), 1, laws), table)
        return expect(lambda x: f(jnp.broadcast_to(x.reshape(()), state.shape)), own, blurred)
    domain = None if is_defined_everywhere(traced) else laws.domain
    if not pieces:  # The moments are right as they are, also where the law leaves its domain.
        forms = forms._replace(law=dataclasses.replace(laws, domain=None))
    jumps = function.switches.may_jump or function.switches.opaque
    blurs = jumps and isinstance(laws, Cloud) and size > 1 and laws.size < laws.weights.shape[1]

    def values(x: Array) -> list[Array]:
        if moving:
            return run_with_finite_slopes(function.closed, [*constants, x.reshape(state.shape)])
        return jax.tree.leaves(f(x))

    def average(laws: tuple[Forms, Domain | None]) -> tuple[list[Array], Doubts]:
        forms, failed, points = _cubatures(laws[0])
        averaged = jax.vmap(functools.partial(_average, values))
        terms = [averaged(points.x, points.masses, laws[1])]
        if blurs:
            finer = _cubatures(Forms(each_time(blurred, 1, forms.law)))[2]
            terms.append(_corrections(averaged(finer.x, finer.masses, laws[1]), terms[0]))
        if pieces and moving:
            terms.append(boundary_terms(function, constants, forms, points.x, points.masses))
        if size == 1 and function.switches.size and function.switches.may_jump and not scattered:
            terms.append(jump_terms(function, constants, forms, points.x))
        if forms.law.covariance_tangent is not None:
            terms.append(jax.vmap(functools.partial(_from_a_point, f))(forms.law))
        return _total(terms, failed), points.doubts

    entries = size + sum(shape_of(a).size for a in traced.out_avals)
    # Without a loop nothing is compiled for `f`, which is new at almost every call.
    points = 4 * POINTS if blurs else laws.weights.shape[1] if scattered else POINTS
    means, doubts = map_chunks(average, (forms, domain), max(1, MAX_HELD // (entries * points)))
    return jax.tree.structure(shapes).unflatten(means), doubts


@functools.cache
def _marginal(i: int, smoothed: bool) -> Callable[[Cloud], Law | Cloud]:
    return functools.partial(marginal if smoothed else Cloud.component, i=i)


@compiled
def _cubatures(forms: Forms) -> tuple[Forms, Bool[Array, " time"], Cubature]:
    forms, failed = jax.vmap(finite)(forms)
    width = 32 if forms.mean.shape[1] > 1 else 1
    return forms, failed, map_each(_cubature, forms, width)


def _cubature(forms: Forms) -> Cubature:
    """Points and masses that stand for the law."""
    law, table, none = forms.law, forms.table, Doubts(*[jnp.zeros_like(forms.mean[:1])] * 3)
    if table is not None and forms.is_table:
        x, masses = table.cells()
        doubts = jax.tree.map(lambda a: a[None], Doubts.of_table(table))
        return Cubature(x[:, None], masses, doubts)
    if isinstance(law, Cloud):
        return Cubature(law.mean[None] + law.offsets.T, law.weights, none)
    if len(law.mean) > 1:
        return Cubature(*_on_sobol_points(law), none)
    (x, masses), doubts = each_component(functools.partial(_on_grid, law), law)
    return Cubature(x, masses[:, 0], doubts)


def _average(
    function: Callable[[Array], list[Array]],
    x: Float[Array, "points d"],
    masses: Float[Array, " points"],
    domain: Domain | None,
) -> list[Array]:
    """Σ mass · f(x) for each entry of f. One that is undefined beyond an edge is read on it."""
    values, stray = jax.vmap(function)(x), jnp.zeros(len(x), bool)
    if domain is not None:
        confined, stray = _confined(x, domain)
        values = list(map(_defined_or, values, jax.vmap(function)(confined)))
    return [_weighted(masses, stray, a) for a in values]


@jax.jit
def _confined(x: Float[Array, "points d"], domain: Domain) -> tuple[Array, Bool[Array, " points"]]:
    """The points within the domain, and which lie on an edge that paths do not reach."""
    low, high = domain.ends[:, None]
    beyond = jnp.stack([x <= low, x >= high])
    stray = (beyond & (domain.reached[:, None] == 0)).any(axis=(0, 2))
    return jnp.where(beyond[0], low, jnp.where(beyond[1], high, x)), stray


@jax.jit
def _defined_or(values: Array, others: Array) -> Array:
    return jnp.where(jnp.isnan(values), others, values)


@jax.jit
def _corrections(better: list[Array], values: list[Array]) -> list[Array]:
    """What turns the values into the better ones, and leaves their derivatives."""
    gaps = map(jnp.subtract, *jax.lax.stop_gradient((better, values)))
    return [jnp.where(jnp.isfinite(gap), gap, 0) for gap in gaps]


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
def _weighted(masses: Array, stray: Array, values: Array) -> Array:
    good = jnp.isfinite(values)
    values = jnp.where(good, values, 0).astype(jnp.result_type(values, masses))
    kinds = jnp.abs(jax.lax.stop_gradient(masses))[None] * jnp.stack([~stray, stray])
    undefined, strayed = einsum("kq,q...->k...", kinds, (~good).astype(masses.dtype))
    total = einsum("q,q...->...", masses, good.astype(masses.dtype))
    # Summing from a typical value keeps a large constant from swamping the derivatives.
    typical = values[jnp.argmax(masses)]
    rest = einsum("q,q...->...", masses, jnp.where(good, values - typical[None], 0))
    lost = (undefined > MAX_UNDEFINED) | (strayed > MAX_STRAY)
    return nan_where(typical + rest / jnp.where(lost, 1, total), lost)


def _on_grid(law: Law, own: Component) -> tuple[tuple[Array, Array], Array]:
    """The midpoint rule on cells that carry no gradient, so f is never differentiated in x.

    The cdf is found at a few knots. Between them its score is a rising cubic.
    """
    mixture, mean, unit, random = own[:4]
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
    x = own.confined(jnp.where(random, origin + unit * y, mean))
    return (x, masses), own.unresolved.max()


def _matched(masses: Array, y: Array, wanted: Float[Array, " 3"]) -> Array:
    """Masses tilted a little, so that they give the law's own total, mean and variance."""
    powers = jnp.stack([jnp.ones_like(y), y, y * y])
    tilts = powers / jnp.sqrt(1 + powers[2:] ** 2 / 256) * jax.lax.stop_gradient(masses)[None]
    gap = wanted - einsum("iq,q->i", powers, masses)
    return masses + einsum("j,jq->q", solved(einsum("iq,jq->ji", powers, tilts), gap), tilts)


def _on_sobol_points(law: Law) -> tuple[Float[Array, "points d"], Float[Array, " points"]]:
    rule = _rule(law.all_indices.modes * law.indices.noises, law.indices.noises)
    indices, xi = law.all_indices, rule.points.astype(law.mean.dtype)

    def in_blocks(c: Array) -> Array:
        blocks = jnp.asarray(xi.reshape(len(xi), -1, BLOCK).swapaxes(0, 1))
        each = checkpoint(lambda xi: einsum("ad,aq->qd", c, psi(indices, xi)))
        return jax.lax.map(each, blocks).reshape(-1, c.shape[1])

    def at_once(c: Array) -> Array:
        points = jax.lax.optimization_barrier(jnp.asarray(xi))  # XLA would fold it for seconds.
        return materialised(jnp.stack([written_out(indices, a, points) for a in c.T])).T

    c = law.centred[0]
    x = (unless_transformed(at_once, in_blocks) if c.size <= MAX_WRITTEN_OUT else in_blocks)(c)
    masses = jnp.asarray(rule.weights, x.dtype)
    x = x - einsum("q,qd->d", masses, x)[None]
    return law.mean[None] + x, masses


@functools.lru_cache(maxsize=2)
def _rule(columns: int, noises: int) -> quadrature.Rule:
    leading = np.arange(columns) < min(2 * noises, quadrature.WIDENED_COLUMNS)
    return quadrature.sobol(
        np.where(leading, quadrature.WIDENING, 1), max(BLOCK, min(POINTS, 2**23 // columns))
    )
