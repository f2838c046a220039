"""`fit_series`: maximum likelihood."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._model.model import Model
from .._model.sde import SDE
from .._numerics import full_precision
from .._progress import activity
from . import bridge, resolution
from .curvature import MAX_PARAMETERS
from .likelihood import densities, scalar_model
from .loss import announce, check_options, progress
from .objective import Objective
from .optimisers import takes_residuals
from .parameters import Parameters, Template, Vector
from .resolution import Indices, Plan, Values, chunk_size, in_chunks
from .result import Fit, report
from .search import Optimum, minimise
from .steps import Label, Steps, chunks, split
from .transition import euler, faults

# The work of one evaluation, in single expansions, that each level of refinement may add.
BUDGET = 60_000
# The estimated error of the log-likelihood that earns a warning.
DOUBTFUL = 0.1
REFINEMENTS = 3


def fit_series(
    sde: SDE,
    ts: Any,
    xs: Any,
    params: PyTree,
    *,
    bounds: Any = None,
    fixed: Iterable[str] = (),
    optimiser: Any = None,
    max_steps: int = 1000,
) -> Fit:
    """Fit a scalar model to one or more series by maximum likelihood, in float64.

    It starts from the optimum of Euler's likelihood, and cuts steps that are too long for one
    expansion into substeps.

    Args:
        sde: The equation.
        ts: Strictly increasing times, or a list of them for several series.
        xs: The value at each time, or a list of them. All series share the parameters.
        params: The starting `args`: any PyTree. Its floats are fitted.
        bounds: A dict from names to `(low, high)`, as in `fit`.
        fixed: Names that keep their starting values.
        optimiser: One of optax or optimistix, which sees the mean negative log-density. The
            default is BFGS, scaled by the Hessian.
        max_steps: The optimiser's budget. A large network spends it on Euler's likelihood, and a
            twentieth of it on the accurate one.

    Raises:
        ValueError: For bad input, or data outside the model's domain.

    Warns:
        AccuracyWarning: If some steps stay inaccurate, or the default optimiser did not converge.

    Example:
        >>> sde = SDE.from_formulas("mu", "sigma")
        >>> result = fit_series(sde, [0, 1, 2, 3, 4], [0, 2, 2, 4, 4], {"mu": 0.0, "sigma": 5.0})
        >>> print(f"{result.params['mu']:.3f} ± {result.standard_errors['mu']:.3f}")
        1.000 ± 0.500
    """
    parameters = Parameters(params, bounds, fixed)
    return fit_steps(sde, *split(ts, xs), parameters, optimiser, max_steps)


def fit_steps(
    sde: SDE,
    steps: Steps,
    label: Label,
    parameters: Parameters,
    optimiser: Any = None,
    max_steps: int = 1000,
) -> Fit:
    """`fit_series`, with the caller's own names for the observations."""
    check_options(optimiser, max_steps)
    if takes_residuals(optimiser):
        raise ValueError("A likelihood is no sum of squares. Pass a minimiser, such as BFGS.")
    count, free = len(steps.x), len(parameters.start)
    if count < min(free, MAX_PARAMETERS):
        raise ValueError(
            f"{count} step(s) cannot determine {free} parameters. Give more data, or fix some."
        )
    if (steps.x == steps.y).all():
        raise ValueError(
            "The series never changes, so it shows no noise. Check that it is the right one."
        )
    likelihood = Likelihood(sde, steps, parameters)
    with jax.enable_x64(True), activity() as show:
        resolution.check_domain(likelihood.model(parameters.start), steps, label)
        found, plan = _maximise(likelihood, optimiser, max_steps, show)
        show("Computing the residuals")
        residuals = likelihood.probabilities(found.point.vector, plan, np.arange(count), steps.y)
    doubts = [] if resolution.total_error(plan) <= DOUBTFUL else [resolution.advice(plan, label)]
    result, loss = report(parameters, found, doubts, True), found.point.loss
    # Rounding must not make a residual 0 or 1, whose normal score is infinite.
    precision = jnp.finfo(result.covariance.dtype)
    residuals = np.clip(residuals, float(precision.tiny), 1 - float(precision.epsneg))
    result = dataclasses.replace(
        result,
        log_likelihood=-loss,
        aic=2 * loss + 2 * free,
        bic=2 * loss + math.log(count) * free,
        residuals=jnp.asarray(residuals, precision.dtype),
        _series=(likelihood, found.point.vector, plan),
    )
    return announce(result, doubts, found, optimiser)


