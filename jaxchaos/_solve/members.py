"""The members of a batch: what they share, and what each has of its own."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int, PyTree

from .._model.problem import InitialValueProblem, flat_start, make_problem, may_move_jumps
from .._model.sde import SDE
from .._model.start import Start
from .._support.checks import is_concrete, real_array
from .._support.types import AnyArray, Args

# The start and the leaves of `args`, of one member or of several. None stands for what is shared.
Members = tuple[AnyArray | Start | None, list[AnyArray | None]]


class Batch(eqx.Module):
    """A problem, and what each member has in place of its start and of its leaves of `args`."""

    own: Members
    shared: InitialValueProblem

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.own)[0])

    def problem(self, own: Members) -> InitialValueProblem:
        (x0, leaves), shared = own, self.shared
        problem = dataclasses.replace(shared, model=shared.model.with_args(leaves))
        if x0 is None or not jax.tree.leaves(x0):
            return problem
        whole: Any = eqx.combine(x0, shared.start) if isinstance(x0, Start) else x0
        mean, start = flat_start(whole, shared.x0.dtype)
        return dataclasses.replace(problem, x0=mean, start=start)

    def member(self, i: Int[np.ndarray, "..."] | int) -> Members:
        return jax.tree.map(lambda a: a[i], self.own)


def make_batch(
    sde: SDE, x0: ArrayLike | Start, ts: ArrayLike, args: Args, t0: ArrayLike, in_axes: PyTree
) -> Batch:
    """Check the inputs of `solve_batch`, and move the batch to the first axis."""
    x0 = x0 if isinstance(x0, float | int | Start) else real_array("x0", x0)
    ts = ts if isinstance(ts, float | int) else real_array("ts", ts)
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    try:
        axes = jax.tree.broadcast(in_axes, (x0, args), is_leaf=lambda axis: axis is None)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"in_axes must match the structure of (x0, args), as in jax.vmap: {error}"
        ) from None
    own = jax.tree.map_with_path(_batch_first, (x0, args), axes)
    sizes = {len(leaf) for leaf in jax.tree.leaves(own)}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"The batch needs one size above 0, but in_axes={in_axes!r} finds "
            f"{sorted(sizes) or 'none'}. Give every mapped array the same length, and mark shared "
            "ones None."
        )
    # A stand-in is checked as `solve` would check it: a real member may hold NaN.
    start, values = jax.tree.map(
        lambda leaf, mine: leaf if mine is None else np.ones(mine.shape[1:], mine.dtype),
        (x0, args),
        own,
    )
    leaves = jax.tree.structure(args).flatten_up_to(own[1])
    problem = make_problem(sde, start, ts, values, t0)
    times_vary = problem.times_vary or may_move_jumps(problem.model, leaves)
    return Batch((own[0], leaves), dataclasses.replace(problem, times_vary=times_vary))


def _batch_first(path: jax.tree_util.KeyPath, leaf: ArrayLike, axis: object) -> AnyArray | None:
    if axis is None or isinstance(leaf, bool) or not eqx.is_array_like(leaf):
        return None
    if not isinstance(axis, int) or not -np.ndim(leaf) <= axis < np.ndim(leaf):
        name = ("x0", "args")[path[0].idx] + jax.tree_util.keystr(path[1:])
        raise ValueError(
            f"{name} has shape {np.shape(leaf)}, so no axis {axis!r} to run over the batch. Give "
            "it as an array with a value for each member, or mark it None in in_axes, as in "
            "in_axes=(None, {'a': 0, 'b': None})."
        )
    if is_concrete(leaf):
        return np.moveaxis(np.asarray(leaf), axis, 0)
    return jnp.moveaxis(leaf, axis, 0)
