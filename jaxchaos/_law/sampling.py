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
from .forms import Doubts, Forms
from .law import Law
from .marginals import NEXT_TO_EDGE, Component, each_component

SCORES = np.linspace(-6, 6, 385)

Keys = Shaped[PRNGKeyArray, " n"]
Draws = Float[Array, "n d"]


def sample(forms: Forms, keys: Keys) -> tuple[Draws, Doubts]:
    """One draw for each key."""
    law, table = forms.law, forms.table
    if table is not None and forms.is_table:
        dtype = law.mean.dtype
        q = jax.vmap(lambda key: jax.random.uniform(key, (), dtype, jnp.finfo(dtype).eps))(keys)
        return jax.tree.map(lambda a: a[..., None], (table.quantile(q), Doubts.of_table(table)))
    if isinstance(law, Cloud):
        return _from_cloud(law, forms, keys)
    draws, none = _from_expansions(law, keys), jnp.zeros_like(law.mean)
    if law.domain is None:
        return draws, Doubts(none, none, none)
    ends = law.domain.ends[:, None]
    # The draws themselves show how much of the law is not resolved.
    gaps = jnp.where(jnp.isfinite(ends), law.mean[None, None] - ends, 0)
    low, high = ends + NEXT_TO_EDGE * law.domain.reached[:, None] * gaps
    unresolved = jnp.mean((draws < low) | (draws > high), axis=0, dtype=draws.dtype)
    draws = jnp.where(draws < ends[0], ends[0], jnp.where(draws > ends[1], ends[1], draws))
    return draws, Doubts(none, unresolved, none)


def _from_expansions(law: Law, keys: Keys) -> Draws:
    indices, nodes = law.all_indices, len(law.weights)

    def draw(key: PRNGKeyArray) -> Float[Array, " d"]:
        first, second = jax.random.split(key)
        xi = jax.random.normal(first, (indices.modes * indices.noises,), law.mean.dtype)
        node = 0 if nodes == 1 else jax.random.choice(second, nodes, p=law.weights)
        return law.mean + einsum("ad,a->d", law.centred[node], psi(indices, xi[:, None])[:, 0])

    return jax.lax.map(draw, keys, batch_size=max(1, 2**20 // len(indices)))


def _from_cloud(cloud: Cloud, forms: Forms, keys: Keys) -> tuple[Draws, Doubts]:
    """A point gives the ranks of the components, and their smooth quantiles give the values.

    The ranks that one point spans are drawn with the correlations of the whole law.
    """
    scores = jnp.asarray(SCORES, cloud.mean.dtype)

    def quantiles_of(own: Component) -> tuple[Array, Array]:
        x = own.mean + own.mixture.quantile(scores) * own.unit * own.random
        return own.confined(x), own.unresolved.max()

    quantiles, doubts = each_component(quantiles_of, cloud)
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
        return jnp.clip(low[:, point] + span[:, point] * within, 1e-9, 1 - 1e-7)

    q = jax.lax.map(draw, keys, batch_size=max(1, 2**18 // len(std)))
    draws = jax.vmap(jnp.interp, (1, None, 1), 1)(ndtri(q), scores, quantiles)
    found = draws, doubts._replace(distortion=0 * std)
    if forms.table is None:
        return found
    own = forms.table.quantile(q[:, forms.component]), Doubts.of_table(forms.table)
    return jax.tree.map(lambda a, b: a.at[..., forms.component].set(b), found, own)
