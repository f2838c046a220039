"""`jax.jit` with options that shorten the compilation for which a plain call waits.

A plain call is one outside any transformation, such as `jit`, `grad` or `vmap`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax.core import eval_context
from jax.extend.core import find_top_trace
from jaxtyping import PyTree

from .checks import concrete_tree, is_concrete
from .numerics import full_precision

T = TypeVar("T")

# These programs are many small kernels, which XLA's classic CPU emitters compile in half the
# time. Other platforms ignore the option.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def compiled(function: Callable[..., T], static: tuple[int, ...] = ()) -> Callable[..., T]:
    """Jit a function at full precision. Inside a caller's `jit`, the caller's options hold."""
    traced = full_precision(function)
    nested = jax.jit(traced, static_argnums=static)
    tuned = jax.jit(traced, static_argnums=static, compiler_options=_OPTIONS)

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        return (tuned if outermost() and has_classic_emitters() else nested)(*args)

    return call


@contextlib.contextmanager
def plainly(tree: T) -> Iterator[T]:
    """Suspend any transformation, and yield the tree's concrete values to compute with.

    If the tree is not traced, or Python cannot read its values, it is yielded as it is, and nothing
    is suspended.
    """
    values = None if is_concrete(tree) else concrete_tree(tree)
    with contextlib.nullcontext() if values is None else eval_context():
        yield tree if values is None else values


def outermost() -> bool:
    """Return whether nothing is being traced."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


@functools.cache
def has_classic_emitters() -> bool:
    """Return whether the installed XLA accepts `_OPTIONS`."""
    try:
        jax.jit(lambda: None, compiler_options=_OPTIONS)()
    except (RuntimeError, ValueError):
        return False
    return True
