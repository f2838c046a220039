"""A statistic of one law, for laws that are stacked over times and batches."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._support.compilation import compiled
from .._support.derivatives import nan_where
from .law import Law


@functools.partial(compiled, static=(0, 1))
def each_time(function: Callable[..., Any], width: int, law: Law, *query: Array) -> Any:
    """The function over the leading axes, `width` laws at a time. It is NaN where one failed."""
    axes = law.mean.shape[:-1]
    laws = jax.tree.map(lambda a: a.reshape(math.prod(axes), *a.shape[len(axes) :]), law)

    def one(law: Law) -> Any:
        law, failed = law.finite()
        return nan_where(function(law, *query), failed)

    results = in_blocks(jax.vmap(one), width, laws)
    return jax.tree.map(lambda a: a.reshape(*axes, *a.shape[1:]), results)


def in_blocks(function: Callable[[Law], Any], width: int, laws: Law) -> Any:
    """A function of stacked laws, on `width` of them at a time so that memory stays bounded."""
    count = len(laws.mean)
    blocks = -(-count // width)
    if blocks == 1:
        return function(laws)
    rows = np.minimum(np.arange(blocks * -(-count // blocks)), count - 1).reshape(blocks, -1)
    results = jax.lax.map(jax.checkpoint(function), jax.tree.map(lambda a: a[rows], laws))  # pyright: ignore[reportPrivateImportUsage]
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)
