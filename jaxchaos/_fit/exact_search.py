"""Maximum likelihood for an exactly observed scalar: Euler's optimum, then the accurate one."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from .._likelihood import exact, resolution
from .._likelihood.exact import EULER, Plan
from .._likelihood.transition import diffusion
from .._search.curvature import MAX_PARAMETERS, WEAK, wide_steps
from .._search.minimise import Optimum, first_rounds, minimise, without_hessian
from .._search.objective import Objective, Plane
from .._search.optimisers import Optimiser
from .._search.parameters import Vector
from .estimate import NOT_FINITE, Bands, Estimate, SeriesProblem, Show, States
from .exact_objective import LONG, ExactLikelihood, Group, Indices, Values
from .filter_search import FilterLikelihood
from .fit import progress

# The estimated error of the log-likelihood that earns a warning, that is not worth refining, and
# that is not for a network.
DOUBTFUL, NEGLIGIBLE, LOOSE = 0.1, 0.02, 1.0
REFINEMENTS = 3
MAX_DIFFERENCED = 8
WORK = 1_500_000  # Of the accurate search's steps together.
SAMPLE, MAX_BANDS = 2048, 600  # Steps.
FEW = 12  # Parameters. A model with more may be a network.
OVERFIT = 1.0  # A gain in a network's log-likelihood that chance explains.
ITERATIONS = 12  # Of the secant method for the ends of a band. Each evaluates the cdf once.


@dataclasses.dataclass(frozen=True)
class ExactEstimate(Estimate):
    plan: Plan
    groups: list[Group]
    spans: Vector | None
    plane: Plane | None

    def objective(self, show: Callable[[float], None]) -> Objective:
        return (
            ExactLikelihood(self.problem).objective(self.groups, show, self.spans).plus(self.plane)
        )

    def bands(self, level: float) -> Bands:
        own = ExactLikelihood(self.problem)
        some = np.unique(np.linspace(0, len(own.every) - 1, MAX_BANDS).round().astype(int))
        ends = bands(own, self.found.point.vector, self.plan, some, level)
        return Bands(own.ends[some], np.stack(ends, axis=-1)[:, None])

    def states(self) -> States:
        xs = np.asarray(self.problem.series.columns)
        last = xs[-1].reshape(self.problem.model(self.found.point.vector).structure.state_shape)
        if not (missing := np.isnan(xs)).any():
            return States(xs, np.zeros((len(xs), 1, 1)), last)
        observation = self.problem.observation.through_filter()
        own = FilterLikelihood(self.problem._replace(observation=observation))
        vector = self.found.point.vector
        setting = own.resolved(vector, lambda _: None).setting
        law = resolution.filtered(own.model(vector), own.intervals, setting)
        mean, covariance, start = own.states(vector, law)
        last = start if missing[-1, 0] else last
        return States(np.where(missing, mean, xs), missing[..., None] * covariance, last)


def maximise(problem: SeriesProblem, optimiser: Optimiser, steps: int, show: Show) -> Estimate:
    """The accurate likelihood is refined until its steps are short enough at its own optimum."""
    own, report = ExactLikelihood(problem), progress(show, "log-likelihood", -1)
    exact.check_domain(own.first, own.steps, own.label)
    objective, found = by_euler(own, optimiser, steps, show)
    # A network's estimate is too loose to gain from dearer ways that change little.
    flexible, spared, turn = objective.flexible, LOOSE if objective.flexible else NEGLIGIBLE, 0
    show("Checking the length of each step")
    plan = own.plan(found.point.vector, spared)
    short = plan._replace(numbers=np.zeros_like(plan.numbers))
    if flexible and np.linalg.norm(_change(own, found.point.vector, short, plan)) < LOOSE:
        plan = short
    while True:
        spans, plane, turn = None, None, turn + 1
        if found.hessian is not None and len(found.hessian) <= MAX_DIFFERENCED:
            spans = wide_steps(objective, found.point, found.hessian)
        every = own.groups(plan)
        groups = _thinned(own, every, plan, found.point.vector)
        objective = dataclasses.replace(own.objective(groups, report, spans), flexible=flexible)
        found = _search(own, objective, groups, found, optimiser, steps)
        if groups is not every:
            vector, loss, gradient = own.objective(every, report, spans)(found.point.vector)
            plane = Plane(vector, loss - found.point.loss, gradient - found.point.gradient)
            found = _search(own, objective.plus(plane), groups, found, optimiser, steps)
        needed = own.plan(found.point.vector, spared)
        change = _change(own, found.point.vector, plan, needed)
        if np.linalg.norm(change) <= spared * turn or turn == REFINEMENTS:
            break
        plan = needed
    total, errors = float(needed.terms.logs.sum()), np.asarray(needed.terms.errors)
    show("Computing the residuals")
    below, error = np.full((len(problem.series.ts), 1), np.nan), exact.total_error(errors)
    below[own.ends, 0] = own.probabilities(found.point.vector, needed, own.every, own.steps.y)
    error += 0 if flexible else float(np.linalg.norm(change))
    doubt = (
        f"The log-likelihood may be off by {error:.2g}. {exact.advice(errors + change, own.label)}"
    )
    doubts, plan = [] if error <= DOUBTFUL else [doubt], needed
    return ExactEstimate(problem, found, total, error, doubts, below, plan, groups, spans, plane)


def _search(
    own: ExactLikelihood,
    objective: Objective,
    groups: list[Group],
    earlier: Optimum,
    optimiser: Optimiser,
    steps: int,
) -> Optimum:
    start = objective(earlier.point.vector)
    if start.loss == math.inf:
        raise RuntimeError(
            "The likelihood is not finite at Euler's estimate: the model is too stiff or too "
            "singular there for steps this long. Bound the parameters, or try another model."
        )
    # From Euler's optimum few steps are needed, and a search that runs away must end soon.
    work = sum(len(which) * way.cost for way, which, _ in groups)
    allowed = min(steps, max(WORK // work, 25))
    if without_hessian(objective):
        allowed = max(steps // (20 if len(start.vector) > MAX_PARAMETERS else 60), 1)
    return minimise(objective, start, optimiser, allowed, own.parameters.template, earlier)


def _thinned(own: ExactLikelihood, groups: list[Group], plan: Plan, vector: Vector) -> list[Group]:
    """A long series by Euler's rule, corrected at its oddest steps and at a sample of the rest."""
    short, way = np.flatnonzero(plan.numbers == 0), own.ways[0]
    if len(short) <= LONG:
        return groups
    order = short[
        np.argsort(-np.abs(plan.terms.logs[short] - own.terms(vector, EULER, short).logs))
    ]
    odd, rest = order[:SAMPLE], np.sort(order[SAMPLE:])
    sample, weight = rest[np.linspace(0, len(rest) - 1, SAMPLE).astype(int)], len(rest) / SAMPLE
    corrections = [Group(EULER, sample, -weight), Group(way, sample, weight)]
    return [Group(way, odd), Group(EULER, rest), *corrections, *groups[1:]]


