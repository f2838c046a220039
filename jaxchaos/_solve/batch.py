"""Many solves at once: in chunks, and over devices."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, PyTree

from .._law.method import AbstractMethod
from .._model.problem import InitialValueProblem, make_problem, may_move_jumps, real_array
from .._model.sde import SDE
from .._support.checks import concrete_value, is_concrete, warn, whole_number
from .._support.compilation import compiled
from .._support.numerics import cast
from .._support.progress import bar
from .auto import Auto
from .solution import Solution
from .solve import checked_options, to_solution

# Numbers in one device's chunk.
CHUNK_ENTRIES = {"cpu": 2**23, "other": 2**26}
MAX_RESULT_BYTES = 4_000_000_000
AUTO_ROUNDS = 4


def solve_batch(
    sde: SDE,
    x0: ArrayLike,
    ts: ArrayLike,
    args: PyTree = None,
    *,
    in_axes: tuple[Any, Any] = (None, 0),
    keep: Callable[[Solution], PyTree] | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    t0: ArrayLike = 0.0,
    method: AbstractMethod | None = None,
    max_error: float | None = 1e-2,
    chunk_size: int | None = None,
) -> Any:
    """What a loop over `solve` gives, much faster. It is differentiable.

    A member that fails gets NaN and `ok=False`, and spoils no other. `sde`, `ts`, `t0`, `method`
    and `max_error` are as in `solve`. `Auto` finds one method for all, by the hardest members.

    Args:
        sde: The equation.
        x0: The start, or the starts.
        ts: The output times, which all members share.
        args: The parameters.
        in_axes: As in `jax.vmap`, for `(x0, args)`: which axis of each leaf runs over the batch.
        keep: A function of one member's `Solution`. Only what it returns is kept, so that memory
            is bounded by the chunk.
        mesh: The batch is shared among all its devices, which may belong to several processes.
            Each process passes the whole batch and gets the whole result.
        progress: Whether a plain call shows a bar on standard error.
        t0: The starting time.
        method: The method.
        max_error: The largest estimated error that is ok.
        chunk_size: The most members that one device holds at once. The default suits memory.

    Returns:
        A `Solution` whose results lead with the batch axis, or the stacked results of `keep`.

    Example:
        >>> sde = SDE.from_formulas("-k*x", "0.3")
        >>> args = {"k": jnp.array([1.0, 2.0])}
        >>> means = solve_batch(sde, 1.0, 1.0, args, keep=lambda sol: sol.mean[-1])
        >>> print(*(f"{mean:.3f}" for mean in means))
        0.368 0.135
    """
    if keep is not None and not callable(keep):
        raise ValueError(
            f"keep must be a function, such as lambda sol: sol.mean, but got {keep!r}."
        )
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh, but got {mesh!r}.")
    batch = _batch(sde, x0, ts, args, t0, in_axes)
    problem = batch.shared
    chosen, max_error = checked_options(problem, method, max_error)
    mesh = mesh and Mesh(mesh.devices.ravel(), ("batch",))

    def run(method: AbstractMethod) -> tuple[Any, Array]:
        budget = CHUNK_ENTRIES.get(jax.default_backend(), CHUNK_ENTRIES["other"])
        most = (
            max(1, budget // method._footprint(problem))
            if chunk_size is None
            else whole_number("chunk_size", chunk_size, 1)
        )
        return _in_chunks(_Job(method, max_error, mesh), batch, keep, most, progress)

    if isinstance(chosen, Auto):
        _check_memory(_Job(chosen._first(problem), max_error, None), batch, keep, 1)
    result, errors = (
        _refined(run, batch, chosen, max_error, chosen._first(problem))
        if isinstance(chosen, Auto)
        else run(chosen)
    )
    seen = concrete_value(errors)
    if max_error is not None and seen is not None and (seen > max_error).any():
        warn(
            f"The estimated error of {np.sum(seen > max_error):,} of {len(seen):,} "
            "members is above "
            f"max_error = {max_error:g}, and reaches {np.nanmax(seen):.2g} in member "
            f"{np.nanargmax(seen)}. {chosen._advice(problem)}"
        )
    return result


class _Batch(eqx.Module):
    """A problem, and what each member has in place of its start and of its leaves of `args`."""

    own: tuple[Any, list[Any]]  # These lead with the batch axis, or are None where shared.
    shared: InitialValueProblem

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.own)[0])

    def problem(self, own: Any) -> InitialValueProblem:
        (x0, leaves), shared = own, self.shared
        x0 = shared.x0 if x0 is None else cast(x0.reshape(-1), shared.x0.dtype)
        return dataclasses.replace(shared, model=shared.model.with_args(leaves), x0=x0)

    def member(self, i: Any) -> Any:
        return jax.tree.map(lambda a: a[i], self.own)


class _Job(NamedTuple):
    method: AbstractMethod
    max_error: float | None
    mesh: Mesh | None


def _batch(sde: SDE, x0: Any, ts: Any, args: Any, t0: Any, in_axes: Any) -> _Batch:
    x0, ts = (
        a if isinstance(a, float | int) else real_array(name, a)
        for name, a in (("x0", x0), ("ts", ts))
    )
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes

    def move(axis: Any, path: Any, leaf: Any) -> Any:
        if axis is None or isinstance(leaf, bool) or not eqx.is_array_like(leaf):
            return None
        if not isinstance(axis, int) or not -np.ndim(leaf) <= axis < np.ndim(leaf):
            raise ValueError(
                f"{('x0', 'args')[path[0].idx]}{jax.tree_util.keystr(path[1:])} has shape "
                f"{np.shape(leaf)}, "
                f"so no axis {axis!r} to run over the batch. Give it as an array with a "
                "value for each "
                "member, or mark it None in in_axes, as in in_axes=(None, {'a': 0, 'b': None})."
            )
        return (
            np.moveaxis(np.asarray(leaf), axis, 0)
            if is_concrete(leaf)
            else jnp.moveaxis(leaf, axis, 0)
        )

    try:
        axes = jax.tree.map(
            lambda axis, tree: jax.tree.map(lambda _: -0.5 if axis is None else axis, tree),
            in_axes,
            (x0, args),
            is_leaf=lambda a: a is None,
        )
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"in_axes must match the structure of (x0, args), as in jax.vmap: {error}"
        ) from None
    own = jax.tree.map_with_path(
        lambda path, leaf, axis: move(None if axis == -0.5 else axis, path, leaf), (x0, args), axes
    )
    sizes = {len(leaf) for leaf in jax.tree.leaves(own)}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"The batch needs one size above 0, but in_axes={in_axes!r} finds "
            f"{sorted(sizes) or 'none'}. "
            "Give every mapped array the same length, and mark shared ones None."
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
    return _Batch((own[0], leaves), dataclasses.replace(problem, times_vary=times_vary))


def _in_chunks(job: _Job, batch: _Batch, keep: Any, most: int, progress: bool) -> tuple[Any, Array]:
    """The result, and each member's largest error. The last member fills the last chunk."""
    size, devices = batch.size, job.mesh.size if job.mesh else 1
    count = math.ceil(size / (most * devices))
    width = math.ceil(size / (count * devices)) * devices
    _check_memory(job, batch, keep, width)
    # `keep` is compiled apart: it is often new at each call, or reads what has changed.
    kept = keep and _over_members(job.mesh, keep)
    kept = kept and (jax.jit(kept) if count > 1 or job.mesh else kept)

    def chunk(own: Any) -> tuple[Any, Array]:
        solutions, errors = _solve_chunk(job, keep is None, _Batch(own, batch.shared))
        return solutions if kept is None else kept(solutions), errors

    def rows(i: Any) -> Any:
        return np.minimum(np.add.outer(i * width, np.arange(width)), size - 1)

    with bar("Solving", size, progress and is_concrete(batch)) as advance:
        first = chunk(batch.own if width == size else batch.member(rows(0)))
        advance(min(width, size))
        if count == 1:
            return first if width == size else jax.tree.map(lambda a: a[:size], first)
        if not is_concrete(first):
            body = jax.checkpoint(chunk)  # pyright: ignore[reportPrivateImportUsage]
            parts = jax.lax.map(body, batch.member(rows(np.arange(1, count))))
            return jax.tree.map(
                lambda a, b: jnp.concatenate([a, b.reshape(-1, *b.shape[2:])])[:size], first, parts
            )
        whole = jax.tree.map(lambda a: np.empty((count * width, *a.shape[1:]), a.dtype), first)
        for i in range(count):
            part = first if i == 0 else chunk(batch.member(rows(i)))
            for target, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                target[i * width : (i + 1) * width] = values
            advance(min(width, size - i * width) if i else 0)
        return jax.tree.map(lambda a: jnp.asarray(a[:size]), whole)


