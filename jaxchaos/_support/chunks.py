"""Work on many items: in chunks of one size, which compile once, and on all cores of a CPU."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int, Shaped

from .checks import concrete_value
from .compilation import compiled
from .derivatives import checkpoint

T = TypeVar("T")
R = TypeVar("R")


def chunk_rows(count: int, width: int) -> Int[np.ndarray, "chunks width"]:
    """Return 0 to `count` − 1 in rows of this width. The last item fills up the last row."""
    return np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)


def chunks_of(
    items: Int[np.ndarray, " count"], width: int
) -> Iterator[tuple[Int[np.ndarray, " width"], Bool[np.ndarray, " width"]]]:
    """Yield each chunk of the items, and which of its entries are not padding."""
    for i, rows in enumerate(chunk_rows(len(items), width)):
        yield items[rows], i * width + np.arange(width) < len(items)


def even_width(count: int, most: int) -> int:
    """Return the least width that needs no more chunks than the width `most` does."""
    chunks = -(-count // most)
    return -(-count // chunks)


def map_chunks(function: Callable[[T], R], items: T, most: int) -> R:
    """Apply a function of items on a leading axis to at most `most` of them at a time.

    Reverse mode recomputes each chunk, so it too holds the work of only one. `jax.lax.map` with a
    batch size would compile the function again for the remainder.
    """
    count = len(jax.tree.leaves(items)[0])
    if count <= most:
        return function(items)
    rows = chunk_rows(count, even_width(count, most))
    results = jax.lax.map(checkpoint(function), jax.tree.map(lambda a: a[rows], items))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)


def map_each(function: Callable[[T], R], items: T, most: int = 1) -> R:
    """Apply a function of one item to each item on a leading axis, `most` of them at a time.

    A single item is passed directly, since `vmap` over it would only take longer to trace.
    """
    count = len(jax.tree.leaves(items)[0])
    if count == 1:
        return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], items)))
    if most == 1 and count:
        return jax.lax.map(checkpoint(function), items)
    return map_chunks(jax.vmap(function), items, most)


@custom_vmap
def for_whole_batch(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """Return the value, or under `vmap` its maximum over the batch, which is not mapped.

    With a mapped condition, `vmap` would run both sides of a branch and mask each round of a loop.
    """
    return value


for_whole_batch.def_vmap(lambda size, mapped, values: (for_whole_batch(values.max()), False))


def when(needed: Bool[Array, ""], function: Callable[[T], T], state: T) -> T:
    """Apply the function to the state if `needed`, or under `vmap` if any member needs it."""
    if (known := concrete_value(needed)) is not None:
        return function(state) if known else state
    return jax.lax.cond(for_whole_batch(needed), function, lambda state: state, state)


def cores() -> int:
    """Count the CPU cores that this process may use, or return 1 on another kind of device."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[T], R], items: T, count: int) -> R:
    """Apply a function of concrete items on a leading axis to `count` parts, each in a thread.

    The parts are equal, so `count` must divide the number of items.
    """
    if count == 1:
        return function(items)
    x64, device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]

    def part(number: int) -> R:
        with jax.enable_x64(x64), jax.default_device(device):  # Each thread has its own settings.
            return function(jax.tree.map(lambda a: np.split(np.asarray(a), count)[number], items))

    first = part(0)  # It compiles for all, and returns as soon as it runs.
    with ThreadPoolExecutor(count - 1) as pool:
        others = pool.map(lambda number: jax.block_until_ready(part(number)), range(1, count))
        return _joined(first, *others)


@compiled
def _joined(*parts: R) -> R:
    return jax.tree.map(lambda *a: jnp.concatenate(a), *parts)
