"""The one pipeline of a fit by maximum likelihood. It knows a likelihood only by its interface.

1. A crude likelihood, such as Euler's, is searched from the user's start.
2. From that optimum the likelihood is searched at a resolution that it picks.
3. At the new optimum it is resolved again. If that changes its terms, the search goes on.

Terms that change by δᵢ change the gradient by Σ δᵢ′. If each δᵢ varies with the parameters about as
its term does, that is Σ δᵢ sᵢ for the terms' scores sᵢ. In units of standard errors Σ sᵢ² = 1, so
the estimate moves by at most about ‖δ‖ of them. That length decides whether to search again.

A resolution that is too dear to differentiate is searched through a cheaper one, plus the tangent
plane of the gap between the two. The sum has the wanted gradient where the plane touches, so the
search is repeated until its optimum lies near that place.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from .._likelihood.likelihood import NOT_FINITE, Likelihood, Resolved, Show, Task
from .._search.curvature import MAX_PARAMETERS, WEAK, differences, sizes, wide_steps
from .._search.minimise import Optimum, first_rounds, minimise, without_hessian
from .._search.objective import Objective, Plane, Point, progress
from .._search.optimisers import Optimiser
from .._search.parameters import Parameters, Vector
from .._search.quasi_newton import scoring

SEARCHES = 5  # The most after the crude one. Each may compile a finer resolution.
NEGLIGIBLE = 0.05  # In standard errors: a move of the estimate that is not worth a search.
NEAR = 0.5  # Likewise the move within which a plane still holds.
DIFFERENCED = 8  # Up to so many parameters, differences cost less than compiling a gradient.
FEW = 12  # Parameters. A model with more may be a network.
OVERFIT = 1.0  # A gain in the log-likelihood that chance explains.
# A network that wiggles within a step's noise is both overfitted and dear to resolve. So its
# likelihood's error counts against it, so many times.
WIGGLES = 5.0


class Loss(NamedTuple):
    """The negative log-likelihood as one search sees it."""

    resolution: Any
    spans: Vector | None = None  # If given, the gradient is from differences over these steps.
    plane: Plane | None = None  # What a finer resolution adds.


class Maximum(NamedTuple):
    """Where the pipeline ended."""

    optimum: Optimum
    resolved: Resolved
    loss: Loss  # That of the last search.


def maximise(
    likelihood: Likelihood, parameters: Parameters, optimiser: Optimiser, steps: int, show: Show
) -> Maximum:
    """Run the three steps above.

    Each search has a `Task`: the resolution whose maximum is `wanted`, and the one that is
    `searched` in its place. They are the same unless a plane makes up the gap.
    """
    search = _Search(likelihood, parameters, optimiser, steps, show)
    optimum, loose = search.crudely()
    vector = parameters.start if optimum is None else optimum.point.vector
    task, turn = likelihood.first_task(vector, loose), 0
    while True:
        plane = None if optimum is None else search.plane(task, optimum)
        loss = Loss(task.searched, search.spans(task.searched, optimum), plane)
        objective = objective_of(likelihood, parameters, loss, search.report)
        optimum = search.run(objective, task.searched, optimum, loose)
        vector, turn = optimum.point.vector, turn + 1
        resolved = likelihood.resolved(vector, loose, show)
        if not np.isfinite(resolved.logs).all():
            return Maximum(optimum, resolved, loss)
        last, task = task, likelihood.next_task(vector, task, resolved)
        change = likelihood.logs(vector, task.wanted) - likelihood.logs(vector, last.wanted)
        change = np.nan_to_num(np.abs(change), nan=math.inf, posinf=math.inf)
        move = float(np.linalg.norm(change))
        # The estimate of a network is too loose to gain from what changes little.
        if move <= (OVERFIT if loose else NEGLIGIBLE) and _holds(plane, optimum):
            return Maximum(optimum, resolved, loss)
        if turn == SEARCHES:
            unsettled = resolved._replace(
                errors=resolved.errors + change, error=resolved.error + move
            )
            return Maximum(optimum, unsettled, loss)


def objective_of(
    likelihood: Likelihood,
    parameters: Parameters,
    loss: Loss,
    show: Callable[[float], None],
) -> Objective:
    resolution, spans, plane = loss
    limits, traits = (parameters.low, parameters.high), likelihood.traits(resolution)

    def negative(vector: Vector) -> float:
        return -float(likelihood.logs(vector, resolution).sum())

    def value_and_gradient(vector: Vector) -> tuple[float, Vector]:
        if spans is None:
            total, gradient = likelihood.with_gradient(vector, resolution)
            return -total, -gradient
        if not math.isfinite(value := negative(vector)):
            return value, 0 * vector
        return value, differences(negative, vector, value, spans, limits)

    def traced(vector: Array) -> Array:
        return -likelihood.traced(vector, resolution)

    terms, flags = likelihood.series.numbers, {"kinked": traits.kinked, "dear": traits.dear}
    objective = Objective(
        value_and_gradient, traced, parameters.start, *limits, show, terms, **flags
    )
    return objective.plus(plane)


@dataclasses.dataclass
class _Search:
    """The searches of one fit."""

    likelihood: Likelihood
    parameters: Parameters
    optimiser: Optimiser
    steps: int
    show: Show

    def __post_init__(self) -> None:
        self.report = progress(self.show, "log-likelihood", -1)

    def objective(self, resolution: Any) -> Objective:
        return objective_of(self.likelihood, self.parameters, Loss(resolution), self.report)

    def crudely(self) -> tuple[Optimum | None, bool]:
        """Search the first guess, and tell whether the data leave the model loose, as a network.

        A flexible model overfits a crude likelihood: Euler's reads σ at the observations alone. So
        where that has no clear optimum, a better one picks a point from the search's path.
        """
        if (guess := self.likelihood.first_guess(self.parameters.start)) is None:
            return None, False
        crude, path, count = self.objective(guess), list[Point](), len(self.parameters.start)

        def recorded(vector: Vector) -> tuple[float, Vector]:
            if (point := crude(vector)).loss < (path[-1].loss if path else math.inf):
                path.append(point)
            return point.loss, point.gradient

        objective = dataclasses.replace(crude, value_and_gradient=recorded, show=lambda _: None)
        optimum = None
        if self.optimiser is None and FEW < count <= MAX_PARAMETERS:
            optimum = first_rounds(objective, _finite_start(objective))
        if optimum is None or not _is_loose(optimum):
            optimum = self.run(objective, guess, None, False)
        if optimum.converged and not _is_loose(optimum):
            return optimum, False
        # One point for each halving of what was left to gain.
        left = np.array([point.loss for point in path]) - optimum.point.loss
        some = np.unique(np.floor(-np.log2(np.clip(left, 0.5, 1e3))), return_index=True)[1]
        points = [*(path[i] for i in some), optimum.point]
        totals, errors = np.array([self.likelihood.judged(point.vector) for point in points]).T
        loose = count > FEW and _is_loose(optimum)
        totals = np.nan_to_num(totals - loose * WIGGLES * errors, nan=-math.inf, neginf=-math.inf)
        good = totals >= totals.max() - OVERFIT
        if loose:
            return optimum._replace(point=points[np.argmax(good)], hessian=None), True
        return optimum if good[-1] else optimum._replace(point=points[np.argmax(totals)]), False

    def run(
        self,
        objective: Objective,
        resolution: Any,
        earlier: Optimum | None,
        loose: bool,
    ) -> Optimum:
        """Search once, from an `earlier` optimum or else from the user's start."""
        likelihood, steps = self.likelihood, self.steps
        objective = dataclasses.replace(objective, flexible=loose)
        if not without_hessian(objective):
            steps = int(min(steps, likelihood.traits(resolution).most_steps))
        elif earlier is not None:  # A network has had its budget, and would only fit the noise.
            steps = max(steps // (20 if len(objective.start) > MAX_PARAMETERS else 60), 1)
        start = _finite_start(objective) if earlier is None else objective(earlier.point.vector)
        if start.loss == math.inf:
            raise RuntimeError(
                "The likelihood is not finite at its first estimate: the model is too stiff or too "
                "singular there for steps this long. Bound the parameters, or try another model."
            )
        scores = functools.partial(likelihood.scores, resolution=resolution)
        if earlier is None and self.optimiser is None and scores(start.vector) is not None:
            start = scoring(objective, start, scores)
        optimum = minimise(
            objective, start, self.optimiser, steps, self.parameters.template, earlier
        )
        likelihood.check_maximum(optimum.point.vector)
        return optimum

    def spans(self, resolution: Any, near: Optimum | None) -> Vector | None:
        """Return the steps of differences, if these must stand in for the gradient.

        At a jump in x the likelihood is finely kinked, and they pass over the kinks.
        """
        wanted = self.likelihood.traits(resolution).crosses_jumps
        return self._wide_steps(resolution, near) if wanted and near is not None else None

    def plane(self, task: Task, near: Optimum) -> Plane | None:
        """Return the tangent plane of what the wanted resolution adds to the loss."""
        likelihood, vector = self.likelihood, near.point.vector
        if task.searched is task.wanted:
            return None

        def gaps(vector: Vector) -> np.ndarray:
            return likelihood.logs(vector, task.searched) - likelihood.logs(vector, task.wanted)

        if np.linalg.norm(each := gaps(vector)) <= NEGLIGIBLE:
            return None
        gap, limits = float(each.sum()), (self.parameters.low, self.parameters.high)
        if (steps := self._wide_steps(task.searched, near)) is None:
            slopes = np.subtract(*(likelihood.with_gradient(vector, a)[1] for a in task))
        else:
            slopes = differences(
                lambda a: gaps(a).sum(), vector, gap, steps / 3, limits, both=False
            )
        return Plane(vector, gap, slopes)

    def _wide_steps(self, resolution: Any, near: Optimum) -> Vector | None:
        if near.hessian is None or len(near.hessian) > DIFFERENCED:
            return None
        objective = self.objective(resolution)
        steps = wide_steps(objective, near.point, near.hessian)
        return np.where(steps > 0, steps, 1e-3 * sizes(objective, near.point, None))


def _finite_start(objective: Objective) -> Point:
    if (start := objective(objective.start)).loss == math.inf:
        raise ValueError(NOT_FINITE)
    return start


def _is_loose(optimum: Optimum) -> bool:
    """Whether the data leave more than a fifth of the parameters undetermined."""
    if optimum.hessian is None:
        return True
    unit = np.maximum(np.abs(np.diag(optimum.hessian)), 1e-200) ** -0.5
    scaled = np.nan_to_num(unit[:, None] * optimum.hessian * unit[None]).clip(-1e100, 1e100)
    loose = optimum.unidentified if optimum.converged else np.linalg.eigvalsh(scaled) < 10 * WEAK
    return bool(loose.mean() > 0.2)


def _holds(plane: Plane | None, optimum: Optimum) -> bool:
    """Whether the optimum is near enough to where the plane touches."""
    if plane is None or optimum.hessian is None:
        return True
    move = optimum.point.vector - plane.around
    return bool(abs(move @ optimum.hessian @ move) <= NEAR**2)
