"""Which kinds of method suit a problem, and in which order they are tried."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from .._chaos import chaos, truncation
from .._chaos.chaos import MANY_STEPS, Chaos
from .._expansion.basis import Legendre
from .._expansion.index_set import IndexSet
from .._law.method import AbstractMethod, Attempt, Goal, Offer, has_stalled
from .._model.problem import InitialValueProblem
from .._model.stiffness import STIFF, rate, stiffness
from .._restart.restarted import MAX_STATES, Restarted
from .._restart.sampled import Sampled
from .._restart.short_steps import ShortSteps, explodes, is_beyond_refining
from .._spectral.spectral import Spectral, finer_elements
from .._support.checks import is_concrete, warn
from .._support.compilation import compiled
from .comparisons import checked_statistic
from .refinement import Stage, Statistic, search, with_roughness, with_statistic

SAFETY = 0.8  # The estimate must be this far within `max_error`, as it is only an estimate.
BUDGET = 200.0  # The most that one try may cost, as in `Goal`.
COMPARISONS = 6.0  # About the solves that a statistic's error takes.
FEW_DIGITS = 3e-6  # Down to this error a few elements are tried first, since they often serve.
BEYOND_STEPS = 1e-5  # About the least error that short steps reach.
# Most laws have a need of 10 to 30, and one that travels far over 60. A higher bound would deny
# short steps to some laws that they serve, and a lower one would trust them with more thin wells.
MODEST = 40.0
SHORT = 2.0  # The turns or relaxation times over which one expansion has a chance.
# Explicit steps compile so much faster that they win up to this stiffness, or beyond this size.
IMPLICIT, MAX_IMPLICIT_UNKNOWNS = 20_000, 600
MOST_STATES = 3  # Beyond them paths cost less than cells.

start_outside = compiled(InitialValueProblem.start_outside)


def default_for(problem: InitialValueProblem) -> AbstractMethod:
    """The method of a solve that names none. It reads only shapes, and so can be traced."""
    if len(problem.x0) == 1 and (problem.needs_steps or problem.endless):
        return Spectral()
    if not problem.needs_steps or problem.endless:
        return chaos.default_method(problem.model.structure)
    return Restarted(32) if len(problem.x0) <= MOST_STATES else Sampled(2**18, 48)


class Auto(AbstractMethod):
    """Refines until the error estimate is within `max_error`.

    A scalar state is solved by `Spectral`, or by `Restarted` if one mesh cannot hold its law. For a
    vector it picks among `Chaos`, `Restarted` and `Sampled` by their cost, and refines whatever
    limits the error. A model that is too stiff for these gets `Chaos(tail="moments")`, with
    implicit steps where they pay. If nothing reaches `max_error`, the best result is returned, with
    an `AccuracyWarning`.

    It needs concrete inputs. Under a transformation, pass the `sol.method` of a plain call.

    Args:
        restart: `False` keeps to `Chaos`, whose result has coefficients and paths.
        sample: `False` rules out `Sampled`.
        statistic: A function of a `Solution`. It then refines on, until `error_of(statistic)` is at
            most `max_error` times the statistic's largest magnitude.

    Example:
        >>> import jaxchaos as jc
        >>> sde = jc.SDE.from_formulas("-sin(x)", "0.7")
        >>> print(f"{jc.solve(sde, 1.0, 1.0, method=jc.Auto(), max_error=1e-4).mean[0]:.4f}")
        0.4286
    """

    statistic: Statistic | None = None

    def __init__(
        self, restart: bool = True, *, sample: bool = True, statistic: Statistic | None = None
    ):
        if statistic is not None:
            checked_statistic(statistic)
        self.statistic = statistic
        self.restart, self.sample, self._least_elements = bool(restart), bool(sample), 0

    @classmethod
    def _for_one_answer(cls) -> "Auto":
        """Where compiling is the cost: the first mesh is one that usually serves."""
        auto = cls()
        auto._least_elements = finer_elements(Spectral().elements)
        return auto

    def _arguments(self) -> dict[str, object]:
        defaults = {"restart": True, "sample": True, "statistic": None}
        return {
            name: getattr(self, name) for name, a in defaults.items() if getattr(self, name) != a
        }

    def _advice(self, problem: InitialValueProblem) -> str:
        single = problem.model.structure.dtype == np.float32
        method = "a finer method of your own" if self.restart else "a larger Chaos"
        return (
            f"Raise max_error, shorten the horizon, {'enable float64, ' if single else ''}or pass "
            f"{method}."
        )

    def _solve(self, problem: InitialValueProblem, max_error: float | None) -> Attempt:
        if max_error is None:
            raise ValueError("Auto refines until max_error holds. Give a number, not None.")
        # Under `jit`, constants give tracers too.
        if not is_concrete(problem, problem.horizon + 0):
            raise ValueError(
                "Auto needs concrete inputs, and cannot run under jit, vmap or grad. Solve once "
                "with a plain call, then pass method=sol.method."
            )
        problem, goal = problem.scanned(), Goal(SAFETY * max_error, BUDGET)
        outside = 0.0 if problem.start is None else float(start_outside(problem))
        if outside > goal.target / 2:  # No method lowers that part.
            goal = goal._replace(target=goal.target + 2 * outside)
        best, attempts = search(
            problem,
            goal,
            functools.partial(self._stages, problem, goal),
            lambda method: with_roughness(problem, method._solve(problem, max_error)),
        )
        if best.worst > max_error:
            unjudged = 0.0 if self.statistic is None else math.inf
            return best._replace(statistic_error=unjudged, why_stopped=_why_stopped(best, attempts))
        return self._for_statistic(problem, max_error, best) if self.statistic else best

    def _stages(
        self, problem: InitialValueProblem, goal: Goal, attempts: list[Attempt]
    ) -> Iterator[Stage]:
        """Each follows if the `attempts` of those before it fell short."""
        structure, mesh = problem.model.structure, self._on_a_mesh(problem)
        if mesh:
            few = 2 if len(structure.sides) == 2 else 4  # Two walls leave no tails.
            elements = max(self._least_elements, few if goal.target > FEW_DIGITS else 8)
            yield Stage([Offer(Spectral(elements))])
            if not _short_steps_may_serve(problem, attempts):
                return
            yield self._short_steps(problem, goal)
            if not problem.needs_steps:
                yield from _expansions(problem, goal, attempts, larger=False)
        elif problem.endless:
            yield Stage([Offer(chaos.default_method(structure))], lambda _: False)
        elif not self.restart:
            yield from _expansions(problem, goal, attempts)
        elif problem.needs_steps:
            yield self._short_steps(problem, goal)
            if not attempts:  # It refuses, or is beyond the budget.
                method = default_for(problem) if self.sample else Restarted(32)
                yield Stage([Offer(method)], lambda _: False)
        else:
            steps = self._short_steps(problem, goal)
            if structure.gaussian or _stiffness(problem, []) >= STIFF or not steps.offers:
                yield from _expansions(problem, goal, attempts)
            elif _suits_one_expansion(problem):
                # Only a few, while the target is near enough for them to cost less than steps.
                near = goal.target * (3 if structure.size == 2 else 30)
                offers = _first_expansion(problem, goal)
                yield Stage(offers, lambda own: len(own) < 3 and own[-1].worst <= near)
            if not attempts or not attempts[-1].is_rounding:
                yield steps

    def _short_steps(self, problem: InitialValueProblem, goal: Goal) -> Stage:
        kinds = (Restarted, Sampled)[: self.restart * (1 + (self.sample and len(problem.x0) > 1))]
        offers = filter(None, (kind._first(problem, goal) for kind in kinds))

        def goes_on(own: list[Attempt]) -> bool:
            """Within `max_error` they end, as a further try would cost several times as much."""
            beyond = len(own) > 1 and all(is_beyond_refining(a, goal.target) for a in own[-2:])
            return own[-1].worst * SAFETY > goal.target and not (beyond or explodes(problem, own))

        return Stage(list(offers), goes_on)

    def _for_statistic(
        self, problem: InitialValueProblem, max_error: float, good: Attempt
    ) -> Attempt:
        """From an attempt with good moments. An expansion soon gives way to short steps."""
        statistic, goal = self.statistic, Goal(SAFETY * max_error, BUDGET / COMPARISONS)
        assert statistic is not None
        first, solved = good.method, good._replace(roughness=0.0)  # Only the statistic counts now.

        def tried(method: AbstractMethod) -> Attempt:
            attempt = solved if method is first else method._solve(problem, max_error)
            return with_statistic(problem, statistic, attempt)

        steps, stages = self._short_steps(problem, goal), [Stage([Offer(first)])]
        if isinstance(first, ShortSteps):
            stages = [steps._replace(offers=[Offer(first)])]
        elif isinstance(first, Chaos) and steps.offers and not problem.endless:
            stages = [Stage([Offer(first)], lambda own: len(own) < 2), steps]
        best, _ = search(problem, goal, lambda _: stages, tried)
        if best.statistic_error > max_error:
            single = problem.x0.dtype == np.float32
            warn(
                f"The statistic's estimated error is {best.statistic_error:.2g} of its largest "
                f"value, above max_error = {max_error:g}. This is the best that Auto found. Raise "
                f"max_error{', enable float64,' * single} or ask for a less extreme statistic."
            )
        return best

    def _on_a_mesh(self, problem: InitialValueProblem) -> bool:
        return self.restart and len(problem.x0) == 1

    def _least(self, problem: InitialValueProblem) -> AbstractMethod:
        """The least method that serves a batch's problem, which any that is found replaces."""
        if self._on_a_mesh(problem):
            return Spectral(1)
        if not problem.needs_steps or problem.endless or not self.restart:
            return chaos.default_method(problem.model.structure)
        return Restarted(1, cells=2) if len(problem.x0) <= MAX_STATES else Sampled(1, 1)

    def _choice(
        self, problem: InitialValueProblem, max_error: float | None, so_far: AbstractMethod
    ) -> AbstractMethod:
        """One that serves a member of a batch, unless that fails, and all that `so_far` does."""
        attempt = self._solve(problem, max_error)
        if attempt.failed:
            return so_far
        if type(attempt.method) is type(so_far):
            return attempt.method._joined(problem, so_far)
        order = (
            [Spectral, Restarted, Chaos] if len(problem.x0) == 1 else [Chaos, Restarted, Sampled]
        )
        return max(attempt.method, so_far, key=lambda method: order.index(type(method)))


