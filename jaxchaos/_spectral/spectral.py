"""The method `Spectral`: its options, its check on a finer mesh, and how it is refined.

`rungs.py` solves for the finite times and `long_run.py` for t = ∞.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from .._expansion.elements import DEGREE, Mesh
from .._law.density import Density
from .._law.method import POINTS, AbstractMethod, Attempt, Comparison, Goal, Offer, has_stalled
from .._law.outcome import Outcome, checked_outcome, has_failed, nan_across_jumps
from .._model.problem import InitialValueProblem, Status
from .._support.checks import concrete_value, is_concrete, whole_number
from .._support.compilation import compiled, plainly
from .._support.derivatives import isolate_failure
from .._support.numerics import power_above
from .estimate import MARGIN, estimate, with_doubts
from .long_run import FINER, long_run
from .mesh import has_hidden_switches
from .radau import STAGES
from .reach import CELLS
from .rungs import Seen, Sizes, Trial, by_rungs, stays, with_start

MAX_ELEMENTS, MAX_STEPS = 128, 20_000
MAX_ENTRIES = 200_000_000  # Of the law at all times.
# These give the steps in time unless the user does. More make the steps' error smaller beside that
# of the elements, and the time grows in proportion.
STEPS_PER_ELEMENT, STEPS_PER_BREAK = 3, 4
# There is room for at least so many steps. Those that are not taken cost little, and compiling for
# more room costs much.
LEAST_ROOM = 64
# An element between two anchors may be the same in a finer mesh, so a check stretches all by this.
# More makes the two differ more surely, and the check itself less exact.
TWIST = 0.4
# A mesh that fails outright is followed by one with an element for so much of the need. A higher
# figure risks another failure, and a lower one a needlessly fine mesh. If that would be more
# elements than the second figure, short steps cost less.
NEED, MOST_NEEDED = 3.0, 48
# An error within this factor of the target is followed by only half as many elements again. That
# compiles one more mesh than doubling does, but the method that is found runs faster: a double well
# takes 0.3 ms on 6 elements, and 0.8 ms on 8.
NEARLY = 100.0


class Spectral(AbstractMethod):
    """The law of a scalar state on spectral elements, for any horizon, with or without walls.

    It finds the range of the law and divides it into elements, on each of which the density is a
    polynomial of degree 8. The cost hardly grows with the horizon, and `ts` may end in `inf`. The
    result is the law at each time, without paths.

    Args:
        elements: How many there are. For most models 4 give four digits, and 12 give eight.
        steps: In time, if the model or a wall reads t. None takes 3 for each element, and more
            where a plain call sees many breaks.

    Example:
        >>> import jaxchaos as jc
        >>> well = jc.SDE.from_formulas("x - x^3", "0.5")
        >>> print(f"{jc.solve(well, 0.3, 1000.0, method=jc.Spectral()).variance[0]:.5f}")
        0.85214
    """

    _has_cheap_digits = True

    def __init__(self, elements: int = 8, *, steps: int | None = None):
        self.elements = whole_number("elements", elements, 1)
        self.steps = None if steps is None else whole_number("steps", steps, 1)
        if self.elements > MAX_ELEMENTS or (self.steps or 0) > MAX_STEPS:
            raise ValueError(
                f"{self!r} is too large: the limits are {MAX_ELEMENTS} elements and "
                f"{MAX_STEPS:,} steps."
            )

    def _arguments(self) -> dict[str, object]:
        return {name: value for name in ("elements", "steps") if (value := getattr(self, name))}

    def _advice(self, problem: InitialValueProblem) -> str:
        what = "elements or steps" if problem.model.structure.reads_time else "elements"
        return f"Use more {what}, or pass method=jaxchaos.Auto()."

    def _footprint(self, problem: InitialValueProblem) -> int:
        steps = self._steps(problem)
        law = len(problem.ts) * _entries(problem, self.elements, steps)
        # A model that reads t is scanned once for each step that there is room for.
        scan = 20 * CELLS * (steps and max(steps, LEAST_ROOM))
        return 20 * (DEGREE * self.elements) ** 2 + 8 * law + scan

    def _steps(self, problem: InitialValueProblem) -> int:
        """Return the number of steps in time, which is 0 for a model that does not read t."""
        if not problem.model.structure.reads_time:
            return 0
        if self.steps is not None:
            return self.steps
        known = problem.breaks and concrete_value(problem.breaks.stops)
        breaks = 0 if known is None else int(np.sum(known < 1))
        return max(STEPS_PER_ELEMENT * self.elements, STEPS_PER_BREAK * breaks)

    def _checker(self, problem: InitialValueProblem) -> "Spectral":
        """Return the finer method that shows this one's error. It may be beyond the limits."""
        finer, steps = Spectral(), self._steps(problem)
        finer.elements, finer.steps = finer_elements(self.elements), 3 * steps // 2 + 1
        return finer

    def _finer(
        self, problem: InitialValueProblem, goal: Goal, attempts: list[Attempt]
    ) -> Offer | None:
        """Offer more elements or more steps, whichever limits the error, or None to give up.

        It often has the elements of the mesh that checked this one, whose code is compiled. The
        steps are raised as if their error fell with the fifth power, which is less than Radau's
        order.
        """
        last, target = attempts[-1], goal.target
        elements, steps = self.elements, self._steps(problem)
        error, (by_steps, by_elements) = max(last.worst, last.roughness), last.worst_parts
        hopeless = not error < 0.1 and last.need > NEED * MOST_NEEDED
        # No other method reaches t = ∞, and many wells may show no digit until the mesh holds them
        # all. The drift 50 sin(200 x) − x has none on up to 24 elements, and nine on 36.
        must_go_on = problem.endless and by_elements > 0.1 and not last.failed
        if (hopeless or has_stalled(attempts, 2, 2.0)) and not must_go_on:
            return None
        # Where the moments are good, either may be why a density or a statistic is not.
        both = last._replace(statistic_error=0.0).worst <= target
        if both or by_steps <= target / 2 or by_elements >= by_steps / 2:
            nearly = error < NEARLY * target and elements < 16
            elements = 3 * elements // 2 if nearly else finer_elements(elements)
            while not error < 0.1 and elements * NEED < last.need:
                elements = finer_elements(elements)
        if steps and (both or by_steps > target / 2):
            steps = math.ceil(steps * np.clip(1.2 * (by_steps / target) ** (1 / 5), 1.5, 4))
        if elements > MAX_ELEMENTS or steps > MAX_STEPS:
            return None
        return Offer(Spectral(elements, steps=steps or None))

    def _comparisons(self, problem: InitialValueProblem) -> list[Comparison]:
        return [Comparison(self._checker(problem.scanned()), POINTS, MARGIN)]

    def _checks_its_tails(self, problem: InitialValueProblem) -> bool:
        return True

    def _solve(self, problem: InitialValueProblem, max_error: float | None) -> Attempt:
        if len(problem.x0) > 1:
            raise ValueError(
                f"Spectral solves for a scalar state, but x0 has {len(problem.x0)} components. "
                "Leave out the method, or use Auto()."
            )
        problem = problem.scanned()
        steps, finer, plain = self._steps(problem), self._checker(problem), is_concrete(problem)
        if len(problem.ts) > (most := MAX_ENTRIES // _entries(problem, self.elements, steps)):
            raise ValueError(
                f"The law at {len(problem.ts):,} times is too large for memory: the limit is "
                f"{most:,}. Ask for fewer times, or use fewer elements or steps."
            )
        usual = steps in (0, STEPS_PER_ELEMENT * self.elements)
        used = self if usual or self.steps else Spectral(self.elements, steps=steps)
        room = steps and max(power_above(finer._steps(problem)), LEAST_ROOM)

        def solved(problem: InitialValueProblem, elements: int, steps: int, twist: float) -> tuple:
            trial = Trial(np.asarray(steps, np.int32), np.asarray(twist, problem.x0.dtype))
            return _solved(Sizes(elements, room), problem, trial)

        outcome, seen = solved(problem, self.elements, steps, 0)
        if not plain and has_hidden_switches(problem.model.structure):
            outcome = nan_across_jumps(outcome, problem, followed=False)
        if max_error is None:
            return Attempt(outcome, None, used)
        problem, tries = problem.for_check(), [(finer.elements, steps, TWIST)]
        tries += [(self.elements, finer._steps(problem), 0)] * bool(steps)
        # Under `grad` alone the check has the values, and so the programs, of a plain call.
        with plainly((problem, outcome, seen)) as (problem, fixed, seen):
            others = [solved(problem, *each)[0] for each in tries]
            error, parts, doubts = estimate(problem, fixed, others, seen)
        outcome = outcome._replace(law=with_doubts(outcome.law, *doubts))
        need = float(np.max(seen.need)) if is_concrete(seen) else seen.need.max()
        return Attempt(outcome, error, used, parts=parts, need=need)


def finer_elements(elements: int) -> int:
    """Return the elements of the next finer mesh.

    A few are doubled, so that each stretch between two anchors gains some.
    """
    return elements + max(min(elements, 8), elements // 2, 2)


def _entries(problem: InitialValueProblem, elements: int, steps: int) -> int:
    """Count the numbers in the law at one time."""
    track = 16 * STAGES * steps * ("levels" in problem.model.structure.timed)
    return 2 * DEGREE * elements * (FINER if problem.endless else 1) + track


@functools.partial(compiled, static=(0,))
def _solved(sizes: Sizes, problem: InitialValueProblem, trial: Trial) -> tuple[Outcome, Seen]:
    run = jax.jit(functools.partial(_run, sizes))  # A derivative then traces it only once.
    return isolate_failure(run, lambda solved: has_failed(solved[0]))(problem, trial)


def _run(sizes: Sizes, problem: InitialValueProblem, trial: Trial) -> tuple[Outcome, Seen]:
    """Solve for the finite times and for the long run, and join the two."""
    count, status, parts = len(problem.ts) - problem.endless, jnp.asarray(Status.OK), []
    if count:
        parts.append(by_rungs(problem.with_times(slice(count)), sizes, trial))
    if problem.endless:
        law, status, lost = long_run(problem, sizes.elements, trial.twist)
        last = law, Seen(lost, jnp.zeros_like(lost), jnp.zeros_like(lost))
        last = jax.tree.map(lambda a: jnp.stack([a] * problem.endless), last)
        last = with_start(problem, jnp.asarray(problem.elapsed)[count:], *last)
        status = jnp.where(stays(problem), Status.OK, status)
        parts = [(_filled_up(laws, law.mesh), *rest) for laws, *rest in parts] + [last]
    law, seen = jax.tree.map(lambda *a: jnp.concatenate(a), *parts)
    unknown = jnp.full_like(problem.horizon, jnp.nan)
    outcome = checked_outcome(problem, law, status, trial.steps, unknown)
    return outcome, jax.lax.stop_gradient(seen)


def _filled_up(laws: Density, mesh: Mesh) -> Density:
    """Pad the laws to the elements of this mesh. The new ones are empty, on the upper end."""
    more = (0, 0), (0, len(mesh.stretch) - laws.weights.shape[1])
    mesh = Mesh(jnp.pad(laws.mesh.ends, more, "edge"), jnp.pad(laws.mesh.stretch, more))
    return dataclasses.replace(laws, mesh=mesh, weights=jnp.pad(laws.weights, (*more, (0, 0))))
