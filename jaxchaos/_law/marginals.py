"""The pdf, cdf and quantiles of each component."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PyTree

from .._support.chunks import map_chunks
from .cloud import Cloud
from .conditionals import Conditionals, Points, conditionals
from .law import Law
from .smoothing import marginal

Query = Float[Array, " points"]
# Each answer comes with its `_distortion`.
Answer = tuple[Float[Array, "points d"], Float[Array, " d"]]
CHUNK = 256


def pdf(law: Law | Cloud, x: Query) -> Answer:
    def of(mixture: Conditionals, mean: Array, unit: Array, random: Array) -> Points:
        density = map_chunks(lambda y: mixture.tails(y)[2], _standardised(x, mean, unit), CHUNK)
        return density / unit * random

    return each_component(of, law)


def cdf(law: Law | Cloud, x: Query) -> Answer:
    def of(mixture: Conditionals, mean: Array, unit: Array, random: Array) -> Points:
        below = map_chunks(lambda y: mixture.tails(y)[0], _standardised(x, mean, unit), CHUNK)
        return jnp.where(random, jnp.minimum(below, 1), x >= mean)

    return each_component(of, law)


def quantile(law: Law | Cloud, q: Query) -> Answer:
    def of(mixture: Conditionals, mean: Array, unit: Array, random: Array) -> Points:
        inner = (q > 0) & (q < 1)
        x = map_chunks(mixture.quantile, ndtri(jnp.where(inner, q, 0.5)), CHUNK)
        return mean + jnp.where(
            random, unit * x + jnp.where(inner, 0, ndtri(jax.lax.stop_gradient(q))), 0
        )

    return each_component(of, law)


def each_component(
    function: Callable[[Conditionals, Array, Array, Array], PyTree], law: Law | Cloud
) -> PyTree:
    """`function(mixture, mean, unit, random)`, where the mixture is that of (X − mean) / unit."""

    def component(i: Array) -> PyTree:
        if isinstance(law, Cloud):
            own = marginal(law, i)
            indices, weights, coefficients = own.indices, own.weights, own.centred[..., 0]
        else:
            indices, weights, coefficients = law.all_indices, law.weights, law.centred[..., i]
        random = variance[i] != 0
        unit = jax.lax.stop_gradient(jnp.sqrt(jnp.where(random, variance[i], 1)))
        mixture = conditionals(indices, weights, coefficients / unit)
        return function(mixture, law.mean[i], unit, random), _distortion(mixture) * random

    variance, numbers = law.variance(), jnp.arange(len(law.mean))
    results = jax.vmap(component)(numbers) if len(numbers) == 1 else jax.lax.map(component, numbers)
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), results)


def _distortion(mixture: Conditionals) -> Array:
    """How far making the conditionals monotone has moved the mean and the variance."""
    first, second = jax.lax.stop_gradient(mixture).moments()
    return jnp.maximum(jnp.abs(first), jnp.abs(second - 1))


def _standardised(x: Query, mean: Array, unit: Array) -> Points:
    far = jnp.finfo(x.dtype).max ** 0.25
    return jnp.clip((x - mean) / unit, -far, far)
