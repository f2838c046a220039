"""The policy of `Auto`: which kinds of method suit a problem, and in which order they are tried.

`refinement.search` runs the stages that `Auto._stages` yields, and stops at the first attempt that
is accurate enough. The order and its thresholds are heuristics: they decide the cost, and the error
estimate decides what is accepted. "Short steps" are `Restarted` and `Sampled`, a "mesh" is
`Spectral`, and an "expansion" is one `Chaos` over the whole horizon.

A scalar state is tried in this order:

1. Meshes, which give the most digits for the least work.
2. Short steps, which follow a law that one mesh cannot hold, such as a narrow one that travels far.
   The search ends before them where they cannot do better, or would agree on a wrong law.
3. Expansions, only for an affine or a stiff model.

For a vector, the first case that applies decides:

1. The long run takes one `Chaos()`, since steps cannot reach t = ∞.
2. Walls or a random start rule out an expansion, and leave short steps.
3. Expansions come first and are refined in full if the law is Gaussian, which they hold cheaply, if
   the model is too stiff for explicit steps, or if no short steps fit the budget.
4. Up to three expansions come first if they are cheap, or for one noise on a short horizon.
5. Otherwise short steps start at once: their cost grows only linearly with the horizon, where an
   expansion needs ever more order and modes.

Short steps also follow cases 3 and 4, unless rounding is what limits the error. `restart=False`
leaves only the expansions, for any number of states.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from jax.core import eval_context
from jaxtyping import PyTree

from .._chaos import chaos, truncation
from .._chaos.chaos import MANY_STEPS, Chaos
from .._expansion.basis import Legendre
from .._expansion.index_set import IndexSet
from .._law.method import AbstractMethod, Attempt, Goal, Offer, has_stalled
from .._model.problem import InitialValueProblem
from .._model.stiffness import STIFF, rate, stiffness
from .._spectral.spectral import Spectral
from .._steps.restart import MAX_STATES
from .._steps.restarted import Restarted
from .._steps.sampled import Sampled
from .._support.checks import is_concrete, warn
from .._support.compilation import compiled, outermost
from .comparisons import checked_statistic
from .recall import is_recording, recalled, record
from .refinement import Stage, Statistic, has_narrow_feature, search, with_roughness, with_statistic

# The search aims at this share of `max_error`, because the estimate may be too low. A higher share
# saves tries, and lets the true error pass `max_error` more often.
SAFETY = 0.8
# The most that one try may cost, in the units of `Goal`. More reaches smaller errors, and lets a
# hopeless search run longer.
BUDGET = 200.0
# A statistic's error takes about so many solves, which share one budget.
COMPARISONS = 6.0
# For targets above this, the first mesh has only a few elements. A higher bound pays for a larger
# mesh where a small one would serve, and a lower one wastes more first tries.
FEW_DIGITS = 3e-6
# About the least error that short steps reach, so they do not follow a mesh that is below it. A
# higher bound ends hopeless searches sooner, and gives up on some that steps would finish.
BEYOND_STEPS = 1e-5
# An expansion of a nonlinear vector is tried on horizons of up to so many turns or relaxation
# times. More spares some models the short steps, and wastes a try on others.
SHORT = 2.0
# An expansion takes implicit steps above this stiffness, if it has at most so many unknowns.
# Explicit steps compile much faster, but their number grows with the stiffness. An implicit step
# solves a dense system, whose cost grows with the cube of the unknowns.
IMPLICIT, MAX_IMPLICIT_UNKNOWNS = 20_000, 600

start_outside = compiled(InitialValueProblem.start_outside)


class Auto(AbstractMethod):
    """Refines until the error estimate is within `max_error`.

    A scalar state is solved by `Spectral`, or by `Restarted` if one mesh cannot hold its law. For a
    vector it picks among `Chaos`, `Restarted` and `Sampled` by their cost, and refines whatever
    limits the error. A model that is too stiff for these gets `Chaos(tail="moments")`, with
    implicit steps where they pay. If nothing reaches `max_error`, the best result is returned, with
    an `AccuracyWarning`.

    It needs concrete inputs. Under a transformation leave out the method, or pass the `sol.method`
    of a plain call.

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
        self.restart, self.sample = bool(restart), bool(sample)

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

    def _advice_if_stiff(self, problem: InitialValueProblem, stiffness: float) -> str:
        if problem.needs_steps:
            return "Shorten the horizon, or replace the fast states by their balance."
        if problem.model.structure.highest_degree <= 1:
            return ""  # It solves these however stiff they are, so the cause lies elsewhere.
        return (
            "Auto solves such a model only where it is nearly affine across its law. Raise "
            "max_error, shorten the horizon, or replace the fast states by their balance."
        )

    def _solve(self, problem: InitialValueProblem, max_error: float | None) -> Attempt:
        """Search on the problem's values, and repeat the best method on the inputs if traced.

        Inside a fit, the method of the earlier run is taken unchecked in the compiled loss, and is
        tried first in the plain one: see `recall`.
        """
        if (earlier := recalled()) and not is_recording():
            return earlier._solve(problem, None)
        if max_error is None or (plain := self._readable(problem, problem)) is None:
            record(None)
            return self._traced(problem, max_error)._solve(problem, max_error)
        with eval_context():
            attempt = earlier and self.statistic is None and earlier._solve(plain, max_error)
            if not attempt or attempt.worst > self._aim(attempt.method, plain, max_error):
                # A fit gains from a small mesh. Fewer cells would coarsen the prices in its loss.
                attempt = self._search(plain, max_error, is_recording() and len(plain.x0) == 1)
        record(attempt.method)
        if is_concrete(problem) and outermost():
            return attempt
        return attempt.method._solve(problem, max_error)._replace(why_stopped=attempt.why_stopped)

    def _readable(self, inputs: PyTree, problem: InitialValueProblem) -> PyTree:
        """Return the inputs if they are concrete, and otherwise None.

        The sum with 0 detects an enclosing `jit`, which traces even operations on constants.
        """
        return inputs if is_concrete(inputs, problem.horizon + 0) else None

    def _traced(
        self, problem: InitialValueProblem, max_error: float | None, lean: bool = False
    ) -> AbstractMethod:
        """Refuse inputs that cannot be read. `Default` returns a ladder of methods here."""
        if max_error is None:
            raise ValueError("Auto refines until max_error holds. Give a number, not None.")
        raise ValueError(
            "Auto needs concrete inputs, and cannot run under jit, vmap or grad. Leave out the "
            "method, or solve once with a plain call and then pass method=sol.method."
        )

    def _search(self, problem: InitialValueProblem, max_error: float, lean: bool) -> Attempt:
        """Refine a concrete problem until its moments, and then any statistic, are accurate."""
        problem, goal = problem.scanned(), Goal(SAFETY * max_error, BUDGET, lean)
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
        """Yield the stages in the order that the module's docstring gives.

        The search appends to `attempts` between the yields, and asks for a further stage only if
        all so far fell short.
        """
        structure = problem.model.structure
        first = functools.partial(self._first_expansion, problem, goal)
        if self.restart and len(problem.x0) == 1:
            yield self._meshes(problem, goal)
            if not _short_steps_may_serve(problem, goal, attempts):
                return
            yield self._short_steps(problem, goal)
            if not problem.needs_steps:
                yield from _expansions(problem, goal, attempts, first, larger=False)
        elif problem.endless:
            yield Stage([Offer(Chaos())], lambda _: False)
        elif not self.restart:
            yield from _expansions(problem, goal, attempts, first)
        elif problem.needs_steps:
            yield self._short_steps(problem, goal)
            if not attempts:
                yield Stage([Offer(self._last_resort(problem))], lambda _: False)
        else:
            steps = self._short_steps(problem, goal)
            if structure.gaussian or _stiffness(problem, []) >= STIFF or not steps.offers:
                yield from _expansions(problem, goal, attempts, first)
            elif self._begins_with_chaos(problem):
                # Only a few, while the target is near enough for them to cost less than steps.
                near = goal.target * (3 if structure.size == 2 else 30)
                yield Stage(first(), lambda tries: len(tries) < 3 and tries[-1].worst <= near)
            if not attempts or not attempts[-1].is_rounding:
                yield steps

    def _openers(self, problem: InitialValueProblem, max_error: float) -> list[AbstractMethod]:
        """Return the methods that a batch tries before any member is searched."""
        return []

    def _meshes(self, problem: InitialValueProblem, goal: Goal) -> Stage:
        """Return the stage of `Spectral`, which begins with a few elements for a loose target."""
        few = 2 if len(problem.model.structure.sides) == 2 else 4  # Two walls leave no tails.
        return Stage([Offer(Spectral(few if goal.target > FEW_DIGITS else 8))])

    def _aim(self, method: AbstractMethod, problem: InitialValueProblem, target: float) -> float:
        """Return the error at which this kind of method is no longer refined."""
        return target

    def _first_expansion(self, problem: InitialValueProblem, goal: Goal) -> list[Offer]:
        """Offer an expansion of moderate size, or a smaller one if that is too dear."""
        indices = truncation.moderate(problem.model.structure)
        indices = truncation.affordable(problem, indices.order, indices.modes) or indices
        tolerance = chaos.tolerance_for(indices, goal.target)
        return [Offer(Chaos(indices, Legendre(), tolerance=tolerance))]

    def _begins_with_chaos(self, problem: InitialValueProblem) -> bool:
        """Return whether one expansion has a chance: where it is cheap, or on a short horizon."""
        if has_cheap_expansion(problem):
            return True
        return problem.model.structure.noises == 1 and bool(
            rate(problem) * problem.horizon <= SHORT
        )

    def _last_resort(self, problem: InitialValueProblem) -> AbstractMethod:
        """Return a method for when no short steps fit their limits. It may refuse too."""
        return Sampled(2**18, 48) if self.sample and len(problem.x0) > 2 else Restarted(32)

    def _short_steps(self, problem: InitialValueProblem, goal: Goal) -> Stage:
        """Return the stage in which `Restarted` and, for a vector, `Sampled` compete."""
        kinds = (Restarted, Sampled)[: self.restart * (1 + (self.sample and len(problem.x0) > 1))]
        offers = filter(None, (kind._first(problem, goal) for kind in kinds))

        def goes_on(tries: list[Attempt]) -> bool:
            """Return whether a further try is worth its cost, several times the last one's.

            It is not if the error is within `max_error` itself, if twice in a row most of the error
            came from neither steps nor points, or if the model explodes.
            """
            beyond = len(tries) > 1 and all(a.is_beyond_refining(goal.target) for a in tries[-2:])
            return tries[-1].worst * SAFETY > goal.target and not (
                beyond or _explodes(problem, tries)
            )

        return Stage(list(offers), goes_on)

    def _for_statistic(
        self, problem: InitialValueProblem, max_error: float, good: Attempt
    ) -> Attempt:
        """Refine an attempt with good moments until the statistic is accurate too.

        An expansion gets only two tries, and then gives way to short steps.
        """
        statistic, goal = self.statistic, Goal(SAFETY * max_error, BUDGET / COMPARISONS)
        assert statistic is not None
        first, solved = good.method, good._replace(roughness=0.0)  # Only the statistic counts now.

        def tried(method: AbstractMethod) -> Attempt:
            attempt = solved if method is first else method._solve(problem, max_error)
            return with_statistic(problem, statistic, attempt)

        steps = self._short_steps(problem, goal)
        stages = [steps._replace(offers=[Offer(first)])]
        if first._has_paths and steps.offers and not problem.endless:
            stages = [Stage([Offer(first)], lambda tries: len(tries) < 2), steps]
        best, _ = search(problem, goal, lambda _: stages, tried)
        if best.statistic_error > max_error:
            single = problem.x0.dtype == np.float32
            warn(
                f"The statistic's estimated error is {best.statistic_error:.2g} of its largest "
                f"value, above max_error = {max_error:g}. This is the best that Auto found. Raise "
                f"max_error{', enable float64,' * single} or ask for a less extreme statistic."
            )
        return best