def _change(
    own: ExactLikelihood, vector: Vector, plan: Plan, needed: Plan
) -> Float[np.ndarray, " step"]:
    """What the ways that are needed now would change in the steps as they were fitted."""
    other, change = np.flatnonzero(needed.numbers != plan.numbers), np.zeros(len(own.every))
    for way, which, _ in own.groups(plan):
        if len(np.intersect1d(which, other)):
            change[which] = np.abs(needed.terms.logs[which] - own.terms(vector, way, which).logs)
    return np.nan_to_num(change, nan=math.inf, posinf=math.inf)


def by_euler(
    own: ExactLikelihood, optimiser: Optimiser, steps: int, show: Show
) -> tuple[Objective, Optimum]:
    """A flexible model overfits Euler's likelihood, which reads σ at the observations alone.

    So where that has no clear optimum, the accurate one picks a point from the search's path.
    """
    euler = own.objective([Group(EULER, own.every)], progress(show, "Euler log-likelihood", -1))
    path = [euler(own.parameters.start)]
    if path[0].loss == math.inf:
        raise ValueError(NOT_FINITE)

    def recorded(vector: Vector) -> tuple[float, Vector]:
        if (point := euler(vector)).loss < path[-1].loss:
            path.append(point)
        return point.loss, point.gradient

    objective = dataclasses.replace(euler, value_and_gradient=recorded, show=lambda _: None)
    search = functools.partial(
        minimise, objective, path[0], optimiser, tree=own.parameters.template
    )
    count = len(euler.start)
    found = (
        first_rounds(objective, path[0])
        if optimiser is None and FEW < count <= MAX_PARAMETERS
        else None
    )
    if found is None or not _flexible(found):
        found = search(steps)
    _check_noise(own, found.point.vector)
    if found.converged and not _flexible(found):
        return euler, found
    # One point for each halving of what was left to gain.
    left = np.array([point.loss for point in path]) - found.point.loss
    some = np.unique(np.floor(-np.log2(np.clip(left, 0.5, 1e3))), return_index=True)[1]
    points = [*(path[i] for i in some), found.point]
    losses, doubts = np.array([_checked_loss(own, point.vector) for point in points]).T
    if count > FEW and _flexible(found):
        # What wiggles within a step's noise is both overfitted and dear to resolve.
        losses += 5 * doubts
        first = points[np.argmax(losses <= losses.min() + OVERFIT)]
        return dataclasses.replace(euler, flexible=True), found._replace(point=first, hessian=None)
    good = losses[-1] <= losses.min() + OVERFIT
    return euler, found if good else found._replace(point=points[np.argmin(losses)])


