"""Short expansions in a row, from a compressed law, after Ozen and Bal (arXiv 1505.00047).

This holds the public class, and its rules for a search. The solve itself is `restart.run`.
"""

import functools
import math
from typing import Self

import numpy as np

from .._law.method import POINTS, STEPS, AbstractMethod, Attempt, Comparison
from .._law.outcome import Outcome
from .._model.problem import InitialValueProblem
from .._support.checks import is_concrete, whole_number
from .._support.numerics import power_above, power_below
from .estimate import box_share
from .paced import MOST_SEGMENTS, Paced
from .restart import MAX_ENTRIES, check_size, compiled_run, entries, errors, reversible_run, steady
from .sensitivity import MAX_DECAY, with_checked_derivatives
from .short_steps import EDGE_SEGMENTS, WALL_KICKS, Growth, ShortSteps, first_segments, may_vanish

MAX_SEGMENTS = 100_000
MAX_ORDER = 12
MAX_CELLS = 16_384
# The default cells, by the number of states. More states take the last entry. More cells lower the
# error of compression, and cost time in proportion.
USUAL_CELLS = {1: 256, 2: 512, 3: 1024}
# A guess of what a whole search costs, as in `Goal`, by the number of states. A higher one favours
# `Sampled`.
USUAL_COSTS = {1: 0, 2: 0, 3: 55, 4: 80, 5: 150}


