"""A vector's nodes as a smooth law, for a function that jumps across several components.

A few nodes hold the moments of their cell, but not how its mass lies on the two sides of a
boundary. So the nodes are grouped into boxes again, and each box becomes a Gaussian with its mass,
mean and covariance, on many more points.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._expansion import quadrature
from .._law.cloud import Cloud
from .._support.numerics import cholesky, einsum, power_below, safe_divide
from .compression import Points, Scattered, boxes

POINTS = 2**16  # For each level. Fewer are quicker, and make a probability noisier.


def blurred(cloud: Cloud) -> Cloud:
    """Of a restart's cloud, in which the two levels have equally many nodes."""
    x, weights = (
        jnp.stack(jnp.split(a, 2, axis=-1))
        for a in jax.lax.stop_gradient((cloud.offsets, cloud.weights))
    )
    x, weights = jax.vmap(_blurred)(x, weights)
    return Cloud(cloud.mean, weights.ravel(), jnp.concatenate(x, axis=1), weights.shape[1])


def _blurred(x: Scattered, weights: Points) -> tuple[Float[Array, "d more"], Float[Array, " more"]]:
    size, masses = len(x), weights / weights.sum()
    count = power_below(len(weights) // (2 * size))
    unit = safe_divide(1, jnp.sum(abs(x) * masses[None], axis=1, keepdims=True))
    box = boxes(list(x * unit), masses, jnp.int32(count.bit_length() - 1), count)
    total = functools.partial(jax.ops.segment_sum, segment_ids=box, num_segments=count)
    shares = safe_divide(masses, total(masses)[box])[:, None]
    # Counted from one of its nodes, a box whose nodes coincide stays a point.
    first = x.T[jax.ops.segment_max(jnp.arange(len(box)), box, count).clip(0)]
    mean = first + total(shares * (x.T - first[box]))
    gaps = x.T - mean[box]
    covariance = total((shares * gaps)[:, :, None] * gaps[:, None])
    least = 64 * jnp.finfo(x.dtype).eps * jnp.diagonal(covariance, axis1=1, axis2=2)
    z = _gaussians(size, count).astype(x.dtype)
    points = mean.T[..., None] + einsum("bkd,bkp->dbp", jax.vmap(cholesky)(covariance, least), z)
    return points.reshape(size, -1), jnp.repeat(total(weights) / z.shape[2], z.shape[2])


@functools.lru_cache(maxsize=2)
def _gaussians(size: int, count: int) -> Float[np.ndarray, "boxes d points"]:
    """Other Sobol points for each box, with a mean of exactly 0 and a covariance of exactly 1."""
    total = count * max(POINTS // count, 4 * size)
    half = quadrature.sobol(np.ones(size), total).points[:, : total // 2].reshape(size, count, -1)
    z = np.concatenate([half, -half], axis=2).swapaxes(0, 1)
    return np.linalg.solve(np.linalg.cholesky(z @ z.swapaxes(1, 2) / z.shape[2]), z)
