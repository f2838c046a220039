"""The method of a call that names none.

Where the inputs can be read, in a plain call or under `grad` alone, it searches as `Auto` does,
with these differences:

- A model whose expansion is cheap, as an affine one's is, begins with `Chaos()` even if it is
  scalar. Its result then has coefficients and paths.
- A mesh is refined beyond `max_error`, to `AIMS`.
- A result above `max_error` is withheld, where `Auto` would return it with a warning.

Under `jit` or `vmap` no error can be read, so it climbs a `Ladder` of fixed methods, which it picks
from the model's structure. Where the search begins with an expansion or a mesh, the ladder begins
with the same one, so that `jit` seldom changes the numbers.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import PyTree

from .._chaos.chaos import MAX_COVARIANCE_WORK, Chaos
from .._law.method import AbstractMethod, Attempt, Goal, Offer
from .._model.problem import InitialValueProblem
from .._spectral.spectral import Spectral
from .._steps.paced import Paced
from .._steps.restarted import Restarted
from .._steps.sampled import Sampled
from .._steps.short_steps import may_vanish
from .._support.checks import concrete_tree
from .auto import Auto, has_cheap_expansion
from .ladder import ladder_of
from .recall import is_recording
from .refinement import Stage

# What a ladder aims at if no estimate is asked for. It is the default `max_error` of `solve`.
USUAL_ERROR = 1e-2
# A mesh is refined until its estimate is this small, by the bytes of a float. Its digits are cheap,
# and the true error is then below 1e-5, or near what rounding allows. Higher aims compile fewer
# meshes, and give fewer digits.
AIMS = {8: 2e-5, 4: 1e-3}
# After so many meshes, `max_error` is enough. With more, a rough model would compile ever finer
# meshes for little gain.
AIMED_TRIES = 3
# The elements of the first mesh, and of a lean search's. The first figure holds nearly all laws to
# `AIMS`, and the second most. More elements make each solve slower, and a second compilation rarer.
ELEMENTS, LEAN_ELEMENTS = 24, 8
# The cells of the ladder's rungs, by the number of states. More cells serve more laws, and slow
# each solve. A further rung doubles the time to compile, so one solve has only one. A batch is
# lean: it begins with few cells, which serve a law that is nearly Gaussian.
CELLS, LEAN_CELLS = {1: (256,), 2: (1024,)}, {1: (256,), 2: (64, 256, 1024)}
# The steps and the paths of the rungs for three or more states. More serve smaller errors, at a
# cost in proportion to their product.
PATHS = (64, 2**18), (256, 2**20)


class Default(Auto):
    """`Auto` with a ladder for traced inputs, and no result above `max_error`."""

    @property
    def _withholds(self) -> bool:
        """Return True except in a fit, which may pass parameters that no method serves."""
        return not is_recording()

    def _advice(self, problem: InitialValueProblem) -> str:
        return f"{super()._advice(problem)} With method=jaxchaos.Auto() the best try is returned."

    def _readable(self, inputs: PyTree, problem: InitialValueProblem) -> PyTree:
        """Return the inputs' values, which `grad` alone does not hide, or else None."""
        return concrete_tree(inputs)

    def _traced(
        self, problem: InitialValueProblem, max_error: float | None, lean: bool = False
    ) -> AbstractMethod:
        """Return the ladder for traced inputs, from their shapes and the model's structure.

        Its first rung is `Chaos()` where that is cheap. For a Gaussian law only the ODE of the
        moments follows. Otherwise a scalar state gets a mesh, and then `Paced` restarts unless an
        expansion came first. Two states get `Paced` restarts, and more get `Sampled`.
        """
        structure, size, target = problem.model.structure, len(problem.x0), max_error or USUAL_ERROR
        rungs: list[AbstractMethod] = [Chaos()] * self._begins_with_chaos(problem)
        if (rungs and max_error is None) or (size > 1 and problem.endless):
            return Chaos()
        if rungs and structure.gaussian:  # This makes it exact, however long the horizon is.
            affordable = (size * structure.noises) ** 2 <= MAX_COVARIANCE_WORK
            return ladder_of(rungs + [Chaos(tail="moments")] * affordable, target)
        if size == 1:
            rungs.append(Spectral(ELEMENTS))
        if size > 2:
            rungs += filter(None, (Sampled._within_limits(problem, *each) for each in PATHS))
        elif len(rungs) < 2 and not problem.endless:  # An expansion holds narrow laws too.
            counts = (LEAN_CELLS if lean and not may_vanish(problem) else CELLS)[size]
            fitting = filter(None, (Restarted._within_limits(problem, 1, n) for n in counts))
            rungs += (Paced(method._cells(problem), target) for method in fitting)
        return ladder_of(rungs or [self._last_resort(problem)], target)

    def _stages(
        self, problem: InitialValueProblem, goal: Goal, attempts: list[Attempt]
    ) -> Iterator[Stage]:
        if len(problem.x0) == 1 and self._begins_with_chaos(problem):
            yield Stage(self._first_expansion(problem, goal), lambda _: False)
        yield from super()._stages(problem, goal, attempts)

    def _openers(self, problem: InitialValueProblem, max_error: float) -> list[AbstractMethod]:
        """Return the cheap methods that a batch runs first, on all members that fall short.

        Without them, short steps that one member needs would also run on members that a mesh or an
        expansion serves better.
        """
        if self._begins_with_chaos(problem):
            return [Chaos(), self._traced(problem, max_error)]
        if len(problem.x0) == 1:
            return [Spectral(LEAN_ELEMENTS), self._traced(problem, max_error)]
        return []

    def _meshes(self, problem: InitialValueProblem, goal: Goal) -> Stage:
        def goes_on(tries: list[Attempt]) -> bool:
            return len(tries) < AIMED_TRIES or not tries[-1].meets(goal.target)

        first = Spectral(LEAN_ELEMENTS if goal.lean else ELEMENTS)
        return Stage([Offer(first)], goes_on, self._aim(first, problem, goal.target))

    def _aim(self, method: AbstractMethod, problem: InitialValueProblem, target: float) -> float:
        aim = AIMS[np.dtype(problem.x0.dtype).itemsize]
        return min(aim, target) if method._has_cheap_digits else target

    def _first_expansion(self, problem: InitialValueProblem, goal: Goal) -> list[Offer]:
        return [Offer(Chaos()._sized(problem.model.structure))]

    def _begins_with_chaos(self, problem: InitialValueProblem) -> bool:
        """Return whether an expansion is cheap and can hold the problem.

        Unlike in `Auto` the horizon's length does not count, so that plain and traced calls agree.
        """
        return has_cheap_expansion(problem) and not problem.needs_steps and not problem.endless
