"""`jax.jit` for the programs that a plain call waits for."""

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
    """Jitted, at full precision. Inside a caller's own `jit`, their options hold."""
    traced = full_precision(function)
    nested = jax.jit(traced, static_argnums=static)
    tuned = jax.jit(traced, static_argnums=static, compiler_options=_OPTIONS)

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        return (tuned if outermost() and has_classic_emitters() else nested)(*args)

    return call


@contextlib.contextmanager
def plainly(tree: T) -> Iterator[T]:
    """The tree's values, to compute with outside any transformation. If it has none, the tree."""
    values = None if is_concrete(tree) else concrete_tree(tree)
    with contextlib.nullcontext() if values is None else eval_context():
        yield tree if values is None else values


def outermost() -> bool:
    """Whether nothing is being traced."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


@functools.cache
def has_classic_emitters() -> bool:
    try:
        jax.jit(lambda: None, compiler_options=_OPTIONS)()
    except (RuntimeError, ValueError):
        return False
    return True