def _maximise(
    likelihood: "Likelihood", optimiser: Any, steps: int, show: Callable[[str], None]
) -> tuple[Optimum, Plan]:
    """Euler's optimum, then the accurate one, refined until its steps are short enough there."""
    parameters, every = likelihood.parameters, np.arange(len(likelihood.steps.x))
    objective = likelihood.objective([(0, every)], progress(show, "Euler log-likelihood", -1))
    start = objective(parameters.start)
    if start.loss == math.inf:
        raise ValueError(
            "At the starting parameters, the likelihood or its gradient is not finite. Start "
            "nearer the size of the data."
        )
    found = minimise(objective, start, optimiser, steps, parameters.template)
    steps = steps if len(parameters.start) <= MAX_PARAMETERS else max(steps // 20, 1)
    plan = needed = likelihood.plan(found.point.vector, show)
    for turn in range(REFINEMENTS):
        objective = likelihood.objective(plan.groups(), progress(show, "log-likelihood", -1))
        start = objective(found.point.vector)
        if start.loss == math.inf:
            raise RuntimeError(
                "The likelihood is not finite at Euler's estimate: the model is too stiff or too "
                "singular there for steps this long. Bound the parameters, or try another model."
            )
        found = minimise(objective, start, optimiser, steps, parameters.template, found)
        needed = likelihood.plan(found.point.vector, show)
        # What the finer choice would change at the steps that were fitted with a coarser one.
        short = np.flatnonzero(needed.substeps > plan.substeps)
        change = np.zeros(len(every))
        for substeps, which in plan.groups():
            if len(which := np.intersect1d(which, short)):
                fitted = likelihood.densities(found.point.vector, which, substeps)
                change[which] = np.abs(needed.values[which] - fitted)
        if np.linalg.norm(change) <= DOUBTFUL / 10 or turn == REFINEMENTS - 1:
            return found, plan._replace(errors=needed.errors + change)
        plan = needed._replace(substeps=np.maximum(plan.substeps, needed.substeps))
    return found, plan


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """A model and its data. Chunks of one size go through one program for each count of substeps."""

    sde: SDE
    steps: Steps
    parameters: Parameters

    def model(self, vector: Vector) -> Model:
        return _model(self.sde, self.parameters.template, vector)

    def objective(
        self, groups: list[tuple[int, Indices]], show: Callable[[float], None]
    ) -> Objective:
        parameters = self.parameters
        pieces = [
            (self.steps.take(i), real, n)
            for n, which in groups
            for i, real in chunks(which, _size(n))
        ]

        def value_and_gradient(vector: Vector) -> tuple[Any, Any]:
            parts = [_chunk(vector, self.sde, parameters.template, *piece) for piece in pieces]
            loss = np.sum([part[0][0] for part in parts])
            return loss, np.sum([part[1] for part in parts], axis=0)

        def traced(vector: Any) -> Array:
            model = self.model(vector)
            return -sum(
                (densities(model, self.steps.take(i), n).sum() for n, i in groups), jnp.zeros(())
            )

        limits = parameters.start, parameters.low, parameters.high
        return Objective(value_and_gradient, traced, *limits, show, len(self.steps.x))

    def plan(self, vector: Vector, show: Callable[[str], None]) -> Plan:
        compute, every = functools.partial(self.densities, vector), np.arange(len(self.steps.x))
        budget = max(BUDGET, 2 * len(every))
        return resolution.choose(compute, compute(every, 1), compute(every, 0), budget, show)

    def densities(self, vector: Vector, which: Indices, substeps: int) -> Values:
        if substeps > 1:
            return in_chunks(
                resolution.log_density, self.model(vector), self.steps, which, substeps
            )
        return self._beside_gradient(vector, self.steps, which, substeps)[0]

    def probabilities(self, vector: Vector, plan: Plan, which: Indices, ys: Values) -> Values:
        """For some steps, the probability of ending below `ys`."""
        steps, result = self.steps.take(which)._replace(y=ys), np.zeros(len(which))
        for substeps in np.unique(plan.substeps[which]).tolist():
            some = np.flatnonzero(plan.substeps[which] == substeps)
            if substeps == 1:
                result[some] = self._beside_gradient(vector, steps, some, 1)[1]
            else:
                result[some] = in_chunks(
                    bridge.probability, self.model(vector), steps, some, substeps
                )
        return result

    def _beside_gradient(self, vector: Vector, steps: Steps, which: Indices, substeps: int) -> Any:
        """Log-densities and cdfs. The gradient's program is slower, but it is compiled already."""
        parts = []
        for i, real in chunks(which, _size(substeps)):
            (_, both), _ = _chunk(
                vector, self.sde, self.parameters.template, steps.take(i), real, substeps
            )
            parts.append(np.asarray(both)[:, real])
        return np.concatenate(parts, axis=1)


def _size(substeps: int) -> int:
    return chunk_size(substeps) if substeps else 2048


def _model(sde: SDE, template: Template, vector: Any) -> Model:
    return scalar_model(sde, template(vector), [])


@functools.partial(jax.jit, static_argnums=5)
@functools.partial(jax.value_and_grad, has_aux=True)
@full_precision
def _chunk(
    vector: Array,
    sde: SDE,
    template: Template,
    steps: Steps,
    real: Bool[Array, " step"],
    substeps: int,
) -> tuple[Array, Float[Array, "2 step"]]:
    """A chunk's negative log-likelihood, beside each step's log-density and, if whole, its cdf."""
    model = _model(sde, template, vector)

    def one(step: Steps) -> Array:
        both = bridge.march(model, step, substeps, True) if substeps else (euler(model, step), 0.0)
        return jnp.where(faults(model, step).any(), jnp.nan, jnp.stack(both))

    both = jax.vmap(one, out_axes=1)(steps)
    return -jnp.sum(real * both[0]), both
