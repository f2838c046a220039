"""`Restarted` with as many segments as the error asks for, in a form that JAX can trace.

The number of segments is data, so one compiled loop tries ever more of them, as an ODE solver
shortens its step. Each member of a batch gets its own number. A derivative is that of the solve
with the number that the search ends on.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._law.method import POINTS, STEPS, AbstractMethod, Attempt, Comparison
from .._law.outcome import Outcome, has_failed
from .._model.problem import InitialValueProblem, Status
from .._support.chunks import for_whole_batch
from .._support.compilation import compiled
from .._support.derivatives import Perturbation, differentiable, isolate_failure, with_jvp
from .estimate import Errors
from .restart import check_derivative_size, entries, errors, run, steady
from .sensitivity import with_checked_derivatives
from .short_steps import EDGE_SEGMENTS, first_segments, may_vanish

MOST_SEGMENTS = 1024  # More would serve stiffer models, and take more memory in reverse mode.
# A model that reads t has at least so many, and whether its derivatives are resolved is judged by
# them. More would give fewer NaN derivatives, and slow every such solve.
TIMED_SEGMENTS = 48
SEGMENT_STEPS = 2  # The coarse steps in a segment, as `Restarted` takes by default.


class Paced(AbstractMethod):
    """A restart that adds segments until `max_error` holds, or until the cells limit the error."""

    _takes_own_way = True

    def __init__(self, cells: int, max_error: float):
        self.cells, self.max_error = cells, max_error

    def _footprint(self, problem: InitialValueProblem) -> int:
        return entries(problem, self.cells) * (2 * len(problem.ts) + 20)

    def _comparisons(self, problem: InitialValueProblem) -> list[Comparison]:
        finer = Paced(self.cells, self.max_error / 16)
        fewer = Paced(max(self.cells // 2, 2), self.max_error)
        return [Comparison(finer, STEPS, 1.4), Comparison(fewer, POINTS, 1.0)]

    def _solve(self, problem: InitialValueProblem, max_error: float | None) -> Attempt:
        problem.refuse_long_run("Restarted")
        outcome, error, parts = _solved(self, problem.scanned())
        return Attempt(outcome, None if max_error is None else error, self, parts=parts)


class _Try(NamedTuple):
    """A solve with one number of segments, its error, and the parts from steps and from cells."""

    outcome: Outcome  # Its `steps` are the segments.
    error: Errors
    parts: tuple[Errors, Errors]


@functools.partial(compiled, static=(0,))
def _solved(method: Paced, problem: InitialValueProblem) -> _Try:
    """Search for the segments, and take derivatives with their number held fixed.

    This is `with_choice_held`, except that the search also yields the error, which has no
    derivative and which the differentiated solve does not compute again.
    """

    def rule(perturbed: Perturbation) -> tuple[_Try, PyTree]:
        last = _search(method, jax.lax.stop_gradient(*perturbed.inputs({})))

        def again(values: dict[int, Array]) -> _Try:
            outcome = _with_slopes(method, perturbed.inputs(values)[0], last.outcome.steps)
            return last._replace(outcome=outcome)

        return jax.jvp(again, (perturbed.values,), (perturbed.tangents,))

    return with_jvp(functools.partial(_search, method), rule)(problem)


@functools.partial(jax.jit, static_argnums=0)
def _search(method: Paced, problem: InitialValueProblem) -> _Try:
    """Try ever more segments in one loop, and return the last try."""
    cells, target = method.cells, method.max_error

    @jax.jit
    def tried(segments: Int[Array, ""]) -> _Try:
        outcome, levels = run(problem, cells, segments, SEGMENT_STEPS, cells, False)
        return _Try(outcome, *errors(problem, outcome, levels, cells, segments, SEGMENT_STEPS))

    def advance(state: tuple) -> tuple:
        last = tried(segments := state[1])
        growth, goes_on = _growth(last, target)
        more = jnp.minimum(jnp.ceil(segments * growth), MOST_SEGMENTS).astype(jnp.int32)
        return goes_on & (more > segments), more, last

    timed = problem.model.structure.reads_time
    least = TIMED_SEGMENTS if timed else EDGE_SEGMENTS * may_vanish(problem)
    first = first_segments(problem).clip(least, MOST_SEGMENTS)
    empty = jax.tree.map(jnp.zeros_like, tried.eval_shape(first))
    return jax.lax.while_loop(lambda state: state[0], advance, (jnp.bool_(True), first, empty))[2]


def _growth(last: _Try, target: float) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Return the factor for the segments, and whether more of them would help.

    The steps' error is taken to fall with the cube of the segments. It should fill the `room` that
    the cells leave of the target, or half the cells' error if that alone is too large. The margins
    and the bounds on the factor are heuristics that keep the tries few.
    """
    error, steps, cells = (jnp.nan_to_num(a, nan=1e9).max() for a in (last.error, *last.parts))
    room = jnp.where(cells < target, jnp.maximum(0.8 * target - cells, 0.1 * target), cells / 2)
    helps = (error > target) & (steps > room) & (last.outcome.status < Status.BAD_INPUT)
    return jnp.where(steps < 1, jnp.clip(1.1 * jnp.cbrt(steps / room), 1.7, 4), 4), helps


def _with_slopes(method: Paced, problem: InitialValueProblem, segments: Int[Array, ""]) -> Outcome:
    """Solve with so many segments, in a form that has checked derivatives of every mode."""
    cells = method.cells

    def forward(problem: InitialValueProblem, segments: Array) -> Outcome:
        return run(problem, cells, segments, SEGMENT_STEPS, cells, False)[0]

    def reversible(_: object, problem: InitialValueProblem, segments: Array) -> Outcome:
        check_derivative_size(problem, cells, MOST_SEGMENTS, SEGMENT_STEPS)
        segments = for_whole_batch(segments)  # Its loop must stay one under `vmap`.
        return run(problem, cells, segments, SEGMENT_STEPS, cells, False, MOST_SEGMENTS)[0]

    solved = differentiable(forward, lambda _, *inputs: forward(*inputs), reversible)
    outcome = isolate_failure(solved, has_failed)(problem, segments)
    judged = TIMED_SEGMENTS if problem.model.structure.reads_time else MOST_SEGMENTS
    outcome = with_checked_derivatives(outcome, problem, judged, SEGMENT_STEPS, method.max_error)
    return steady(outcome, problem, cells, segments, SEGMENT_STEPS)