class Restarted(ShortSteps):
    """Short expansions in a row, for long horizons and strong nonlinearity.

    The law is held as weighted nodes. Each step expands the solution from every node, and
    compresses the result to new nodes. It suits up to about four states, with any number of
    noises, and a scalar law that is narrow and travels far. The result is the law at each time,
    without paths.

    Args:
        segments: Into how many equal parts the horizon is cut. Each is crossed in 2 steps and
            again in 4, and the two results are extrapolated. Output times need not be among
            their ends.
        order: From 5 and from 9 on, a segment has two and three times the steps. Unlike more
            segments, that also shortens the steps to an early output.
        cells: The law is held by two nodes for each state in so many cells, rounded up to a power
            of 2. The default is 256 for one state, 512 for two, and 1,024 for more.

    Example:
        >>> import jaxchaos as jc
        >>> well = jc.SDE.from_formulas("x - x^3", "0.5")
        >>> print(f"{jc.solve(well, 0.3, 10.0, method=jc.Restarted(64)).variance[0]:.3f}")
        0.752
    """

    def __init__(self, segments: int, *, order: int = 4, cells: int | None = None):
        self.segments = whole_number("segments", segments, 1)
        self.order = whole_number("order", order, 2)
        self.cells = None if cells is None else whole_number("cells", cells, 2)
        if self.segments > MAX_SEGMENTS or self.order > MAX_ORDER or (cells or 0) > MAX_CELLS:
            raise ValueError(
                f"{self!r} is too large: the limits are {MAX_SEGMENTS:,} segments, order "
                f"{MAX_ORDER} and {MAX_CELLS:,} cells."
            )

    def _arguments(self) -> dict[str, object]:
        given = {
            "segments": self.segments,
            "order": self.order != 4 and self.order,
            "cells": self.cells,
        }
        return {name: value for name, value in given.items() if value}

    def _advice(self, problem: InitialValueProblem) -> str:
        return "Use more segments or cells, or pass method=jaxchaos.Auto()."

    def _footprint(self, problem: InitialValueProblem) -> int:
        return entries(problem, self._cells(problem)) * (len(problem.ts) + 20)

    def _for_batch(self, problem: InitialValueProblem, max_error: float) -> AbstractMethod:
        """Let each member find its segments, unless these are near the most for `Paced`."""
        return (
            Paced(self._cells(problem), max_error) if 2 * self.segments <= MOST_SEGMENTS else self
        )

    @property
    def _most_stiffness(self) -> float:
        return MAX_DECAY * self.segments

    def _advice_if_stiff(self, problem: InitialValueProblem, stiffness: float) -> str:
        return f"Use {math.ceil(stiffness):,} segments or more, or method=jaxchaos.Auto()."

    def _cells(self, problem: InitialValueProblem) -> int:
        return power_above(self.cells or USUAL_CELLS[min(problem.model.structure.size, 3)])

    @property
    def _steps(self) -> int:
        """The number of steps in a segment, on the coarse level."""
        return 2 * -(-self.order // 4)

    @classmethod
    def _first_counts(cls, problem: InitialValueProblem) -> tuple[int, int]:
        edge = may_vanish(problem)
        cells = USUAL_CELLS[min(len(problem.x0) + edge, 3)]
        return max(int(first_segments(problem)), EDGE_SEGMENTS * edge), cells

    def _usual_cost(self, problem: InitialValueProblem, target: float) -> float:
        return USUAL_COSTS.get(len(problem.x0), math.inf) + self._cost(problem)

    @classmethod
    def _sized(cls, problem: InitialValueProblem, steps: int, points: int) -> Self:
        """Build the method, with fewer cells where the law at all times would be too large."""
        fitting = power_below(MAX_ENTRIES // (len(problem.ts) * entries(problem, 1)))
        cells = min(power_above(points), max(fitting, 64), MAX_CELLS)
        check_size(problem, cells)
        return cls(steps, cells=cells)

    def _counts(self, problem: InitialValueProblem) -> tuple[int, int]:
        return self.segments, self._cells(problem)

    def _cost(self, problem: InitialValueProblem) -> float:
        structure, segments = problem.model.structure, self.segments + len(problem.ts) - 1
        kicks = structure.noises + WALL_KICKS * bool(structure.sides)
        return 1.35e-5 * segments * kicks * structure.size * self._cells(problem)

    def _growth(self, problem: InitialValueProblem, target: float, tries: list[Attempt]) -> Growth:
        """Grow the cells if they take most of the target, and the segments to fit the rest.

        The error is taken to fall like cells^(−4/d) for d states, which is the fourth power of a
        cell's width, and with the cube of the segments. The margins are heuristics.
        """
        steps, points = tries[-1].worst_parts
        more_cells, room = 1, target - points
        if points > 0.7 * target:
            # Their error usually falls faster than this, and they come in powers of 2.
            more_cells = 2 ** max(
                round(math.log2(points / (0.6 * target)) * len(problem.x0) / 4), 1
            )
            room = max(0.5 * target, 1.5 * points)  # Their noise shows in the steps' part too.
        if steps <= room:
            return np.array([1.0, max(more_cells, 2)])
        more_steps = max(1.1 * (steps / room) ** (1 / 3), 1.3, self._to_divide(problem, tries[-1]))
        return np.array([more_steps, more_cells], float)

    def _is_futile(self, problem: InitialValueProblem, tries: list[Attempt]) -> bool:
        return super()._is_futile(problem, tries) and self._to_divide(problem, tries[-1]) == 1

    def _to_divide(self, problem: InitialValueProblem, attempt: Attempt) -> float:
        """Return the growth of the segments that an early output needs, if it has the worst error.

        It gains nothing until two segments lead to it, and little until there are a few. Without
        this a search takes that for a stall: on Kubo's oscillator it gives up at 2e-3, where 1e-3
        is in reach.
        """
        elapsed, worst = np.asarray(problem.elapsed), np.argmax(np.asarray(attempt.error))
        before = self.segments * elapsed[worst] / elapsed[-1]
        return max(2 / before, 2) if 0 < before < 3 and not attempt.statistic_error else 1

    def _comparisons(self, problem: InitialValueProblem) -> list[Comparison]:
        """More segments do not shorten the steps to an early output, but a higher order does."""
        segments, order, cells = self.segments, self.order, self._cells(problem)
        other = 2 * segments if 2 * segments <= MAX_SEGMENTS else segments // 2
        higher = order + 4 if order + 4 <= MAX_ORDER else order - 4
        boxes = max(cells >> problem.model.structure.size, 1)
        solves = (
            (Restarted(other, order=order, cells=cells), cells, STEPS, 1.4),
            (Restarted(segments, order=higher, cells=cells), cells, STEPS, 1.4),
            (self, max(cells // 2, 1), POINTS, 1.0),
            (self, boxes, POINTS, box_share(boxes)),
        )
        return [
            Comparison(method, part, weight, functools.partial(method._in_cells, active))
            for method, active, part, weight in solves
        ]

    def _in_cells(self, active: int, problem: InitialValueProblem) -> Outcome:
        """Solve in only so many of the cells, without a new compilation or any derivatives."""
        cells = self._cells(problem)
        return compiled_run(problem, cells)(
            problem, cells, self.segments, self._steps, active, False
        )[0]

    def _solve(self, problem: InitialValueProblem, max_error: float | None) -> Attempt:
        problem.refuse_long_run("Restarted")
        steps, cells = self._steps, self._cells(problem)
        plain = compiled_run(problem, cells)
        solved, problem = plain if is_concrete(problem) else reversible_run, problem.scanned()
        outcome, levels = solved(problem, cells, self.segments, steps, cells, False)
        if not is_concrete(problem):
            outcome = with_checked_derivatives(outcome, problem, self.segments, steps, max_error)
        if max_error is None:
            return Attempt(outcome, None, self)
        if not is_concrete(problem):
            outcome = steady(outcome, problem, cells, self.segments, steps)
        error, parts = errors(problem, outcome, levels, cells, self.segments, steps)
        return Attempt(outcome, error, self, parts=parts)
