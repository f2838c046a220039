"""Rules of differentiation: for loops, for failed results, and where no derivative is known."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from .numerics import einsum

T = TypeVar("T")

# A direction for each input of a function, with None for the leaves that are not perturbed.
Probe = tuple[PyTree, ...]

FEW_INPUTS = 12
MAX_JACOBIAN_ENTRIES = 50_000_000
MAX_KEPT = 2**25
DECIDED = "decided"  # Names a choice that a loop keeps: made again, rounding might change it.

checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


def checkpointed_loop(
    body: Callable[[T], T], state: T, count: Array | int, size: int, most: int | None = None
) -> T:
    """`body` so many times. Reverse mode keeps `size` numbers a round, or in a long loop fewer.

    It can reverse a traced `count` only if it knows the `most` that this may be.
    """

    def rounds(count: Array | int, function: Callable[[T], T], state: T) -> T:
        return jax.lax.fori_loop(0, count, lambda _, state: _kept(function)(state), state)

    if most is not None:
        return bounded_loop(_kept(body), state, jnp.asarray(count), most)
    if not isinstance(count, int) or count * size <= MAX_KEPT:
        return rounds(count, body, state)
    inner = math.isqrt(count)
    state = rounds(count // inner, functools.partial(rounds, inner, body), state)
    return rounds(count % inner, body, state)


def bounded_loop(body: Callable[[T], T], state: T, count: Array, most: int) -> T:
    """`body` a traced number of times, in a form that reverse mode can take.

    That needs loops of a fixed length, in which the rounds beyond `count` are skipped. With one
    loop inside another it holds 2 √most states, and a block that is skipped costs next to nothing.
    """
    width = math.isqrt(most - 1) + 1

    def block(first: Array, state: T) -> T:
        def maybe(state: T, n: Array) -> tuple[T, None]:
            return jax.lax.cond(first + n < count, body, lambda a: a, state), None

        return jax.lax.scan(maybe, state, jnp.arange(width, dtype=jnp.int32))[0]

    def maybe(state: T, first: Array) -> tuple[T, None]:
        return jax.lax.cond(first < count, _kept(block), lambda _, a: a, first, state), None

    return jax.lax.scan(maybe, state, jnp.arange(0, most, width, dtype=jnp.int32))[0]


def _kept(function: Callable[..., T]) -> Callable[..., T]:
    policy = jax.checkpoint_policies.save_only_these_names(DECIDED)
    return checkpoint(function, prevent_cse=False, policy=policy)


class Perturbation:
    """The leaves of a function's inputs that a derivative is taken in, and their tangents."""

    def __init__(self, inputs: tuple, tangents: tuple):
        self.leaves, self.treedef = jax.tree.flatten(inputs)
        self.tangents = {
            i: tangent
            for i, tangent in enumerate(self.treedef.flatten_up_to(tangents))
            if not isinstance(tangent, SymbolicZero) and _is_float(self.leaves[i])
        }
        self.values = {i: self.leaves[i] for i in self.tangents}

    def inputs(
        self, values: dict[int, Array], leaves: Sequence[Array | None] | None = None
    ) -> tuple:
        """All inputs, with other values for those that are perturbed."""
        leaves = self.leaves if leaves is None else leaves
        return self.treedef.unflatten(values.get(i, a) for i, a in enumerate(leaves))

    def probe(self, leaves: Sequence[Array] | None = None) -> Probe:
        """One direction that has a part in every perturbed input, and None for the other leaves.

        What goes wrong in any derivative goes wrong in this one, short of a coincidence.
        """
        leaves, rng = self.leaves if leaves is None else leaves, np.random.default_rng(0)

        def direction(leaf: Array) -> Array:
            size = jnp.abs(jax.lax.stop_gradient(leaf))
            return jnp.where((size > 0) & (size < 1), size, 1) * rng.uniform(
                0.5, 1.5, leaf.shape
            ).astype(leaf.dtype)

        return self.inputs({i: direction(leaves[i]) for i in self.values}, [None] * len(leaves))


def along_probe(function: Callable[..., T], inputs: tuple, probe: Probe) -> tuple[T, T]:
    """The function's value, and its derivative along a `Perturbation.probe`."""
    leaves, treedef = jax.tree.flatten(inputs)
    directions = {i: a for i, a in enumerate(treedef.flatten_up_to(probe)) if a is not None}

    def call(values: dict[int, Array]) -> T:
        return function(*treedef.unflatten(values.get(i, a) for i, a in enumerate(leaves)))

    return jax.jvp(call, ({i: leaves[i] for i in directions},), (directions,))


def with_jvp(
    function: Callable[..., T], rule: Callable[[Perturbation], tuple[T, PyTree]]
) -> Callable[..., T]:
    """`jax.custom_jvp` in terms of `Perturbation`. Neither may close over a traced value."""
    wrapped = jax.custom_jvp(lambda *inputs: function(*inputs))
    wrapped.defjvp(
        lambda inputs, tangents: rule(Perturbation(inputs, tangents)), symbolic_zeros=True
    )
    return wrapped


