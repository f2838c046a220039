"""`fit_series`: maximum likelihood."""

import dataclasses
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from .._likelihood.breaks import has_new_pulse
from .._likelihood.observed import FirstState, Noise, Observation
from .._likelihood.series import SeriesLike, joined_series
from .._model.sde import SDE
from .._search.curvature import MAX_PARAMETERS
from .._search.optimisers import Optimiser, takes_residuals
from .._search.parameters import Bounds, Parameters
from .._support.progress import activity
from .._support.types import Coefficient, Params
from .estimate import Estimate, SeriesProblem
from .fit import check_options, with_warnings
from .maximum_likelihood import maximise
from .misfit import misfit
from .result import Fit, to_fit
from .spreads import find_spreads

# The estimated error of the log-likelihood beyond which its optimum says nothing of the true one. A
# higher figure calls more inaccurate fits converged.
MEANINGLESS = 10.0
NEW_PULSE = (
    "At the estimate the model has a short pulse in t where it had none at the start, and the "
    "likelihood may have missed it. Fit again, starting from this estimate."
)


def fit_series(
    sde: SDE,
    ts: SeriesLike,
    xs: SeriesLike,
    params: Params,
    *,
    observe: Coefficient | None = None,
    noise: Noise = None,
    x0: FirstState = None,
    bounds: Bounds = None,
    fixed: Iterable[str] = (),
    optimiser: Optimiser = None,
    max_steps: int = 1000,
) -> Fit:
    """Fit a model to one or more series by maximum likelihood, in float64.

    It searches a cheap likelihood first, and refines that until it is accurate at the estimate.
    The fit's notes say if the residuals speak against the model.

    Args:
        sde: The equation, without walls.
        ts: Strictly increasing times, or a list of them for several series.
        xs: A number or a row of numbers for each time, or a list of such series. NaN is a missing
            value. All series share the parameters.
        params: The starting `args`: any PyTree. Its floats are fitted.
        observe: As in `log_likelihood`, like `noise` and `x0`. What these read of `args` is fitted.
        bounds: A dict from names to `(low, high)`, as in `fit`.
        fixed: Names that keep their starting values.
        optimiser: One of optax or optimistix, which sees the mean negative log-density. The
            default is BFGS, scaled by the Hessian.
        max_steps: The optimiser's budget. A large network spends it on the cheap likelihood, and a
            twentieth of it on the accurate one.

    Raises:
        ValueError: For bad input, or data outside the model's domain.

    Warns:
        AccuracyWarning: If the likelihood stays inaccurate, or the default optimiser did not
            converge.

    Example:
        >>> sde = SDE.from_formulas("mu", "sigma")
        >>> result = fit_series(sde, [0, 1, 2, 3, 4], [0, 2, 2, 4, 4], {"mu": 0.0, "sigma": 5.0})
        >>> print(f"{result.params['mu']:.3f} ± {result.standard_errors['mu']:.3f}")
        1.000 ± 0.500
    """
    parameters = Parameters(params, bounds, fixed)
    problem = SeriesProblem(sde, Observation(observe, noise, x0), joined_series(ts, xs), parameters)
    return fit_problem(problem, optimiser, max_steps)


def fit_problem(problem: SeriesProblem, optimiser: Optimiser = None, max_steps: int = 1000) -> Fit:
    """Do the work of `fit_series`, on inputs that have been read already."""
    check_options(optimiser, max_steps)
    if takes_residuals(optimiser):
        raise ValueError("A likelihood is no sum of squares. Pass a minimiser, such as BFGS.")
    series, free = problem.series, len(problem.parameters.start)
    if series.numbers < min(free, MAX_PARAMETERS):
        raise ValueError(
            f"{series.numbers} value(s) after the first cannot determine {free} parameters. Give "
            "more data, or fix some."
        )
    parts = np.split(series.columns, np.flatnonzero(series.first)[1:])
    if not any(np.ma.masked_invalid(part).ptp(axis=0).filled(0).any() for part in parts):
        raise ValueError(
            "The series never changes, so it shows no noise. Check that it is the right one."
        )
    parameters = problem.parameters
    with jax.enable_x64(True), activity() as show:
        likelihood = problem.likelihood()
        optimum, resolved, _ = maximum = maximise(
            likelihood, parameters, optimiser, max_steps, show
        )
        show("Computing the residuals")
        family, vector = likelihood.family, optimum.point.vector
        doubts, below = (
            likelihood.doubts(vector, resolved),
            likelihood.residuals(vector, resolved.resolution),
        )
        if family.first.structure.reads_time and has_new_pulse(
            family.first, family(vector), series
        ):
            doubts.append(NEW_PULSE)
        estimate = Estimate(problem, maximum, likelihood.states(vector, resolved.resolution))
        spreads = find_spreads(family.first, parameters, vector, series.ts, series.xs)
    if not resolved.error <= MEANINGLESS:
        optimum = optimum._replace(converged=False)
    notes = [*doubts, *misfit(below, series, problem.observation)]
    result, loss = to_fit(parameters, optimum, notes, True, spreads), -float(resolved.logs.sum())
    # Rounding must not make a residual 0 or 1, whose normal score is infinite.
    precision = jnp.finfo(result.covariance.dtype)
    residuals = below.reshape(series.xs.shape)[~series.first]
    residuals = np.clip(residuals, float(precision.tiny), 1 - float(precision.epsneg))
    result = dataclasses.replace(
        result,
        loss=loss,
        log_likelihood=-loss,
        aic=2 * loss + 2 * free,
        bic=2 * loss + math.log(series.numbers) * free,
        residuals=jnp.asarray(residuals, precision.dtype),
        _estimate=estimate,
    )
    return with_warnings(result, doubts, optimum, optimiser)
