"""A statistic of one law, for laws that are stacked over times and batches."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._support.chunks import map_chunks
from .._support.compilation import compiled
from .._support.derivatives import nan_where, replace_where
from .cloud import Cloud
from .law import Law

T = TypeVar("T")
L = TypeVar("L", bound=Law | Cloud)


@functools.partial(compiled, static=(0, 1))
def each_time(function: Callable[..., T], width: int, law: Law | Cloud, *query: Array) -> T:
    """The function over the leading axes, `width` laws at a time. It is NaN where one failed."""
    axes = law.mean.shape[:-1]
    laws = jax.tree.map(lambda a: a.reshape(math.prod(axes), *a.shape[len(axes) :]), law)

    def one(law: Law | Cloud) -> T:
        law, failed = finite(law)
        return nan_where(function(law, *query), failed)

    results = map_chunks(jax.vmap(one), laws, width)
    return jax.tree.map(lambda a: a.reshape(*axes, *a.shape[1:]), results)


def finite(law: L) -> tuple[L, Bool[Array, ""]]:
    """Whether the solve failed, and then a stand-in on which statistics stay finite."""
    failed = jnp.isnan(law.mean).any()
    law = jax.tree.map(lambda a: replace_where(a, failed, jnp.zeros_like(a)), law)
    values = law.mean + failed, law.weights + failed.astype(law.mean.dtype) / len(law.weights)
    return eqx.tree_at(lambda a: (a.mean, a.weights), law, values), failed