def with_choice_held(
    search: Callable[..., tuple[T, PyTree]], again: Callable[..., T]
) -> Callable[..., tuple[T, PyTree]]:
    """A `search` that gives a result and its choice of resolution, which is not made of floats.

    Its derivatives are those of `again(*inputs, choice)`, so the search's own loop needs none.
    """

    def rule(perturbed: Perturbation) -> tuple[PyTree, PyTree]:
        found = function(*perturbed.inputs({}))

        def repeated(values: dict[int, Array]) -> tuple[T, PyTree]:
            return again(*perturbed.inputs(values), found[1]), found[1]

        return found, jax.jvp(repeated, (perturbed.values,), (perturbed.tangents,))[1]

    function = with_jvp(search, rule)
    return function


def differentiable(
    plain: Callable[..., PyTree], forward: Callable[..., PyTree], reversible: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """Derivatives of every mode and order for a function that runs a plain `while` loop.

    JAX differentiates such a loop in forward mode only, and a loop that can be reversed is slower
    to compile and to run. With few inputs the whole Jacobian in forward mode is the cheaper way
    even to a gradient, and multiplying by it can be transposed.

    `plain` runs where no derivative is taken, `forward` must allow forward mode, and `reversible`
    both modes. These two take a `Perturbation.probe` before the inputs.
    """

    def rule(perturbed: Perturbation) -> tuple[PyTree, PyTree]:
        def of_perturbed(
            function: Callable[..., PyTree], leaves: Sequence[Array]
        ) -> Callable[..., PyTree]:
            probe = perturbed.probe(leaves)
            return lambda values: function(probe, *perturbed.inputs(values, leaves))

        inputs = sum(tangent.size for tangent in perturbed.tangents.values())
        shapes = jax.eval_shape(plain, *perturbed.inputs({}))
        outputs = sum(a.size for a in jax.tree.leaves(shapes))
        if not 0 < inputs <= FEW_INPUTS or inputs * outputs > MAX_JACOBIAN_ENTRIES:
            function = of_perturbed(reversible, perturbed.leaves)
            return jax.jvp(function, (perturbed.values,), (perturbed.tangents,))

        def jacobian_of(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
            return lambda _, *leaves: _jacobian(
                of_perturbed(function, leaves), {i: leaves[i] for i in perturbed.values}
            )

        both = jacobian_of(forward)
        again = differentiable(lambda *leaves: both(None, *leaves), both, jacobian_of(reversible))
        value, jacobian = again(*perturbed.leaves)
        direction = jnp.concatenate([tangent.ravel() for tangent in perturbed.tangents.values()])
        slopes = iter(_product(direction.astype(j.dtype), j) for j in jacobian)
        return value, jax.tree.map(
            lambda a: next(slopes) if _is_float(a) else zero_from_primal(a), value
        )

    return with_jvp(plain, rule)


def zero_valued(function: Callable[..., T], like: PyTree, *inputs: PyTree) -> T:
    """A term that is 0 and matters only by its derivatives, so that a value never computes it.

    `function` takes a `Perturbation.probe` before the inputs, and gives arrays shaped as in `like`.
    """
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)

    def rule(perturbed: Perturbation) -> tuple[PyTree, PyTree]:
        def call(values: dict[int, Array]) -> T:
            return function(perturbed.probe(), *perturbed.inputs(values))

        return jax.jvp(call, (perturbed.values,), (perturbed.tangents,))

    return with_jvp(functools.partial(_zeros, shapes), rule)(*inputs)


def with_slope(
    slope: Callable[..., Array], shape: tuple[int, ...], u: Array, *rest: PyTree
) -> Array:
    """0, whose derivative in `u` is `slope(u, *rest)`. No other derivative computes that."""

    zeros = functools.partial(_zeros, jax.ShapeDtypeStruct(shape, u.dtype))

    def rule(perturbed: Perturbation) -> tuple[Array, Array]:
        zero, tangent = zeros(*perturbed.leaves), perturbed.tangents.get(0)
        return zero, jnp.zeros_like(zero) if tangent is None else slope(
            *perturbed.inputs({})
        ) * tangent

    return with_jvp(zeros, rule)(u, *rest)


def _zeros(shapes: PyTree, *inputs: PyTree) -> PyTree:
    """Zeros that `vmap` maps along with any input: it must map a value if it maps its tangent."""
    arrays = [
        a for a in jax.tree.leaves(inputs) if jnp.issubdtype(a.dtype, jnp.number) or a.dtype == bool
    ]
    never = sum(jnp.count_nonzero(jnp.ravel(a)[:1]) for a in arrays) < 0
    return jax.tree.map(lambda a: jnp.full(a.shape, never, a.dtype), shapes)


def tangent_only(x: Array) -> Array:
    """0, with the derivatives of `x`."""
    return x - jax.lax.stop_gradient(x)


def nan_derivative(x: Array, where: Bool[Array, "..."] | bool = True, order: int = 1) -> Array:
    """0, with derivatives in `x` that are NaN from this order on, and 0 below it."""
    return _nan_at_order(order)(x, jnp.broadcast_to(where, x.shape))


def nan_derivative_in(
    inputs: PyTree, probe: PyTree, like: T, where: Bool[Array, "*rows"], order: int = 1
) -> T:
    """Zeros like these stacks, whose derivatives in the probed inputs are NaN from this order on.

    `where` has an entry for each row, or is one for all.
    """
    leaves, treedef = jax.tree.flatten(inputs)
    pairs = zip(leaves, treedef.flatten_up_to(probe), strict=True)
    # Any change of the inputs moves this sum, short of a coincidence.
    total = sum(
        jnp.sum(jnp.nan_to_num(a, posinf=0, neginf=0) * b) for a, b in pairs if b is not None
    )

    def marked(a: Array) -> Array:
        rows = where.reshape(-1, *[1] * (a.ndim - 1))
        return nan_derivative(jnp.broadcast_to(total, a.shape).astype(a.dtype), rows, order)

    return jax.tree.map(marked, like)


def _nan_at_order(order: int) -> Callable[[Array, Array], Array]:
    def rule(perturbed: Perturbation) -> tuple[Array, Array]:
        (x, where), tangent = perturbed.leaves, perturbed.tangents[0]
        if order > 2:
            return function(x, where), tangent * nan_derivative(x, where, order - 1)
        # A loop's own derivative drops the custom rules inside, but keeps a linear solve.
        higher = tangent * _nan_unless_zero(tangent_only(x), where & jnp.isfinite(x))
        return function(x, where), higher + (_nan_unless_zero(tangent, where) if order == 1 else 0)

    function = with_jvp(lambda x, where: _zeros(x, x, where), rule)
    return function


def _nan_unless_zero(tangent: Array, where: Array) -> Array:
    """A product with NaN in which 0 stays 0, so that a masked result leaves gradients finite.

    A linear solve is the one public way to give JAX a linear map together with its transpose.
    """

    def product(_: object, x: Array) -> Array:
        return jnp.where(x != 0, jnp.nan, x)

    masked = jnp.where(where, tangent, 0)
    return jax.lax.custom_linear_solve(lambda x: x, masked, product, symmetric=True)


def nan_where(tree: T, failed: Bool[Array, "..."]) -> T:
    """Turn floats into NaN where `failed`, and with them each derivative that is asked for."""

    def leaf(x: Array) -> Array:
        return jnp.where(failed, jnp.nan, x) + nan_derivative(x, failed) if _is_float(x) else x

    return jax.tree.map(leaf, tree)


@jax.custom_jvp
def replace_where(x: Array, failed: Bool[Array, "..."], value: Array) -> Array:
    """`value` where `failed`, with the derivatives of `x`: a finite input for `nan_where`."""
    return jnp.where(failed, value, x)


replace_where.defjvp(lambda inputs, tangents: (replace_where(*inputs), tangents[0]))


def isolate_failure(function: Callable[..., T], failed: Callable[[T], Array]) -> Callable[..., T]:
    """The function, such that where it fails only a derivative that is asked for is NaN.

    Otherwise a result that a loss masks would still put 0 · NaN into the gradient.
    """

    def mapped(*inputs: PyTree) -> T:
        """Every tangent reads the failure, and `vmap` must map a value if it maps its tangent."""
        bad = failed(result := function(*inputs))
        return jax.tree.map(lambda a: jnp.where(bad, a, a) if _is_float(a) else a, result)

    def rule(perturbed: Perturbation) -> tuple[PyTree, PyTree]:
        result, linear = jax.linearize(lambda a: mapped(*perturbed.inputs(a)), perturbed.values)
        bad = failed(result)
        slopes = linear({i: jnp.where(bad, 0, a) for i, a in perturbed.tangents.items()})
        total = sum(_nan_unless_zero(a, bad).sum() for a in perturbed.tangents.values())

        def slope(a: Array) -> Array:
            if not _is_float(a):
                return a
            spread = jnp.broadcast_to(total, a.shape).astype(a.dtype)
            return jnp.where(bad, _nan_unless_zero(spread, bad), a)

        return result, jax.tree.map(slope, slopes)

    return with_jvp(mapped, rule)


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)


def _product(direction: Array, jacobian: Array) -> Array:
    """A derivative that is NaN reaches only those directions that have a part in it."""
    missing = jnp.isnan(jacobian)
    nans = _nan_unless_zero(direction, missing.reshape(len(direction), -1).any(axis=1)).sum()
    return einsum("i,i...->...", direction, jnp.where(missing, 0, jacobian)) + nans


def _jacobian(function: Callable[..., PyTree], at: dict[int, Array]) -> tuple[PyTree, list[Array]]:
    """The value, and for each of its float leaves the derivatives along every input."""
    flat, unravel = ravel_pytree(at)

    def column(direction: Array) -> tuple[PyTree, list[Array]]:
        value, slope = jax.jvp(lambda x: function(unravel(x)), (flat,), (direction,))
        return value, [a for a in jax.tree.leaves(slope) if a.dtype != jax.dtypes.float0]

    return jax.vmap(column, out_axes=(None, 0))(jnp.eye(len(flat), dtype=flat.dtype))
