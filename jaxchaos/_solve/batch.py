"""Many solves at once: in chunks, and over devices."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, PyTree

from .._law.method import AbstractMethod
from .._model.problem import InitialValueProblem
from .._model.sde import SDE
from .._model.start import Start
from .._support.checks import concrete_value, is_concrete, warn, whole_number
from .._support.chunks import chunk_rows, cores, even_width, in_threads
from .._support.compilation import compiled, outermost
from .._support.derivatives import checkpoint
from .._support.numerics import power_above
from .._support.progress import bar
from .._support.types import Args
from .auto import Auto
from .comparisons import relative
from .groups import Batch, Members, Results, Rows, joined, make_batch, refined
from .reading import unjudged
from .solution import Solution, to_solution
from .solve import checked_options

# The numbers that one device's chunk may hold, by backend. Larger chunks take fewer calls and more
# memory.
CHUNK_ENTRIES = {"cpu": 2**23, "other": 2**26}
MAX_RESULT_BYTES = 4_000_000_000
# A thread gets at least so many members. More leaves cores idle on a small batch, and fewer lets
# the cost of a call outweigh its work.
LEAST_PER_THREAD = 64

Keep = Callable[[Solution], PyTree]


def solve_batch(
    sde: SDE,
    x0: ArrayLike | Start,
    ts: ArrayLike,
    args: Args = None,
    *,
    in_axes: tuple[PyTree, PyTree] = (None, 0),
    keep: Keep | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    t0: ArrayLike = 0.0,
    method: AbstractMethod | None = None,
    max_error: float | None = 1e-2,
    chunk_size: int | None = None,
) -> PyTree:
    """What a loop over `solve` gives, much faster. It is differentiable.

    A member that fails gets NaN and `ok=False`, and spoils no other. `sde`, `ts`, `t0`, `method`
    and `max_error` are as in `solve`. The default method and `Auto` refine only the members that
    fall short, and by default one that stays above `max_error` counts as failed.

    Args:
        sde: The equation.
        x0: The start, or the starts. A `Start` is a PyTree like any other.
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
    x0, ts, args, t0 = jax.tree.map(_whole, (x0, ts, args, t0))
    batch = make_batch(sde, x0, ts, args, t0, in_axes)
    problem = batch.shared
    chosen, max_error = checked_options(method, max_error)
    if mesh is not None and mesh.abstract_mesh != jax.sharding.get_abstract_mesh():
        # Outside `jax.set_mesh`, the types of the results must not speak of a mesh.
        mesh = Mesh(mesh.devices, mesh.axis_names)

    if keep is None:  # After any method a solution has these moments, and a law that is larger.
        _check_bytes(4 * batch.size * len(problem.ts) * problem.x0.nbytes)
    statistic = getattr(chosen, "statistic", None)

    def kept(keep: Keep | None, sol: Solution) -> PyTree:
        return sol if keep is None else keep(sol._withheld() if chosen._withholds else sol)

    def judged(keep: Keep | None, sol: Solution) -> tuple[PyTree, Array]:
        """Return what is kept of a member, and the relative error of `Auto`'s statistic."""
        assert statistic is not None
        with unjudged():
            value, errors, _ = sol._errors_of(statistic)
        error = relative(errors, value)
        return kept(keep, dataclasses.replace(sol, ok=sol.ok & (error <= (max_error or 0)))), error

    def run(
        batch: Batch, keep: Keep | None, method: AbstractMethod, rows: Rows | None = None
    ) -> Results:
        """Solve these rows of the batch, or all, by one method."""
        budget = CHUNK_ENTRIES.get(jax.default_backend(), CHUNK_ENTRIES["other"])
        most = (
            max(1, budget // method._footprint(problem))
            if chunk_size is None
            else whole_number("chunk_size", chunk_size, 1)
        )
        job = _Job(method, max_error, mesh)
        if statistic is None:
            return _of_rows(
                job, batch, rows, keep and functools.partial(kept, keep), most, progress
            )
        (result, moment_errors), errors = _of_rows(
            job, batch, rows, functools.partial(judged, keep), most, progress
        )
        return result, jnp.maximum(moment_errors, errors)

    if max_error is None or (plain := chosen._readable(batch, problem)) is None:
        result, errors = run(batch, keep, chosen._traced(problem, max_error, lean=True))
    else:
        # Under `grad` the search keeps nothing, and its groups run again with their derivatives.
        traced = not outermost()
        searched = functools.partial(run, plain, (lambda _: ()) if traced else keep)
        with eval_context():
            runs = refined(searched, plain, cast(Auto, chosen), max_error)
        if traced:
            again = [a._replace(results=run(batch, keep, a.method, a.rows)) for a in runs.groups]
            runs = runs._replace(groups=again)
        result, errors = joined(runs, keep is None, max_error)
    result = result._withheld() if keep is None and chosen._withholds else result
    seen = concrete_value(errors)
    if max_error is not None and seen is not None and (seen > max_error).any():
        warn(
            f"The estimated error of {np.sum(seen > max_error):,} of {len(seen):,} members is "
            f"above max_error = {max_error:g}, and reaches {np.nanmax(seen):.2g} in member "
            f"{np.nanargmax(seen)}.{' They are NaN.' * chosen._withholds} {chosen._advice(problem)}"
        )
    return result


class _Job(NamedTuple):
    """The settings of one run, which are static under compilation."""

    method: AbstractMethod
    max_error: float | None
    mesh: Mesh | None


def _of_rows(
    job: _Job, batch: Batch, rows: Rows | None, keep: Keep | None, most: int, progress: bool
) -> Results:
    """Solve some members. Their number is rounded up a little, so that few sizes compile."""
    if rows is None or len(rows) == batch.size:
        return _in_chunks(job, batch, batch.size, keep, most, progress)
    padded = rows[chunk_rows(len(rows), max(power_above(len(rows)) // 4, 1)).ravel()]
    some = Batch(batch.member(padded), batch.shared)
    results = _in_chunks(job, some, batch.size, keep, most, progress)
    return jax.tree.map(lambda a: a[: len(rows)], results)


def _in_chunks(
    job: _Job, batch: Batch, total: int, keep: Keep | None, most: int, progress: bool
) -> Results:
    """Solve a batch in chunks of equal width, with at most `most` members on each device.

    It returns what is kept, and each member's largest error. It refuses if that would not fit in
    memory for `total` members.
    """
    size, devices = batch.size, job.mesh.size if job.mesh else 1
    plain = is_concrete(batch) and outermost() and not job.mesh
    threads = max(min(cores(), min(most, size) // LEAST_PER_THREAD), 1) if plain else 1
    width = even_width(-(-size // (devices * threads)), most // threads) * devices * threads
    rows = chunk_rows(size, width)
    count = len(rows)
    with _without_set_devices(job.mesh):
        _check_memory(job, batch, total, keep, width // threads)
    # `keep` is compiled apart: it is often new at each call, or reads what has changed.
    kept = keep and _over_members(job.mesh, keep)
    kept = kept and (jax.jit(kept) if count > 1 or job.mesh else kept)

    def solved(members: Members) -> tuple[Solution, Array]:
        return _solve_chunk(job, keep is None, Batch(members, batch.shared))

    def chunk(members: Members) -> Results:
        with _without_set_devices(job.mesh):
            solutions, errors = in_threads(solved, members, threads)
            return solutions if kept is None else kept(solutions), errors

    with bar("Solving", size, progress and is_concrete(batch)) as advance:
        first = chunk(batch.members if width == size else batch.member(rows[0]))
        advance(min(width, size))
        if count == 1:
            return first if width == size else jax.tree.map(lambda a: a[:size], first)
        if not is_concrete(first):
            body = checkpoint(chunk)
            parts = jax.lax.map(body, batch.member(rows[1:]))
            return jax.tree.map(
                lambda a, b: jnp.concatenate([a, b.reshape(-1, *b.shape[2:])])[:size], first, parts
            )
        whole = jax.tree.map(lambda a: np.empty((count * width, *a.shape[1:]), a.dtype), first)
        for i in range(count):
            part = first if i == 0 else chunk(batch.member(rows[i]))
            for target, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                target[i * width : (i + 1) * width] = values
            advance(min(width, size - i * width) if i else 0)
        return jax.tree.map(lambda a: jnp.asarray(a[:size]), whole)


@functools.partial(compiled, static=(0, 1))
def _solve_chunk(job: _Job, gather: bool, batch: Batch) -> tuple[Solution, Array]:
    """Return the solutions of one chunk of members, and the largest error of each."""

    def member(inputs: Members, shared: InitialValueProblem) -> tuple[Solution, Array]:
        problem = Batch(inputs, shared).problem(inputs)
        solution = to_solution(problem, job.method._solve(problem, job.max_error), job.max_error)
        return solution, solution.error.max()

    in_turn = job.method._takes_own_way and jax.default_backend() == "cpu"
    solutions, errors = _over_members(job.mesh, member, False, in_turn)(batch.members, batch.shared)
    return _gathered(job.mesh, solutions) if gather else solutions, _gathered(job.mesh, errors)


def _over_members(
    mesh: Mesh | None, function: Callable[..., PyTree], gather: bool = True, in_turn: bool = False
) -> Callable[..., PyTree]:
    """Map a function over the members in its first argument, which the devices share.

    With `in_turn` each device loops over its members, in place of `vmap`.
    """

    def members(inputs: PyTree, *shared: PyTree) -> PyTree:
        if in_turn:
            return jax.lax.map(lambda one: function(one, *shared), inputs)
        return jax.vmap(function, (0, *[None] * len(shared)))(inputs, *shared)

    def mapped(inputs: PyTree, *shared: PyTree) -> PyTree:
        if mesh is None:
            return members(inputs, *shared)
        split, copied = PartitionSpec(mesh.axis_names), [PartitionSpec()] * len(shared)
        result = jax.shard_map(
            members, mesh=mesh, in_specs=(split, *copied), out_specs=split, check_vma=False
        )(_resharded(mesh, inputs, split), *shared)
        return _gathered(mesh, result) if gather else result

    return mapped


@contextlib.contextmanager
def _without_set_devices(mesh: Mesh | None) -> Iterator[None]:
    """Keep the axes of a caller's `jax.set_mesh`, and leave out its devices.

    Diffrax computes constants while it is traced, which JAX cannot place on them in `shard_map`.
    """
    axes = jax.sharding.get_abstract_mesh()
    with eval_context():
        cleared = contextlib.nullcontext() if axes.empty or not mesh else jax.set_mesh(None)
    with cleared, jax.sharding.use_abstract_mesh(axes):
        yield


def _gathered(mesh: Mesh | None, tree: PyTree) -> PyTree:
    """Copy a result to all devices, so that every process has all of it."""
    if mesh is None:
        return tree
    return _resharded(mesh, tree, PartitionSpec())


def _resharded(mesh: Mesh, tree: PyTree, spec: PartitionSpec) -> PyTree:
    """Shard a tree by `spec`. JAX's call depends on whether the mesh shows in array types."""
    move = jax.sharding.reshard if mesh.explicit_axes else jax.lax.with_sharding_constraint
    return move(tree, NamedSharding(mesh, spec))


def _whole(leaf: PyTree) -> PyTree:
    """Copy an array to all devices, if its type says that it is split over a mesh."""
    split = isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec)
    return jax.sharding.reshard(leaf, PartitionSpec()) if split else leaf


def _check_memory(job: _Job, batch: Batch, total: int, keep: Keep | None, width: int) -> None:
    """Refuse a result that is too large, from the shapes of one chunk alone."""
    if keep is None and total * job.method._footprint(batch.shared) <= CHUNK_ENTRIES["cpu"]:
        return

    def chunk(batch: Batch) -> PyTree:
        solutions, _ = _solve_chunk(job, keep is None, batch)
        return solutions if keep is None else jax.vmap(keep)(solutions)

    members = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((width, *a.shape[1:]), a.dtype), batch.members
    )
    shapes = jax.tree.leaves(jax.eval_shape(chunk, Batch(members, batch.shared)))
    _check_bytes(total * sum(a.size * a.dtype.itemsize for a in shapes) // width)


def _check_bytes(size: int) -> None:
    if size > MAX_RESULT_BYTES:
        raise ValueError(
            f"The result would take {size / 1e9:,.1f} GB, too large for memory: the limit is "
            f"{MAX_RESULT_BYTES / 1e9:g} GB. Keep less, as with keep=lambda sol: "
            "(sol.mean, sol.variance)."
        )
