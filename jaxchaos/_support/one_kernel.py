"""A whole small program as one CPU kernel, which runs three times as fast and compiles sooner.

XLA starts each operation as a kernel of its own and shares them among threads, which costs far
more than the arithmetic on a few hundred numbers. It makes one kernel of a loop over scalars, and
marks that call with an attribute. The same attribute is set here, on programs that it can serve.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import equinox as eqx
import jax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import PyTree

from .derivatives import Perturbation, with_jvp

T = TypeVar("T")

UNTRIED = 0, 13  # From this version of JAX on, XLA is left to itself.
# XLA hands a larger sum, or a product of matrices, to a library that such a kernel cannot call.
MAX_SUMMED = 4096
SUMS = frozenset(
    "argmax argmin dot_general reduce_and reduce_max reduce_min reduce_or reduce_sum".split()
)
INLINE = frozenset(
    """abs add add_any and atan atan2 broadcast_in_dim cbrt ceil clamp closed_call concatenate cond
    convert_element_type copy cos cosh cumsum custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite
    jit le le_to log log1p logistic lt lt_to max min mul name ne neg not optimization_barrier or pad
    pow reduce rem remat2 reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xla_metadata_call
    xor""".split()
)


def available() -> bool:
    """With several devices, XLA might put messages between them into the kernel."""
    single = jax.default_backend() == "cpu" and jax.device_count() == 1
    return single and jax.__version_info__ < UNTRIED


def one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """The same function, to which all but arrays is static. It may not close over a tracer.

    A batch runs the kernel for each member in turn. Derivatives are compiled as usual.
    """

    @functools.wraps(function)
    def call(*inputs: PyTree) -> T:
        if not available():
            return function(*inputs)
        arrays, rest = eqx.partition(inputs, eqx.is_array)
        usual = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest)))
        if not all(map(_fits, _operations(usual.trace(arrays).jaxpr.jaxpr))):
            return usual(arrays)
        # XLA aborts if the kernel leaves an input unread. The inner call reads them all.
        inner = xla_metadata_call(usual, inlineable="false")
        marked = xla_metadata_call(inner, xla_cpu_small_call="true", inlineable="false")
        return _with_derivatives_of(usual, sequential_vmap(marked))(arrays)

    return call


def unless_transformed(special: Callable[..., T], usual: Callable[..., T]) -> Callable[..., T]:
    """Two ways to one result: `vmap` and derivatives take the `usual` one."""

    def batch(size: int, mapped: list[PyTree], *inputs: PyTree) -> tuple[T, PyTree]:
        axes = jax.tree.map(lambda a: 0 if a else None, tuple(mapped))
        results = jax.vmap(usual, axes, axis_size=size)(*inputs)
        return results, jax.tree.map(lambda _: True, results)

    single = custom_vmap(lambda *inputs: special(*inputs))
    single.def_vmap(batch)
    return _with_derivatives_of(usual, single)


def _with_derivatives_of(usual: Callable[..., T], special: Callable[..., T]) -> Callable[..., T]:
    def rule(perturbed: Perturbation) -> tuple[T, PyTree]:
        return jax.jvp(
            lambda a: usual(*perturbed.inputs(a)), (perturbed.values,), (perturbed.tangents,)
        )

    # The derivative of a caller's loop may drop the outer rule, but does not look inside this call.
    return with_jvp(xla_metadata_call(with_jvp(special, rule)), rule)


def _operations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _operations(inner)


def _fits(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    sizes = [math.prod(getattr(a.aval, "shape", ())) for a in (*eqn.invars, *eqn.outvars)]
    if name not in SUMS:
        return name in INLINE and (name != "reduce" or max(sizes) < 2 * MAX_SUMMED)
    return max(sizes) < MAX_SUMMED and (name != "dot_general" or sizes[-1] == 1)
