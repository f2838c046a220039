"""`fit_series`: maximum likelihood."""

import dataclasses
import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np

from .._likelihood import refinement
from .._likelihood.refinement import Refinement
from .._likelihood.steps import Label, SeriesLike, Steps, joined_steps
from .._model.sde import SDE
from .._search.curvature import MAX_PARAMETERS, wide_steps
from .._search.minimise import Optimum, minimise
from .._search.optimisers import Optimiser, takes_residuals
from .._search.parameters import Bounds, Parameters, Vector
from .._support.progress import activity
from .._support.types import Params
from .fit import check_options, progress, with_warnings
from .result import Fit, to_fit
from .series_objective import NEGLIGIBLE, SeriesLikelihood

# The estimated error of the log-likelihood that earns a warning, and beyond which its optimum
# says nothing of the true one.
DOUBTFUL, MEANINGLESS = 0.1, 10.0
REFINEMENTS = 3
MAX_DIFFERENCED = 8
# The work of the accurate search's steps together.
WORK = 1_500_000


def fit_series(
    sde: SDE,
    ts: SeriesLike,
    xs: SeriesLike,
    params: Params,
    *,
    bounds: Bounds = None,
    fixed: Iterable[str] = (),
    optimiser: Optimiser = None,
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
    return fit_steps(sde, *joined_steps(ts, xs), parameters, optimiser, max_steps)


def fit_steps(
    sde: SDE,
    steps: Steps,
    label: Label,
    parameters: Parameters,
    optimiser: Optimiser = None,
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
    likelihood = SeriesLikelihood(sde, steps, parameters)
    with jax.enable_x64(True), activity() as show:
        refinement.check_domain(likelihood.model(parameters.start), steps, label)
        found, plan = _maximise(likelihood, optimiser, max_steps, show)
        show("Computing the residuals")
        residuals = likelihood.probabilities(found.point.vector, plan, np.arange(count), steps.y)
    doubts = [] if refinement.total_error(plan) <= DOUBTFUL else [refinement.advice(plan, label)]
    if not refinement.total_error(plan) <= MEANINGLESS:
        found = found._replace(converged=False)
    result, loss = to_fit(parameters, found, doubts, True), found.point.loss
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
    return with_warnings(result, doubts, found, optimiser)


def _maximise(
    likelihood: SeriesLikelihood, optimiser: Optimiser, steps: int, show: Callable[[str], None]
) -> tuple[Optimum, Refinement]:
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
    _check_noise(likelihood, found.point.vector)
    plan = likelihood.plan(found.point.vector, show)
    for turn in range(REFINEMENTS):
        spans = None
        if found.hessian is not None and len(parameters.start) <= MAX_DIFFERENCED:
            spans = wide_steps(objective, found.point, found.hessian)
        objective = likelihood.objective(plan.groups(), progress(show, "log-likelihood", -1), spans)
        start = objective(found.point.vector)
        if start.loss == math.inf:
            raise RuntimeError(
                "The likelihood is not finite at Euler's estimate: the model is too stiff or too "
                "singular there for steps this long. Bound the parameters, or try another model."
            )
        # From Euler's optimum few steps are needed, and a search that runs away must end soon.
        few = len(parameters.start) <= MAX_PARAMETERS
        work = sum(len(which) * refinement.cost(n) for n, which in plan.groups())
        allowed = min(steps, max(WORK // work, 25)) if few else max(steps // 20, 1)
        found = minimise(objective, start, optimiser, allowed, parameters.template, found)
        needed = likelihood.plan(found.point.vector, show)
        # What the finer choice would change at the steps that were fitted with a coarser one.
        short = np.flatnonzero(needed.substeps > plan.substeps)
        change = np.zeros(len(every))
        for substeps, which in plan.groups():
            if len(which := np.intersect1d(which, short)):
                fitted = likelihood.densities(found.point.vector, which, substeps)
                change[which] = np.abs(needed.values[which] - fitted)
        if np.linalg.norm(change) <= NEGLIGIBLE * (1 + turn) or turn == REFINEMENTS - 1:
            return found, plan._replace(errors=needed.errors + change)
        plan = needed._replace(substeps=np.maximum(plan.substeps, needed.substeps))
    return found, plan


def _check_noise(likelihood: SeriesLikelihood, vector: Vector) -> None:
    """Refuse data that the drift explains to the last digit, where no maximum exists."""
    steps = likelihood.steps
    rough = likelihood.densities(vector, np.arange(len(steps.x)), 0)
    with np.errstate(divide="ignore"):
        exact = rough + np.log(np.maximum(np.abs(steps.x), np.abs(steps.y))) > -math.log(1e-13)
    if exact.mean() > 0.25:
        raise ValueError(
            "The drift alone explains the series to its last digit, so the likelihood grows "
            "without limit as the noise vanishes. Check the data, or fit it with fit_moments."
        )