def has_cheap_expansion(problem: InitialValueProblem) -> bool:
    """Return whether the model is affine, or has many states and few noises."""
    structure = problem.model.structure
    return structure.highest_degree <= 1 or (structure.size > MAX_STATES and structure.noises <= 2)


def _short_steps_may_serve(
    problem: InitialValueProblem, goal: Goal, attempts: list[Attempt]
) -> bool:
    """Return whether short steps are worth a try after these meshes fell short."""
    if problem.endless or min(attempt.worst for attempt in attempts) < BEYOND_STEPS:
        return False
    narrow = all(has_narrow_feature(problem, attempt, goal.target) for attempt in attempts)
    return not narrow or attempts[-1].is_rounding


def _expansions(
    problem: InitialValueProblem,
    goal: Goal,
    attempts: list[Attempt],
    first: Callable[[], list[Offer]],
    larger: bool = True,
) -> Iterator[Stage]:
    """Yield the stages of expansions: ordinary ones, and then those for a stiff model.

    Ordinary ones grow until they meet the goal, or stay far from it on a stiff model. Such a model
    soon forgets its noise, so its state depends on the recent past alone, which no affordable
    number of modes resolves. `_completed_expansions` then take the covariance from its ODE. With
    `larger`, ordinary expansions get a last turn after those.
    """
    affine = problem.model.structure.highest_degree <= 1

    def goes_on(tries: list[Attempt]) -> bool:
        return tries[-1].worst <= 10 * goal.target or _stiffness(problem, tries) < STIFF

    # Affine expansions keep small noise on a large state, which restarts round away.
    if not attempts or (affine and _stiffness(problem, attempts) < STIFF):
        yield Stage(first(), goes_on)
    ratio = _stiffness(problem, attempts)
    if ratio < (STIFF / 10 if affine else STIFF) or attempts[-1].is_rounding:
        return
    for method in _completed_expansions(problem, goal, implicit=ratio > IMPLICIT):
        yield Stage([Offer(method)], lambda _: False)
        if attempts[-1].failed:
            break
    # A wide law may still come from a slow noise, which a larger expansion resolves.
    if larger and not affine and ratio < MANY_STEPS:
        yield Stage(first())