def _short_steps_may_serve(problem: InitialValueProblem, attempts: list[Attempt]) -> bool:
    """Whether they are worth a try after these meshes have fallen short.

    Where the need is modest, what defeats a mesh is a narrow feature of the model, such as a thin
    well. Short steps would jump over it, and agree with each other on a wrong law.
    """
    if problem.endless or min(attempt.worst for attempt in attempts) < BEYOND_STEPS:
        return False
    polynomial = problem.model.structure.highest_degree < math.inf
    modest = all(0 < attempt.need < MODEST for attempt in attempts)
    return polynomial or not modest or attempts[-1].is_rounding


def _suits_one_expansion(problem: InitialValueProblem) -> bool:
    """Whether it has a chance: on a short horizon, or where it is cheap beside the others."""
    structure = problem.model.structure
    if structure.highest_degree <= 1 or (structure.size > MAX_STATES and structure.noises <= 2):
        return True
    return structure.noises == 1 and rate(problem) * float(problem.elapsed[-1]) <= SHORT


def _first_expansion(problem: InitialValueProblem, goal: Goal) -> list[Offer]:
    indices = truncation.moderate(problem.model.structure)
    indices = truncation.affordable(problem, indices.order, indices.modes) or indices
    return [Offer(Chaos(indices, Legendre(), tolerance=chaos.tolerance_for(indices, goal.target)))]


