"""A statistic of one law, for laws that are stacked over times and batches."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._support.chunks import map_each
from .._support.compilation import compiled
from .._support.derivatives import nan_where, replace_where
from .cloud import Cloud
from .forms import Forms
from .law import Law
from .table import Table

T = TypeVar("T")
L = TypeVar("L", bound=Law | Cloud | Forms)


@functools.partial(compiled, static=(0, 1))
def each_time(function: Callable[..., T], width: int, law: Law | Cloud | Forms, *query: Array) -> T:
    """The function over the leading axes, `width` laws at a time. It is NaN where one failed."""
    axes = law.mean.shape[:-1]

    def one(law: Law | Cloud | Forms) -> T:
        law, failed = finite(law)
        return nan_where(function(law, *query), failed)

    results = map_each(one, flattened(law), width)
    return jax.tree.map(lambda a: a.reshape(*axes, *a.shape[1:]), results)


def flattened(law: L) -> L:
    """With one leading axis for all times and batches."""
    axes = law.mean.shape[:-1]
    if len(axes) == 1:
        return law
    return jax.tree.map(lambda a: a.reshape(math.prod(axes), *a.shape[len(axes) :]), law)


def finite(law: L) -> tuple[L, Bool[Array, ""]]:
    """Whether the solve failed, and then a stand-in on which statistics stay finite."""
    failed = jnp.isnan(law.mean).any()

    def stand_in(own: Law | Cloud | Table) -> Law | Cloud | Table:
        even = failed.astype(own.mean.dtype) / len(own.weights)
        own = eqx.tree_at(
            lambda a: (a.mean, a.weights), own, (own.mean + failed, own.weights + even)
        )
        if not isinstance(own, Cloud) or own.parts is None:
            return own
        return eqx.tree_at(lambda a: a.parts.clouds, own, tuple(map(stand_in, own.parts.clouds)))

    law = jax.tree.map(lambda a: replace_where(a, failed, jnp.zeros_like(a)), law)
    return jax.tree.map(stand_in, law, is_leaf=lambda a: isinstance(a, Law | Cloud | Table)), failed
