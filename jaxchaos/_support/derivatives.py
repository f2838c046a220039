"""Rules of differentiation: for loops, for failed results, and where no derivative is known.

Three ideas recur in the solvers, and are implemented here.

A term with the value 0 can still have derivatives. Adding one to a result corrects the result's
derivatives, or marks them as unknown by NaN, and leaves its value alone.

A probe is one fixed random direction in all the inputs that are being differentiated. A solver
follows the derivative along it to check the accuracy of derivatives, at the cost of one tangent.

A failed result has NaN derivatives, but only where they are asked for. A tangent or a cotangent of
0 stays 0, so a loss that masks the failure keeps a finite gradient.
"""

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

# A probe has a direction for each input of a function, with None for leaves that are not perturbed.
Probe = tuple[PyTree, ...]

# Up to so many perturbed numbers, a derivative comes from the whole Jacobian in forward mode. A
# higher limit spares more gradients the slow reversible loop, but each number costs one tangent.
FEW_INPUTS = 12
# A Jacobian with more entries than this is not formed, as it would take too much memory.
MAX_JACOBIAN_ENTRIES = 50_000_000
# Reverse mode keeps the state of every round of a loop while that is at most so many numbers. A
# higher limit takes more memory, and spares more loops the extra pass of nested checkpoints.
MAX_KEPT = 2**25
# A value that `checkpoint_name` gives this name is stored for reverse mode, and not recomputed. It
# is for discrete choices, which rounding might change if they were made again.
DECIDED = "decided"

checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