@functools.partial(compiled, static=(0, 1))
def _solve_chunk(job: _Job, gather: bool, batch: _Batch) -> tuple[Solution, Array]:
    def member(own: Any, shared: InitialValueProblem) -> tuple[Solution, Array]:
        problem = _Batch(own, shared).problem(own)
        solution = to_solution(problem, job.method._solve(problem, job.max_error), job.max_error)
        return solution, solution.error.max()

    solutions, errors = _over_members(job.mesh, member, False)(batch.own, batch.shared)
    return _gathered(job.mesh, solutions) if gather else solutions, _gathered(job.mesh, errors)


def _over_members(
    mesh: Mesh | None, function: Callable[..., Any], gather: bool = True
) -> Callable[..., Any]:
    """`function` of each member of its first argument, with the devices sharing the members."""

    def mapped(own: Any, *shared: Any) -> Any:
        members = jax.vmap(function, (0, *[None] * len(shared)))
        if mesh is None:
            return members(own, *shared)
        split, copied = PartitionSpec("batch"), [PartitionSpec()] * len(shared)
        result = jax.shard_map(
            members, mesh=mesh, in_specs=(split, *copied), out_specs=split, check_vma=False
        )(own, *shared)
        return _gathered(mesh, result) if gather else result

    return mapped


