"""The Gaussians that drive sampled paths, a block of paths at a time.

The slowest cosine modes of each noise come from Sobol points. Each replicate shifts the digits of
the same points, so that their scatter shows the error. For the rest, each block and step takes a
random stretch of one pool of shuffled quantiles, which is far cheaper than drawing anew.

Let z hold a path's increments from the pool, C the orthonormal cosines over the steps, and y the
Sobol Gaussians. Then z + C (y − Cᵀz) has the modes y, and is again a standard Gaussian.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._model.start import Normal, Start
from .._support.derivatives import tangent_only
from .._support.numerics import einsum, materialised, safe_divide

# More replicates give a surer standard error, but each has fewer Sobol points, and so gains less.
REPLICATES = 32
# The most modes that one noise, and that all together, take from Sobol points. More would make more
# of a path quasi-random, but each mode costs a product with all steps.
MAX_MODES, MAX_COLUMNS = 16, 96
# The number of quantiles. A larger pool reaches further into the tails, and fits the cache worse.
POOL = 2**17


class Draws(NamedTuple):
    """The tables from which the Gaussians of all paths are made.

    The binary digits of a path's Sobol point are those of its place in `paths` and of its block's
    row in `blocks`, added modulo 2.
    """

    paths: UInt32[Array, "columns width"]
    blocks: UInt32[Array, "blocks columns"]  # The replicates take turns.
    key: UInt32[Array, " 2"]
    pool: Float[Array, " pool"]  # Its first `width` entries come again at the end.
    start_paths: UInt32[Array, "starts width"]  # Likewise for a random start: the first columns.
    start_blocks: UInt32[Array, "blocks starts"]


@functools.lru_cache(maxsize=8)
def draws_for(blocks: int, width: int, noises: int, starts: int, seed: int) -> Draws:
    """Make the tables for `blocks` of `width` paths: whole replicates, and a power of 2."""
    from scipy.stats import norm, qmc  # SciPy's statistics take a second to import.

    rng, columns = np.random.default_rng(seed), starts + noises * _modes(noises)
    sequence = qmc.Sobol(max(columns, 1), bits=32, rng=rng)

    def digits(count: int) -> np.ndarray:
        return (sequence.random(count)[:, :columns] * 2**32).astype(np.uint32)

    paths = digits(width)
    heads = [paths[0], *(digits(width)[0] for _ in range(blocks // REPLICATES - 1))]
    shifts = rng.integers(2**32, size=(REPLICATES, columns), dtype=np.uint32)
    shifted = (np.array(heads)[:, None] ^ shifts[None]).reshape(blocks, columns)
    key, later, first = rng.integers(2**32, size=2, dtype="u4"), slice(starts, None), slice(starts)
    pool = norm.ppf((rng.permutation(POOL) + 0.5) / POOL)
    pool = np.resize(pool / pool.std(), POOL + width).astype(np.float32)
    parts = paths.T[later], shifted[:, later], key, pool, paths.T[first], shifted[:, first]
    with jax.ensure_compile_time_eval():
        return Draws(*map(jnp.asarray, parts))


def gaussians(
    source: Draws, steps: int, noises: int, block: Array
) -> Float[Array, "steps noises width"]:
    """Return a block's standard Gaussians for each step and noise, in float32."""
    width = source.paths.shape[1]
    key = jax.random.fold_in(jax.random.wrap_key_data(source.key, impl="threefry2x32"), block)
    places = jax.random.bits(key, (steps * noises,), jnp.uint32) % POOL
    z = jax.vmap(lambda a: jax.lax.dynamic_slice_in_dim(source.pool, a, width))(places)
    z = z.reshape(steps, -1)
    modes = min(_modes(noises), steps)
    slow = materialised(_gaussian((source.paths ^ source.blocks[block][:, None])[: modes * noises]))
    cosines = np.cos(np.pi * np.outer(np.arange(steps) + 0.5, np.arange(modes)) / steps)
    cosines = (cosines / np.linalg.norm(cosines, axis=0)).astype(np.float32)
    change = slow.reshape(modes, noises * width) - einsum("sk,sp->kp", cosines, z)
    return (z + einsum("sk,kp->sp", cosines, change)).reshape(steps, noises, width)


def first_paths(
    source: Draws, start: Start, block: Array
) -> tuple[Float[Array, "d width"], Float[Array, " #width"]]:
    """Draw a block's offsets from the mean at t0, and its weights.

    The weights are 1. Their derivatives are those of the logarithms of the chosen points' weights,
    as in a likelihood ratio.
    """
    digits = source.start_paths ^ source.start_blocks[block][:, None]
    if isinstance(start, Normal):
        dtype = start.mean.dtype
        return start.offsets(_gaussian(digits).astype(dtype)), jnp.ones(1, dtype)
    x, masses = start._points(0)
    below = jnp.cumsum(jax.lax.stop_gradient(masses))
    chosen = jnp.searchsorted(below, below[-1] * (digits[0].astype(x.dtype) + 0.5) / 2.0**32)
    weights = 1 + safe_divide(tangent_only(masses), jax.lax.stop_gradient(masses))[chosen]
    return x[:, chosen], weights / weights.mean()


def _modes(noises: int) -> int:
    """Count the modes of each noise that come from Sobol points, whose columns are limited."""
    return min(MAX_MODES, max(MAX_COLUMNS // noises, noises <= 10_000))


def _gaussian(digits: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """Turn the leading 24 binary digits into a Gaussian, at the middle of their interval."""
    even = ((digits >> 8).astype(jnp.int32) * 2 + (1 - 2**24)).astype(jnp.float32) / 2**24
    return 2**0.5 * jax.lax.erf_inv(even)