def _expansions(
    problem: InitialValueProblem, goal: Goal, attempts: list[Attempt], larger: bool = True
) -> Iterator[Stage]:
    """Ever larger ones. Modes are no cure for a stiff model, which soon forgets its noise."""
    affine, first = problem.model.structure.highest_degree <= 1, _first_expansion(problem, goal)

    def goes_on(own: list[Attempt]) -> bool:
        return own[-1].worst <= 10 * goal.target or _stiffness(problem, own) < STIFF

    # Affine expansions keep small noise on a large state, which restarts round away.
    if not attempts or (affine and _stiffness(problem, attempts) < STIFF):
        yield Stage(first, goes_on)
    ratio = _stiffness(problem, attempts)
    if ratio < (STIFF / 10 if affine else STIFF) or attempts[-1].is_rounding:
        return
    for method in _completed_expansions(problem, goal, implicit=ratio > IMPLICIT):
        yield Stage([Offer(method)], lambda _: False)
        if attempts[-1].failed:
            break
    # A wide law may still come from a slow noise, which a larger expansion resolves.
    if larger and not affine and ratio < MANY_STEPS:
        yield Stage(first)


def _completed_expansions(
    problem: InitialValueProblem, goal: Goal, implicit: bool
) -> Iterator[Chaos]:
    """Few modes, and a Gaussian for all that they leave out."""
    import diffrax

    structure = problem.model.structure
    size, noises = structure.size, structure.noises
    if (size * noises) ** 2 > chaos.MAX_COVARIANCE_WORK:
        return
    sets = [IndexSet.full(1, 4, noises)]
    if structure.highest_degree <= 1 and not structure.gaussian:
        sets = (IndexSet.weighted(order, 4, noises=noises) for order in (3, 5, 7))
    for indices in sets:
        small = size * max(len(indices), size + 1) <= MAX_IMPLICIT_UNKNOWNS
        yield Chaos(
            indices,
            Legendre(),
            tail="moments",
            tolerance=min(goal.target / 100, chaos.default_tolerance(indices)),
            solver=diffrax.Kvaerno5() if implicit and small else None,
            max_steps=MANY_STEPS,
        )


def _stiffness(problem: InitialValueProblem, attempts: list[Attempt]) -> float:
    """At the start, and where the last attempt ends if it is any good."""
    ends = [np.asarray(a.outcome.law.mean)[-1] for a in attempts[-1:] if a.worst < 1]
    return max(stiffness(problem, x) for x in [np.asarray(problem.x0), *ends])


def _why_stopped(best: Attempt, attempts: list[Attempt]) -> str:
    if isinstance(best.method, ShortSteps) and is_beyond_refining(best, 0):
        return "So much of the law lies where the model is not defined, whatever the method."
    if has_stalled(attempts, 2, 1.2):
        return "This is the best that Auto found: refining no longer lowers the error."
    return "This is the best that Auto found within its budget of work."
