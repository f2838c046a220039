"""`Chaos`, the method of one expansion over the whole horizon.

It follows Huschto, Podolskij and Sager, "The asymptotic error of chaos expansion approximations for
stochastic differential equations", Modern Stochastics: Theory and Applications 6, 2019. Elsewhere
in this folder that is called the paper. This file holds the options, and chooses how a solve is
checked and refined. The equations are in `propagator`.
"""

import copy
import functools
import inspect
from typing import TYPE_CHECKING, Literal, TypeVar

import jax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from .._expansion.basis import AbstractBasis, Cosine, Legendre, check_basis
from .._expansion.index_set import IndexSet, comparison_set
from .._jaxprs.interpreter import run
from .._law.method import STEPS, AbstractMethod, Attempt, Comparison, Goal, Offer, has_stalled
from .._law.outcome import nan_across_jumps
from .._model.problem import InitialValueProblem, Status
from .._model.stiffness import STIFF
from .._model.traced_model import Structure
from .._support.checks import is_concrete, positive_number, whole_number
from . import truncation
from .projections import KINDS

if TYPE_CHECKING:
    import diffrax

    from .coefficients import Plan

T = TypeVar("T")

# The most steps by default, and where a search has found those too few. Higher limits get through
# stiffer models, and take longer to give up.
MAX_STEPS, MANY_STEPS = 4096, 2**17
# An affine model is checked by the ODE of its covariance while (states × noises)² is at most this.
# That check is exact, but for a larger model it costs more than a second expansion.
MAX_COVARIANCE_WORK = 2_000_000


