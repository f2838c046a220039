"""A statistic of one law, for laws that are stacked over times and batches."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array

from .._support.chunks import map_chunks
from .._support.compilation import compiled
from .._support.derivatives import nan_where
from .cloud import Cloud
from .law import Law

T = TypeVar("T")


@functools.partial(compiled, static=(0, 1))
def each_time(function: Callable[..., T], width: int, law: Law | Cloud, *query: Array) -> T:
    """The function over the leading axes, `width` laws at a time. It is NaN where one failed."""
    axes = law.mean.shape[:-1]
    laws = jax.tree.map(lambda a: a.reshape(math.prod(axes), *a.shape[len(axes) :]), law)

    def one(law: Law | Cloud) -> T:
        law, failed = law.finite()
        return nan_where(function(law, *query), failed)

    results = map_chunks(jax.vmap(one), laws, width)
    return jax.tree.map(lambda a: a.reshape(*axes, *a.shape[1:]), results)
