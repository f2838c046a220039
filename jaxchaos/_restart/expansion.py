"""A scalar state's law as expansions: one from each node, over the last stretch before an output.

The noise of that stretch spans a cell, so the density is smooth without any smoothing, up to the
edge of a domain too.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._expansion import quadrature
from .._expansion.hermite import psi
from .._expansion.index_set import IndexSet
from .._law.cloud import Cloud
from .._law.law import Law
from .._law.stacked import finite
from .._model.problem import InitialValueProblem
from .._support.chunks import map_each
from .._support.compilation import compiled
from .._support.derivatives import nan_where, replace_where
from .._support.numerics import einsum, safe_divide, safe_norm, safe_sqrt
from .extrapolation import extrapolated
from .increments import from_gaussians
from .kick import Field, in_turn, kicked
from .march import COARSE, FINE, Earlier
from .nodes import Nodes
from .step import step

NARROWEST = 0.15  # Of the kernel that compares the levels, in standard deviations.

Points = Float[Array, " nodes"]


@functools.partial(compiled, static=(0,))
def expansions(order: int, problem: InitialValueProblem, clouds: Cloud) -> Law:
    """The laws at all times, with the means and variances of the clouds."""

    def one(cloud: Cloud) -> Law:
        cloud, failed = with_stand_in(problem, cloud)
        return nan_where(_law(order, problem, cloud, cloud.earlier), failed)

    return map_each(one, clouds)


def with_stand_in(problem: InitialValueProblem, cloud: Cloud) -> tuple[Cloud, Bool[Array, ""]]:
    """As `finite`, with earlier nodes from which a step stays finite."""
    cloud, failed = finite(cloud)
    if cloud.earlier is None:
        return cloud, failed
    start, nodes = jnp.broadcast_to(jax.lax.stop_gradient(problem.x0), (2, 1)), cloud.earlier.nodes
    nodes = nodes._replace(
        mean=replace_where(nodes.mean, failed, start), weights=nodes.weights + failed
    )
    return dataclasses.replace(cloud, earlier=cloud.earlier._replace(nodes=nodes)), failed


def _law(order: int, problem: InitialValueProblem, cloud: Cloud, earlier: Earlier) -> Law:
    """One step and two half steps from each node are extrapolated, coefficient by coefficient."""
    indices, rule = IndexSet.sparse([order, 2]), quadrature.gauss([order + 1, 3])
    points, masses = (jnp.asarray(a, cloud.mean.dtype) for a in rule)
    mean, x, weights = _positive(problem, earlier)
    start = Nodes(
        mean, 0 * mean, jnp.tile(x, len(masses))[None], jnp.outer(masses, weights).ravel()
    )

    def advance(nodes: Nodes, inputs: tuple[Array, Array, Array]) -> tuple[Nodes, None]:
        before, share, z = inputs
        elapsed, length = (
            earlier.elapsed[FINE] + before * earlier.duration[FINE],
            share * earlier.duration[FINE],
        )

        def noise(nodes: Nodes, sigma: Field, number: Array) -> Nodes:
            moved, _ = kicked(problem.model, nodes, sigma, from_gaussians(jnp.repeat(z, len(x))))
            return nodes._replace(offsets=moved[:, 0])

        time = functools.partial(problem.clock.inside, elapsed, length)
        return step(problem.model, time, length, nodes, in_turn(problem.model, noise, False)), None

    shares = jnp.asarray([[[0, 1], [0, 0.5]], [[1, 0], [0.5, 0.5]]], x.dtype)
    mixing = jnp.asarray([[[1, 0], [0, 0]], np.array([[1, 1], [1, -1]]) / 2**0.5], x.dtype)
    inputs = *shares, einsum("lsc,cq->lsq", mixing, points)
    ends = jax.vmap(lambda *a: jax.lax.scan(advance, start, a)[0].offsets)(*inputs)
    values = ends.reshape(2, len(masses), len(x))
    c = einsum("aq,lqj->lja", psi(indices, points) * masses[None], values)
    second = indices.indices[None, :, 1] > 0
    c = jnp.where(second, (4 / 3) ** 0.5 * c[FINE], (4 * c[FINE] - c[COARSE]) / 3)
    spread = jnp.sum(weights[:, None] * c * c)
    c = c[..., None] * safe_sqrt(safe_divide(cloud.central_moment(2)[0], spread))
    return Law(cloud.mean, weights, c[:, 0], c, None, indices, None, cloud.covariance_tangent)


def _positive(problem: InitialValueProblem, earlier: Earlier) -> tuple[Array, Points, Points]:
    """The fine nodes, reweighted by the cube root of their density over the coarse nodes'.

    That is the extrapolation to first order, and needs no negative weight.
    """
    nodes = earlier.nodes
    cloud = extrapolated(nodes, None)
    x, weights = nodes.offsets[:, 0], nodes.masses
    variance = cloud.variance()
    x *= safe_sqrt(safe_divide(variance, jnp.sum(weights * x * x, axis=1)))[:, None]
    t = problem.clock.inside(earlier.elapsed[FINE], earlier.duration[FINE], 0.5)
    sigma = jax.vmap(lambda y: safe_norm(problem.model.diffusion(t, cloud.mean + y)[0], 0))(x[FINE])
    width = safe_sqrt(sigma**2 * earlier.duration[FINE] / 2 + NARROWEST**2 * variance)
    z = (x[:, None, :] - x[FINE][None, :, None]) * safe_divide(1, width)[None, :, None]
    logs = jnp.log(einsum("lij,lj->li", jnp.exp(-z * z / 2), weights) + 1e-15)
    tilted = weights[FINE] * jnp.exp(jnp.tanh((logs[FINE] - logs[COARSE]) / 3))
    tilted /= tilted.sum()
    return cloud.mean, x[FINE] - jnp.sum(tilted * x[FINE]), tilted
