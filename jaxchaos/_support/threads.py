"""A compiled call on all cores of a CPU, where JAX runs the calls of one thread in turn."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .compilation import compiled

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    """Those that this process may use, or 1 if it computes on another device."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[T], R], items: T, count: int) -> R:
    """A function of concrete items on a leading axis, on so many equal parts at once."""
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