def _flexible(found: Optimum) -> bool:
    """Whether the data leave many of the parameters loose."""
    if found.hessian is None:
        return True
    unit = np.maximum(np.abs(np.diag(found.hessian)), 1e-200) ** -0.5
    scaled = np.nan_to_num(unit[:, None] * found.hessian * unit[None]).clip(-1e100, 1e100)
    loose = found.unidentified if found.converged else np.linalg.eigvalsh(scaled) < 10 * WEAK
    return bool(loose.mean() > 0.2)


def _checked_loss(own: ExactLikelihood, vector: Vector) -> Float[np.ndarray, " 2"]:
    """By short steps, and the size of their errors."""
    logs, _, errors = own.terms(vector, own.ways[0], own.every)
    both = -logs.sum(), np.linalg.norm(errors[np.isfinite(errors)])
    return np.nan_to_num(both, nan=math.inf, posinf=math.inf)


def _check_noise(own: ExactLikelihood, vector: Vector) -> None:
    """Refuse data that the drift explains to the last digit, where no maximum exists."""
    steps, rough = own.steps, own.terms(vector, EULER, own.every).logs
    with np.errstate(divide="ignore"):
        noiseless = rough + np.log(np.maximum(np.abs(steps.x), np.abs(steps.y))) > -math.log(1e-13)
    if noiseless.mean() > 0.25:
        raise ValueError(
            "The drift alone explains the series to its last digit, so the likelihood grows "
            "without limit as the noise vanishes. Check the data, or fit it with fit_moments."
        )


def bands(
    likelihood: ExactLikelihood, vector: Vector, plan: Plan, which: Indices, level: float
) -> tuple[Values, Values]:
    """The two quantiles that hold `level` between them, for some steps."""
    which, target = np.tile(which, 2), np.repeat([-1, 1], len(which)) * ndtri(0.5 + level / 2)
    steps: Any = likelihood.steps.take(which)
    with np.errstate(all="ignore"):
        sigma = jax.vmap(functools.partial(diffusion, likelihood.model(vector)))(steps.t, steps.x)
        # The secant method on the normal score, which is nearly straight. A trial that leaves the
        # domain or misses by more is dropped, and the next one is shorter.
        slope = 1 / (np.abs(sigma) * np.sqrt(steps.dt))
        best, miss, trial = steps.x, np.full(len(which), np.inf), steps.x
        for _ in range(ITERATIONS):
            rest = np.flatnonzero(np.abs(miss) > 1e-3)
            if len(rest) == 0:
                break
            new = miss.copy()
            below = likelihood.probabilities(vector, plan, which[rest], trial[rest])
            new[rest] = ndtri(np.clip(below, 1e-15, 1 - 1e-15)) - target[rest]
            better, secant = np.abs(new) < np.abs(miss), (new - miss) / (trial - best)
            slope = np.where(
                better, np.where((secant > 0) & (secant < np.inf), secant, slope), 3 * slope
            )
            best, miss = np.where(better, trial, best), np.where(better, new, miss)
            trial = best - miss / slope
    low, high = np.split(np.where(np.abs(miss) < 0.05, best, np.nan), 2)
    return low, high