def _completed_expansions(
    problem: InitialValueProblem, goal: Goal, implicit: bool
) -> Iterator[Chaos]:
    """Yield expansions with few modes, and a Gaussian for all that they leave out.

    The order rises only for an affine model with multiplicative noise, whose law is not Gaussian.
    """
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
    """Return the larger stiffness at the start and at the last attempt's final mean.

    An attempt with an error of 1 or more says nothing of that mean, and is left out.
    """
    ends = [np.asarray(a.outcome.law.mean)[-1] for a in attempts[-1:] if a.worst < 1]
    return max(stiffness(problem, x) for x in [np.asarray(problem.x0), *ends])


def _explodes(problem: InitialValueProblem, attempts: list[Attempt]) -> bool:
    """Return whether three attempts in a row failed, the last two at about the same time.

    Shorter steps would put off a failure that comes from unstable steps, but not a true explosion.
    """
    ends = [float(a.outcome.reached) - float(problem.t0) for a in attempts[-3:] if a.failed]
    return len(ends) == 3 and 0 < 0.7 * ends[1] < ends[2] < 1.3 * ends[1]


def _why_stopped(best: Attempt, attempts: list[Attempt]) -> str:
    """Return the sentence that tells the user why the search ended above its goal."""
    if cause := best.method._why_stuck(best):
        return cause
    if has_stalled(attempts, 2, 1.2):
        return "This is the best that was found: refining no longer lowers the error."
    return "This is the best that was found within the budget of work."
