"""Work on many items in chunks of one size, which bounds the memory and compiles once."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Int

from .derivatives import checkpoint

T = TypeVar("T")
R = TypeVar("R")


def chunk_rows(count: int, width: int) -> Int[np.ndarray, "chunks width"]:
    """0 to `count` − 1 in rows of this width. The last item fills up the last row."""
    return np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)


def chunks_of(
    items: Int[np.ndarray, " count"], width: int
) -> Iterator[tuple[Int[np.ndarray, " width"], Bool[np.ndarray, " width"]]]:
    """Each chunk of the items, and which of its entries are not padding."""
    for i, rows in enumerate(chunk_rows(len(items), width)):
        yield items[rows], i * width + np.arange(width) < len(items)


def even_width(count: int, most: int) -> int:
    """The least width that needs no more chunks than the width `most` does."""
    chunks = -(-count // most)
    return -(-count // chunks)


def map_chunks(function: Callable[[T], R], items: T, most: int) -> R:
    """A function of items on a leading axis, on at most so many at a time, in reverse mode too.

    `jax.lax.map` with a batch size would compile the function again for the remainder.
    """
    count = len(jax.tree.leaves(items)[0])
    if count <= most:
        return function(items)
    rows = chunk_rows(count, even_width(count, most))
    results = jax.lax.map(checkpoint(function), jax.tree.map(lambda a: a[rows], items))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)


def map_each(function: Callable[[T], R], items: T, most: int = 1) -> R:
    """The same for a function of one item. `vmap` over a single item would only trace longer."""
    count = len(jax.tree.leaves(items)[0])
    if count == 1:
        return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], items)))
    if most == 1 and count:
        return jax.lax.map(checkpoint(function), items)
    return map_chunks(jax.vmap(function), items, most)
