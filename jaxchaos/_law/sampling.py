"""Independent draws from a law."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from .._expansion.hermite import psi
from .._support.numerics import cholesky, einsum, safe_divide
from .cloud import Cloud
from .conditionals import normal_cdf
from .law import Law
from .marginals import each_component

SCORES = np.linspace(-6, 6, 385)

Keys = Shaped[PRNGKeyArray, " n"]
Draws = Float[Array, "n d"]


def sample(law: Law | Cloud, keys: Keys) -> Draws:
    """One draw for each key."""
    return _from_cloud(law, keys) if isinstance(law, Cloud) else _from_expansions(law, keys)


def _from_expansions(law: Law, keys: Keys) -> Draws:
    indices, nodes = law.all_indices, len(law.weights)

    def draw(key: PRNGKeyArray) -> Float[Array, " d"]:
        first, second = jax.random.split(key)
        xi = jax.random.normal(first, (indices.modes * indices.noises,), law.mean.dtype)
        node = 0 if nodes == 1 else jax.random.choice(second, nodes, p=law.weights)
        return law.mean + einsum("ad,a->d", law.centred[node], psi(indices, xi[:, None])[:, 0])

    return jax.lax.map(draw, keys, batch_size=max(1, 2**20 // len(indices)))


def _from_cloud(cloud: Cloud, keys: Keys) -> Draws:
    """A point gives the ranks of the components, and their smooth quantiles give the values.

    The ranks that one point spans are drawn with the correlations of the whole law.
    """
    scores = jnp.asarray(SCORES, cloud.mean.dtype)
    quantiles, _ = each_component(
        lambda law, _, unit, random: law.quantile(scores) * unit * random, cloud
    )
    x, weights = jax.lax.stop_gradient(cloud.positive)
    std = jnp.sqrt(jnp.sum(x * x * weights[None], axis=1))
    x = x * safe_divide(1, std)[:, None]
    root = cholesky(einsum("dq,eq->de", x * weights[None], x), jnp.full_like(std, 1e-6))

    def ranks(x: Float[Array, " points"]) -> tuple[Array, Array]:
        """The mass below each point, and that of the points which tie with it."""
        order = jnp.argsort(x)
        below = jnp.pad(jnp.cumsum(weights[order]), (1, 0))
        low, high = (below[jnp.searchsorted(x[order], x + a)] for a in (-1e-5, 1e-5))
        return low, high - low

    (low, span), below = jax.vmap(ranks)(x), jnp.cumsum(weights)

    def draw(key: PRNGKeyArray) -> Float[Array, " d"]:
        first, second = jax.random.split(key)
        point = jnp.searchsorted(below, below[-1] * (1 - jax.random.uniform(first, (), x.dtype)))
        within = normal_cdf(einsum("i,id->d", jax.random.normal(second, std.shape, x.dtype), root))
        z = ndtri(jnp.clip(low[:, point] + span[:, point] * within, 1e-9, 1 - 1e-7))
        return cloud.mean + jax.vmap(jnp.interp, (0, None, 1))(z, scores, quantiles)

    return jax.lax.map(draw, keys, batch_size=max(1, 2**18 // len(std)))