class Chaos(AbstractMethod):
    """One expansion over the whole horizon. It gives paths as well as the law.

    Args:
        indices: Which multi-indices are kept. The default is a set of moderate size, which is good
            to about 1e-2 over one relaxation time.
        basis: The basis of time. The default is `Cosine()`, or `Legendre()` without `indices`.
        tail: Whether to correct for the dropped modes. `False` is the paper's method.
            `"moments"` adds a Gaussian that makes up the covariance of the model linearised at
            its mean: exact for an affine model, however stiff.
        projection: `"affine"`, `"polynomial"` or `"general"`, in place of the cheapest one that
            the model's structure allows.
        tolerance: The error allowed in a step, as a share of the standard deviation. The
            default is from 1e-6 for small sets to 8e-6 for large ones. It is raised to what the
            precision can give, and a `stepsize_controller` replaces it.
        solver: A diffrax solver in place of `Tsit5`, such as `Kvaerno5()` for a stiff model.
        stepsize_controller: A diffrax controller. The basis's jumps are added to it.
        adjoint: A diffrax adjoint, for derivatives in more than 12 numbers.
        max_steps: The most steps to take.

    Example:
        >>> Chaos(IndexSet.full(order=3, modes=8), Legendre(), tail=False)
        Chaos(indices=IndexSet.full(order=3, modes=8), basis=Legendre(), tail=False)
    """

    _has_paths = True

    def __init__(
        self,
        indices: IndexSet | None = None,
        basis: AbstractBasis | None = None,
        *,
        tail: bool | Literal["moments"] = True,
        projection: str | None = None,
        tolerance: float | None = None,
        solver: "diffrax.AbstractSolver | None" = None,
        stepsize_controller: "diffrax.AbstractStepSizeController | None" = None,
        adjoint: "diffrax.AbstractAdjoint | None" = None,
        max_steps: int = MAX_STEPS,
    ):
        if not isinstance(indices, IndexSet | None):
            raise ValueError(f"indices must be such as IndexSet.full(3, 8), but got {indices!r}.")
        if projection not in (None, *KINDS):
            raise ValueError(f"projection must be None or one of {KINDS}, but got {projection!r}.")
        if basis is None:
            basis = Legendre() if indices is None else Cosine()
        check_basis(basis, 1 if indices is None else indices.modes)
        if isinstance(tail, str) and tail != "moments":
            raise ValueError(f"tail must be True, False or 'moments', but got {tail!r}.")
        self._indices, self.basis, self.projection = indices, basis, projection
        self.tail = tail if isinstance(tail, str) else bool(tail)
        self.tolerance = None if tolerance is None else positive_number("tolerance", tolerance)
        self.max_steps = whole_number("max_steps", max_steps, 1)
        self.solver = _from_diffrax("solver", solver, "AbstractSolver")
        self.adjoint = _from_diffrax("adjoint", adjoint, "AbstractAdjoint")
        if type(adjoint).__name__ == "ImplicitAdjoint":
            raise ValueError(
                "ImplicitAdjoint differentiates a steady state, and an expansion has none. Use "
                "RecursiveCheckpointAdjoint(), or leave the adjoint out."
            )
        self.stepsize_controller = _from_diffrax(
            "stepsize_controller", stepsize_controller, "AbstractStepSizeController"
        )

    @property
    def indices(self) -> IndexSet:
        """The multi-indices that are kept."""
        if self._indices is None:
            raise AttributeError("Chaos() picks its indices in a solve. Read sol.method.indices.")
        return self._indices

    def _arguments(self) -> dict[str, object]:
        changed = [name for name, value in _OPTIONS if _differs(getattr(self, name), value)]
        given = ["indices"] * (self._indices is not None)
        given += ["basis"] * bool(given or self.basis != Legendre())
        return {name: getattr(self, name) for name in (*given, *changed)}

    def _sized(self, structure: Structure) -> "Chaos":
        """Return this method, with the moderate index set if it has none."""
        if self._indices is not None:
            return self
        sized = copy.copy(self)
        sized._indices = truncation.moderate(structure)
        check_basis(self.basis, sized.indices.modes)
        return sized

    def _advice(self, problem: InitialValueProblem) -> str:
        other = "Restarted" if len(problem.x0) <= 4 else "Sampled"
        return (
            f"Raise the order or the modes, use {other} for a long horizon, or pass "
            "method=jaxchaos.Auto()."
        )

    @property
    def _most_stiffness(self) -> float:
        return STIFF

    def _advice_if_stiff(self, problem: InitialValueProblem, stiffness: float) -> str:
        return (
            "Use method=jaxchaos.Auto(), or Chaos(indices, tail='moments', "
            "solver=diffrax.Kvaerno5())."
        )

    def _footprint(self, problem: InitialValueProblem) -> int:
        from .coefficients import footprint

        return footprint(self._sized(problem.model.structure).indices, problem, self.tail)

    def _solve(self, problem: InitialValueProblem, max_error: float | None) -> Attempt:
        from . import coefficients, estimate, moments, tail

        structure = problem.model.structure
        if self._indices is None:
            return self._sized(structure)._solve(problem, max_error)
        if problem.endless and structure.gaussian and not structure.sides:
            outcome, error = moments.gaussian_outcome(self.indices, problem)
            return Attempt(outcome, None if max_error is None else error, self)
        problem.refuse_long_run("One expansion")
        if problem.start is not None:
            raise ValueError(
                "One expansion cannot begin at a random Start. Leave out the method, or use "
                "Auto(), Restarted or Sampled."
            )
        if structure.sides:
            raise ValueError(
                "One expansion has smooth paths, which cannot meet a wall. Leave out the method, "
                "or use Auto(), Restarted or Sampled."
            )
        if self.indices.noises != structure.noises:
            raise ValueError(
                f"The index set is for {self.indices.noises} noise(s), but the diffusion has "
                f"{structure.noises}. Build it with noises={structure.noises}."
            )
        coefficients.check_memory(self.indices, problem, self.tail)
        if max_error is not None:
            _check_slopes(structure)
        plan, problem = self._plan(structure), problem.scanned()
        outcome = coefficients.expand(plan, problem)
        if self.tail == "moments":
            outcome = moments.completed(plan, problem, outcome)
        elif self.tail and "diffusion" in structure.timed and not is_concrete(problem.model):
            outcome = tail.with_timed_diffusion(plan.propagator, problem, outcome)
        if not is_concrete(problem):
            outcome = nan_across_jumps(outcome, problem, followed=False)
        if max_error is None:
            return Attempt(outcome, None, self)
        problem, work = problem.for_check(), (structure.size * structure.noises) ** 2
        if self.tail == "moments" or (
            structure.highest_degree <= 1 and work <= MAX_COVARIANCE_WORK
        ):
            plan = self._checker(truncation.smallest(structure.noises))._plan(structure)
            return Attempt(outcome, estimate.against_moments(plan, problem, outcome), self)
        other = coefficients.expand(
            self._checker(comparison_set(self.indices))._plan(structure), problem
        )
        return Attempt(outcome, estimate.against_expansion(plan, problem, outcome, other), self)

    def _finer(
        self, problem: InitialValueProblem, goal: Goal, attempts: list[Attempt]
    ) -> Offer | None:
        last, finer = attempts[-1], copy.copy(self)
        if int(last.outcome.status) == Status.STEPS_EXHAUSTED and self.max_steps < MANY_STEPS:
            finer.max_steps = MANY_STEPS
            return Offer(finer)
        indices = truncation.larger(problem, goal.target, last)
        if indices is None or indices == self.indices or has_stalled(attempts, 2, 1.2):
            return None
        finer._indices, finer.tolerance = indices, tolerance_for(indices, goal.target)
        return Offer(finer)

    def _comparisons(self, problem: InitialValueProblem) -> list[Comparison]:
        coarse = self._coarser()
        return [Comparison(coarse, STEPS, 1.0), Comparison(coarse._coarser(), STEPS, 0.2)]

    def _checks_its_tails(self, problem: InitialValueProblem) -> bool:
        return problem.model.structure.gaussian or self.tail == "moments"

    def _coarser(self) -> "Chaos":
        """Return the expansion that a statistic of this one is compared with."""
        other = copy.copy(self._checker(comparison_set(self.indices)))
        other.tail = "moments" if self.tail == "moments" else True
        return other

    @functools.lru_cache(maxsize=32)  # noqa: B019 (equal methods share an entry)
    def _plan(self, structure: Structure) -> "Plan":
        from .coefficients import make_plan
        from .user_options import Options

        return make_plan(
            self.indices,
            self.basis,
            structure,
            tail=self.tail is True,
            projection=self.projection,
            tolerance=self.tolerance or default_tolerance(self.indices),
            max_steps=self.max_steps,
            options=Options(self.solver, self.stepsize_controller, self.adjoint),
        )

    @functools.lru_cache(maxsize=32)  # noqa: B019
    def _checker(self, indices: IndexSet) -> "Chaos":
        """Return the method that checks this one on the given set.

        Of the user's options it keeps only an implicit solver, so that the estimate sees the error
        of a loose stepper.
        """
        import diffrax

        kinds = diffrax.AbstractImplicitSolver, diffrax.AbstractAdaptiveSolver
        solver = self.solver if all(isinstance(self.solver, kind) for kind in kinds) else None
        if solver is None and isinstance(self.solver, kinds[0]):
            solver = diffrax.Kvaerno5()
        tolerance, max_steps = (
            min(self.tolerance or 1, default_tolerance(indices)),
            max(self.max_steps, MAX_STEPS),
        )
        return Chaos(indices, self.basis, tolerance=tolerance, solver=solver, max_steps=max_steps)