def checkpointed_loop(
    body: Callable[[T], T], state: T, count: Array | int, size: int, most: int | None = None
) -> T:
    """Apply `body` to the state `count` times, with little memory in reverse mode.

    Reverse mode keeps each round's state, of `size` numbers, and recomputes the rest. A long loop
    becomes √count blocks of √count rounds, so that only about 2 √count states are held at a time.
    A traced `count` can be reversed only if the `most` that it may be is given.
    """

    def rounds(count: Array | int, function: Callable[[T], T], state: T) -> T:
        return jax.lax.fori_loop(0, count, lambda _, state: _checkpointed(function)(state), state)

    if most is not None:
        return bounded_loop(_checkpointed(body), state, jnp.asarray(count), most)
    if not isinstance(count, int) or count * size <= MAX_KEPT:
        return rounds(count, body, state)
    inner = math.isqrt(count)
    state = rounds(count // inner, functools.partial(rounds, inner, body), state)
    return rounds(count % inner, body, state)


def bounded_loop(body: Callable[[T], T], state: T, count: Array, most: int) -> T:
    """Apply `body` a traced number of times, in a form that reverse mode can take.

    That needs loops of a fixed length, in which the rounds beyond `count` are skipped. With one
    loop inside another it holds 2 √most states, and a block that is skipped costs next to nothing.
    """
    width = math.isqrt(most - 1) + 1

    def block(first: Array, state: T) -> T:
        def maybe(state: T, n: Array) -> tuple[T, None]:
            return jax.lax.cond(first + n < count, body, lambda a: a, state), None

        return jax.lax.scan(maybe, state, jnp.arange(width, dtype=jnp.int32))[0]

    def maybe(state: T, first: Array) -> tuple[T, None]:
        return jax.lax.cond(first < count, _checkpointed(block), lambda _, a: a, first, state), None

    return jax.lax.scan(maybe, state, jnp.arange(0, most, width, dtype=jnp.int32))[0]


def _checkpointed(function: Callable[..., T]) -> Callable[..., T]:
    """Make reverse mode recompute all within the function but the values named `DECIDED`."""
    policy = jax.checkpoint_policies.save_only_these_names(DECIDED)
    return checkpoint(function, prevent_cse=False, policy=policy)


class Perturbation:
    """The leaves of a function's inputs that a derivative is taken in, and their tangents.

    `values` and `tangents` hold only those leaves, by their position among all the `leaves`.
    """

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
        """Return all inputs, with `values` in place of the leaves at those positions."""
        leaves = self.leaves if leaves is None else leaves
        return self.treedef.unflatten(values.get(i, a) for i, a in enumerate(leaves))

    def probe(self, leaves: Sequence[Array] | None = None) -> Probe:
        """Return a direction with a part in every perturbed input, and None for other leaves.

        What goes wrong in any derivative goes wrong in this one, short of a coincidence. Each part
        is random from 0.5 to 1.5, times the input's size if that lies between 0 and 1, so that a
        small parameter changes by a like share of itself and does not swamp the others.
        """
        leaves, rng = self.leaves if leaves is None else leaves, np.random.default_rng(0)

        def direction(leaf: Array) -> Array:
            size = jnp.abs(jax.lax.stop_gradient(leaf))
            return jnp.where((size > 0) & (size < 1), size, 1) * rng.uniform(
                0.5, 1.5, leaf.shape
            ).astype(leaf.dtype)

        return self.inputs({i: direction(leaves[i]) for i in self.values}, [None] * len(leaves))


def along_probe(function: Callable[..., T], inputs: tuple, probe: Probe) -> tuple[T, T]:
    """Return the function's value, and its derivative along a `Perturbation.probe`."""
    leaves, treedef = jax.tree.flatten(inputs)
    directions = {i: a for i, a in enumerate(treedef.flatten_up_to(probe)) if a is not None}

    def call(values: dict[int, Array]) -> T:
        return function(*treedef.unflatten(values.get(i, a) for i, a in enumerate(leaves)))

    return jax.jvp(call, ({i: leaves[i] for i in directions},), (directions,))


def with_jvp(
    function: Callable[..., T], rule: Callable[[Perturbation], tuple[T, PyTree]]
) -> Callable[..., T]:
    """Give a function a forward rule, which takes a `Perturbation` and returns value and tangent.

    Neither the function nor the rule may close over a traced value.
    """
    wrapped = jax.custom_jvp(lambda *inputs: function(*inputs))
    wrapped.defjvp(
        lambda inputs, tangents: rule(Perturbation(inputs, tangents)), symbolic_zeros=True
    )
    return wrapped


def with_choice_held(
    search: Callable[..., tuple[T, PyTree]], again: Callable[..., T]
) -> Callable[..., tuple[T, PyTree]]:
    """Make a search for a resolution differentiable, by holding its choice fixed.

    `search` returns a result and its choice, which holds no floats. The derivatives are those of
    `again(*inputs, choice)`, which must give the same result, so the search's loop needs none.
    """

    def rule(perturbed: Perturbation) -> tuple[PyTree, PyTree]:
        outcome = function(*perturbed.inputs({}))

        def repeated(values: dict[int, Array]) -> tuple[T, PyTree]:
            return again(*perturbed.inputs(values), outcome[1]), outcome[1]

        return outcome, jax.jvp(repeated, (perturbed.values,), (perturbed.tangents,))[1]

    function = with_jvp(search, rule)
    return function


def differentiable(
    plain: Callable[..., PyTree], forward: Callable[..., PyTree], reversible: Callable[..., PyTree]
) -> Callable[..., PyTree]:
    """Give derivatives of every mode and order to a function that runs a plain `while` loop.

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

        # The Jacobian is made differentiable in the same way, which gives the higher orders.
        forward_jacobian = jacobian_of(forward)
        with_jacobian = differentiable(
            lambda *leaves: forward_jacobian(None, *leaves),
            forward_jacobian,
            jacobian_of(reversible),
        )
        value, jacobian = with_jacobian(*perturbed.leaves)
        direction = jnp.concatenate([tangent.ravel() for tangent in perturbed.tangents.values()])
        slopes = iter(_product(direction.astype(j.dtype), j) for j in jacobian)
        return value, jax.tree.map(
            lambda a: next(slopes) if _is_float(a) else zero_from_primal(a), value
        )

    return with_jvp(plain, rule)


def zero_valued(function: Callable[..., T], like: PyTree, *inputs: PyTree) -> T:
    """Return zeros with the derivatives of `function`, which runs only if those are taken.

    `function` takes a `Perturbation.probe` before the inputs. Its value must be 0, in arrays that
    are shaped as in `like`.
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
    """Return zeros whose derivative in `u` is `slope(u, *rest)`, and in the `rest` is 0.

    `slope` runs only if a derivative in `u` is taken.
    """

    zeros = functools.partial(_zeros, jax.ShapeDtypeStruct(shape, u.dtype))

    def rule(perturbed: Perturbation) -> tuple[Array, Array]:
        zero, tangent = zeros(*perturbed.leaves), perturbed.tangents.get(0)
        return zero, jnp.zeros_like(zero) if tangent is None else slope(
            *perturbed.inputs({})
        ) * tangent

    return with_jvp(zeros, rule)(u, *rest)


def _zeros(shapes: PyTree, *inputs: PyTree) -> PyTree:
    """Return zeros that `vmap` maps if it maps any input.

    `vmap` must map a value if it maps its tangent, and it would not map a constant. So the zeros
    are the result of a test that reads every input and is never true.
    """
    arrays = [
        a for a in jax.tree.leaves(inputs) if jnp.issubdtype(a.dtype, jnp.number) or a.dtype == bool
    ]
    never = sum(jnp.count_nonzero(jnp.ravel(a)[:1]) for a in arrays) < 0
    return jax.tree.map(lambda a: jnp.full(a.shape, never, a.dtype), shapes)


def tangent_only(x: Array) -> Array:
    """Return 0, with the derivatives of `x`."""
    return x - jax.lax.stop_gradient(x)


def nan_derivative(x: Array, where: Bool[Array, "..."] | bool = True, order: int = 1) -> Array:
    """Return zeros whose derivatives in `x` are NaN from this order on, in the entries `where`.

    All other derivatives are 0.
    """
    return _nan_at_order(order)(x, jnp.broadcast_to(where, x.shape))


@jax.jit
def add_nans(x: Array, nans: Array | float) -> Array:
    """Add to each entry of `x` a result of `nan_derivative`, or a sum of such results.

    In reverse mode a plain sum would hand `nans` the total of the entries' cotangents. That is 0
    for a difference of two entries, or of two members under `vmap`, and the NaN would be lost. So
    each cotangent is first replaced by its magnitude, which also leaves a tangent of 0 or NaN as it
    is. See `_nan_unless_zero` for why that is written as a linear solve.
    """
    each = nans + _zeros(x, x)
    return x + jax.lax.custom_linear_solve(lambda a: a, each, lambda _, a: abs(a), symmetric=True)


def nan_derivative_in(
    inputs: PyTree, probe: PyTree, like: T, where: Bool[Array, "*rows"], order: int = 1
) -> T:
    """Return zeros as in `like`, with NaN derivatives in the probed inputs from this order on.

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
    """Return the function of `(x, where)` behind `nan_derivative`.

    Its tangent is dx times a zero whose derivatives are NaN from one order lower. For the orders 1
    and 2 that zero is `_nan_unless_zero` of `tangent_only(x)`, and order 1 adds the NaN itself.
    """

    def rule(perturbed: Perturbation) -> tuple[Array, Array]:
        (x, where), tangent = perturbed.leaves, perturbed.tangents[0]
        if order > 2:
            return function(x, where), tangent * nan_derivative(x, where, order - 1)
        # JAX's derivative of a loop drops the custom rules inside, but keeps a linear solve.
        higher = tangent * _nan_unless_zero(tangent_only(x), where & jnp.isfinite(x))
        return function(x, where), higher + (_nan_unless_zero(tangent, where) if order == 1 else 0)

    function = with_jvp(lambda x, where: _zeros(x, x, where), rule)
    return function


def _nan_unless_zero(tangent: Array, where: Array) -> Array:
    """Return NaN `where` the tangent is not 0, and 0 elsewhere, as a map that JAX can transpose.

    This is a product with NaN in which 0 stays 0, so that a masked result leaves gradients finite.
    JAX would not see that as linear. A linear solve is the one public way to give it a linear map
    together with its transpose, so the product poses as the solver of an identity matrix.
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
    """Return `value` where `failed` and `x` elsewhere, with the derivatives of `x` throughout.

    Work on a failed result thus gets a finite input, and `nan_where` marks its output afterwards.
    """
    return jnp.where(failed, value, x)


replace_where.defjvp(lambda inputs, tangents: (replace_where(*inputs), tangents[0]))


def isolate_failure(function: Callable[..., T], failed: Callable[[T], Array]) -> Callable[..., T]:
    """Wrap a function such that, where it fails, only a derivative that is asked for is NaN.

    Otherwise a result that a loss masks would still put 0 · NaN into the gradient.
    """

    def mapped(*inputs: PyTree) -> T:
        """Make each result read the failure, as its tangent does, so that `vmap` maps both."""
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
    """Multiply a direction by the Jacobian of one output, whose first axis is the inputs.

    If any derivative in some input is NaN, the whole product is NaN, but only for a direction that
    has a part in that input.
    """
    missing = jnp.isnan(jacobian)
    nans = _nan_unless_zero(direction, missing.reshape(len(direction), -1).any(axis=1)).sum()
    product = einsum("i,i...->...", direction, jnp.where(missing, 0, jacobian))
    return product + add_nans(_zeros(product, jacobian), nans)


def _jacobian(function: Callable[..., PyTree], at: dict[int, Array]) -> tuple[PyTree, list[Array]]:
    """Return the value, and for each of its float leaves the derivatives along every input."""
    flat, unravel = ravel_pytree(at)

    def column(direction: Array) -> tuple[PyTree, list[Array]]:
        value, slope = jax.jvp(lambda x: function(unravel(x)), (flat,), (direction,))
        return value, [a for a in jax.tree.leaves(slope) if a.dtype != jax.dtypes.float0]

    return jax.vmap(column, out_axes=(None, 0))(jnp.eye(len(flat), dtype=flat.dtype))