def _gathered(mesh: Mesh | None, tree: Any) -> Any:
    """Every process gets all of the result."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def _refined(
    run: Callable[..., Any], batch: _Batch, auto: Auto, max_error: Any, method: Any
) -> tuple[Any, Array]:
    """Refine on one member, run all, and go on with the worst while that helps."""
    outcome, tried, hardest = None, [], batch.size // 2
    for _ in range(AUTO_ROUNDS):
        tried.append(hardest)
        found = auto._choice(batch.problem(batch.member(hardest)), max_error, method)
        if outcome is None or found != method:
            method, outcome = found, run(found)
        errors = np.array(outcome[1])
        # Those that failed come last: they may be beyond any method.
        errors[np.isnan(errors)], errors[tried] = max_error * (1 + 1e-6), 0
        hardest = int(errors.argmax())
        if errors[hardest] <= max_error:
            break
    return outcome  # pyright: ignore[reportReturnType]


def _check_memory(job: _Job, batch: _Batch, keep: Any, width: int) -> None:
    """Refuse a result that is too large, from the shapes of one chunk alone."""

    def chunk(batch: _Batch) -> Any:
        solutions, _ = _solve_chunk(job, keep is None, batch)
        return solutions if keep is None else jax.vmap(keep)(solutions)

    own = jax.tree.map(lambda a: jax.ShapeDtypeStruct((width, *a.shape[1:]), a.dtype), batch.own)
    shapes = jax.tree.leaves(jax.eval_shape(chunk, _Batch(own, batch.shared)))
    size = batch.size * sum(a.size * a.dtype.itemsize for a in shapes) // width
    if size > MAX_RESULT_BYTES:
        raise ValueError(
            f"The result would take {size / 1e9:,.1f} GB, too large for memory: the limit is "
            f"{MAX_RESULT_BYTES / 1e9:g} GB. Keep less, as with keep=lambda sol: "
            "(sol.mean, sol.variance)."
        )