# The keyword arguments of `Chaos`, with their defaults.
_OPTIONS = [
    (name, parameter.default)
    for name, parameter in inspect.signature(Chaos).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
]


def tolerance_for(indices: IndexSet, target: float) -> float | None:
    """Return a tolerance that is well within the target, or None if the default one is."""
    return target / 40 if target / 40 < default_tolerance(indices) else None


@functools.lru_cache(maxsize=64)
def _check_slopes(structure: Structure) -> None:
    """The estimate differentiates the model. Where it cannot, say so before the solve."""
    for closed in structure.jaxprs.values():

        def slope(*inputs: Array, closed: ClosedJaxpr = closed) -> tuple[Array, Array]:
            return jax.jvp(lambda x: run(closed, [*inputs[:-1], x]), inputs[-1:], inputs[-1:])

        jax.eval_shape(slope, *structure.inputs)


def default_tolerance(indices: IndexSet) -> float:
    """Return the steps' tolerance, which rises from 1e-6 to 8e-6 with the size of the set.

    The power is tuned. In a small set the error falls on few coefficients, and further steps cost
    little. With 8e-6 throughout, the mean from 3 coefficients is off by 1e-6 in place of 1e-7, and
    an affine model's estimate, which counts a quarter of the smallest set's tolerance, cannot fall
    below 2e-6. With 1e-6 throughout, 328 coefficients take 54 steps in place of 41.
    """
    return 8e-6 * min(1, len(indices) / 1000) ** 0.35


def _differs(value: object, default: object) -> bool:
    return value is not None if default is None else value != default


def _from_diffrax(name: str, value: T, kind: str) -> T:
    """Check that an option is None or of this class of diffrax, which is imported only then."""
    if value is not None:
        import diffrax

        if not isinstance(value, getattr(diffrax, kind)):
            raise ValueError(f"{name} must be an instance of diffrax.{kind}, but got {value!r}.")
    return value
