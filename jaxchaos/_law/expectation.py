"""E f(X) for any f, kinks and jumps included, as a sum over the points of a cubature.

Where f has pieces, terms are added to that sum: for the cells that a jump cuts, for a law with too
few points, and for the derivatives that come from moving boundaries (see `boundaries`).
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._jaxprs.degree import components_read
from .._jaxprs.domain import run_with_finite_slopes
from .._jaxprs.interpreter import shape_of
from .._jaxprs.operations import is_defined_everywhere
from .._model.edges import Domain
from .._model.tracing import split_function
from .._support.checks import is_concrete
from .._support.chunks import map_chunks, map_each
from .._support.compilation import compiled
from .._support.derivatives import nan_where
from .._support.numerics import einsum
from .boundaries import boundary_terms, jump_terms
from .law import Cubature, Doubts, Law, each_time, finite
from .marginals import POINTS

# At most about so many values of f are held at once, which bounds the memory.
MAX_HELD = 2**24
# Where f is undefined on more of the law than the first share, its mean is NaN. Less is the far
# tail of a Gaussian, which every law has. A method may also put the second share on or beyond an
# edge that the process never reaches, as a polynomial's tail does. That is not counted.
# Higher shares give fewer NaNs, and let a mean leave out more of the law in silence.
MAX_UNDEFINED, MAX_STRAY = 1e-12, 1e-3


def expect(f: Callable[[Array], PyTree], laws: Law) -> tuple[PyTree, Doubts]:
    """Return E f(X) for laws on one leading axis, and each one's doubts."""
    size, scattered = laws.mean.shape[1], laws.discrete
    state = jax.ShapeDtypeStruct((size,) if size > 1 else (), laws.mean.dtype)
    traced, shapes = jax.make_jaxpr(f, return_shape=True)(state)
    # A scalar state's points are fixed, so only what f reads can move a boundary.
    moving = not is_concrete(traced.consts, laws if size > 1 else None)
    function, constants = split_function(traced)
    pieces = function.has_pieces
    if scattered and pieces and len(read := components_read(traced)) == 1:
        # Across a kink, a component's smooth law is more exact than the points.
        smooth = each_time(_smoothed(*read), 1, laws)
        return expect(lambda x: f(jnp.broadcast_to(x.reshape(()), state.shape)), smooth)
    domain = None if is_defined_everywhere(traced) else laws.domain
    if not pieces:  # The moments are right as they are, also where the law leaves its domain.
        laws = dataclasses.replace(laws, domain=None)
    jumps = function.switches.may_jump or function.switches.opaque
    blurs = jumps and size > 1 and laws.blurs

    def values(x: Array) -> list[Array]:
        if moving:
            return run_with_finite_slopes(function.closed, [*constants, x.reshape(state.shape)])
        return jax.tree.leaves(f(x))

    def average(chunk: tuple[Law, Domain | None]) -> tuple[list[Array], Doubts]:
        stack, failed, points = _cubatures(chunk[0], pieces)
        averaged = jax.vmap(functools.partial(_average, values))
        terms = [averaged(points.x, points.masses, chunk[1])]
        if blurs:
            finer = _cubatures(each_time(_blurred, 1, stack), pieces)[2]
            terms.append(_corrections(averaged(finer.x, finer.masses, chunk[1]), terms[0]))
        if pieces and moving:
            terms.append(boundary_terms(function, constants, stack, points.x, points.masses))
        if size == 1 and function.switches.size and function.switches.may_jump and not scattered:
            terms.append(jump_terms(function, constants, stack, points.x))
        if stack.covariance_tangent is not None:
            terms.append(jax.vmap(functools.partial(_from_a_point, f))(stack))
        return _total(terms, failed), points.doubts

    entries = size + sum(shape_of(a).size for a in traced.out_avals)
    # Without a loop nothing is compiled for `f`, which is new at almost every call.
    points = 4 * POINTS if blurs else laws.weights.shape[1] if scattered else POINTS
    means, doubts = map_chunks(average, (laws, domain), max(1, MAX_HELD // (entries * points)))
    return jax.tree.structure(shapes).unflatten(means), doubts


def _blurred(law: Law) -> Law:
    return law.blurred()


@functools.cache
def _smoothed(i: int) -> Callable[[Law], Law]:
    """Return the same function for the same i, so that its compiled code is reused."""
    return lambda law: law.smoothed(i)


@functools.partial(compiled, static=(1,))
def _cubatures(laws: Law, rough: bool) -> tuple[Law, Bool[Array, " time"], Cubature]:
    """Return the laws with stand-ins for failed ones, which those are, and their cubatures."""
    laws, failed = jax.vmap(finite)(laws)
    width = 32 if laws.mean.shape[1] > 1 else 1
    return laws, failed, map_each(lambda law: law.cubature(rough), laws, width)


def _average(
    function: Callable[[Array], list[Array]],
    x: Float[Array, "points d"],
    masses: Float[Array, " points"],
    domain: Domain | None,
) -> list[Array]:
    """Return Σ mass · f(x) for each entry of f. One undefined beyond an edge is read on it."""
    values, stray = jax.vmap(function)(x), jnp.zeros(len(x), bool)
    if domain is not None:
        confined, stray = _confined(x, domain)
        values = list(map(_defined_or, values, jax.vmap(function)(confined)))
    return [_weighted(masses, stray, a) for a in values]


@jax.jit
def _confined(x: Float[Array, "points d"], domain: Domain) -> tuple[Array, Bool[Array, " points"]]:
    """Move the points into the domain, and say which lie on an edge that paths do not reach."""
    low, high = domain.ends[:, None]
    beyond = jnp.stack([x <= low, x >= high])
    stray = (beyond & (domain.reached[:, None] == 0)).any(axis=(0, 2))
    return jnp.where(beyond[0], low, jnp.where(beyond[1], high, x)), stray


@jax.jit
def _defined_or(values: Array, others: Array) -> Array:
    return jnp.where(jnp.isnan(values), others, values)


@jax.jit
def _corrections(better: list[Array], values: list[Array]) -> list[Array]:
    """Return the terms that turn the values into the better ones, and leave their derivatives."""
    gaps = map(jnp.subtract, *jax.lax.stop_gradient((better, values)))
    return [jnp.where(jnp.isfinite(gap), gap, 0) for gap in gaps]


def _from_a_point(function: Callable[[Array], PyTree], law: Law) -> list[Array]:
    """Return zeros with the slope tr(C′ f″)/2 that E f(X) has where the law is one point.

    That is Itô's term at t0. A cubature whose points all coincide misses it, and would give E X²
    the slope 0 in place of σ². It is taken from first derivatives of f, at the mean ± h along each
    axis i. Those two points are moved by ± C′ᵢ/(4h), where C′ᵢ is row i of `covariance_tangent`.
    That changes the sum of their values by (∇f(+h) − ∇f(−h)) · C′ᵢ/(4h), which tends to (f″C′)ᵢᵢ/2.
    """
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
    """Add up the terms of each result, and make it NaN where the solve failed."""
    return jax.vmap(nan_where)(
        [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)], failed
    )


@jax.jit
def _weighted(masses: Array, stray: Array, values: Array) -> Array:
    """Return the mean of the values that are finite, or NaN if the others have too much mass."""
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
