"""`fit_moments`: least squares on observed means and variances."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._law.method import AbstractMethod
from .._model.problem import make_problem
from .._model.sde import SDE
from .._model.start import Start
from .._search.optimisers import Optimiser
from .._search.parameters import Bounds, Parameters
from .._solve.solution import Solution
from .._solve.solve import solve
from .._support.checks import is_concrete, real_array
from .._support.types import Params
from .fit import check_options, checked_search, with_warnings
from .result import Fit, to_fit
from .spreads import find_spreads

Observed = Float[np.ndarray, "time *state"]


def fit_moments(
    sde: SDE,
    x0: ArrayLike | Start,
    ts: ArrayLike,
    params: Params,
    *,
    mean: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    t0: ArrayLike = 0.0,
    method: AbstractMethod | None = None,
    max_error: float | None = 1e-3,
    bounds: Bounds = None,
    fixed: Iterable[str] = (),
    optimiser: Optimiser = None,
    max_steps: int = 1000,
) -> Fit:
    """Least squares on the mean, the variance or both, of a scalar or vector model, in float64.

    Misses count in observed standard deviations, as those of sample moments would. Without
    variances, a mean's miss counts against the range of that component's means. Standard errors
    take the misses to be independent, which they are not if all times come from the same paths.

    Args:
        sde: The equation.
        x0: The state at `t0`, or a random `Start`.
        ts: The times of the observations.
        params: The starting `args`.
        mean: The observed means, with the shape of `Solution.mean`. NaN is a missing value.
        variance: The observed variances, likewise.
        t0: The starting time.
        method: As in `solve`. With None or `Auto` it is refined until `max_error` holds at the
            estimate.
        max_error: As in `solve`.
        bounds: As in `fit`, like `fixed`, `optimiser` and `max_steps`.

    Raises:
        ValueError: For bad input.

    Warns:
        AccuracyWarning: If the moments are not accurate at the estimate, or the default optimiser
            did not converge.

    Example:
        >>> sde = SDE.from_formulas("mu", "sigma")
        >>> start = {"mu": 0.0, "sigma": 1.0}
        >>> result = fit_moments(sde, 0.0, [1, 2], start, mean=[3, 6], variance=[4, 8])
        >>> print(f"{result.params['mu']:.3f} {result.params['sigma']:.3f}")
        3.000 2.000
    """
    parameters = Parameters(params, bounds, fixed)
    check_options(optimiser, max_steps)
    ts, t0 = (np.asarray(real_array(*pair), float) for pair in [("ts", ts), ("t0", t0)])
    x0, centre = _in_float64(x0)
    shape = ts.size, *centre.shape
    means, variances = _observed("mean", mean, shape), _observed("variance", variance, shape)
    # At t0 the moments do not depend on the parameters.
    means[ts.ravel() == t0] = variances[ts.ravel() == t0] = np.nan
    if (variances < 0).any():
        raise ValueError(f"variance must not be negative, but holds {np.nanmin(variances):g}.")
    if np.isnan(means).all() and np.isnan(variances).all():
        raise ValueError(
            "There is nothing to fit to. Give mean=, variance= or both, at times after t0."
        )
    scales = _scales(means, variances, centre)

    def residuals(args: Params) -> Float[Array, " observed"]:
        # Only a plain call can act on an estimate, and derivatives are quicker without one.
        checked = max_error if is_concrete(args) else None
        sol = solve(sde, x0, ts, args, t0=t0, method=method, max_error=checked)
        return _residuals(sol, means, variances, scales)

    with jax.enable_x64(True):
        model = make_problem(sde, x0, ts, parameters.template(parameters.start), t0).model
        optimum, count, notes = checked_search(residuals, parameters, optimiser, max_steps)
        vector = optimum.point.vector
        states = np.concatenate([centre, means, scales], axis=None)
        spreads = find_spreads(model, parameters, vector, np.append(ts, t0), states)
    result = to_fit(parameters, optimum, notes, bool(count > len(vector)), spreads)
    return with_warnings(result, notes, optimum, optimiser)


def _in_float64(x0: ArrayLike | Start) -> tuple[np.ndarray | Start, np.ndarray]:
    """Return the start, and its mean."""
    if not isinstance(x0, Start):
        value = np.asarray(real_array("x0", x0), float)
        return value, value
    start = jax.tree.map(lambda a: np.asarray(a, float), x0)
    with jax.enable_x64(True):
        return start, np.reshape(np.asarray(start._flat(float)[0]), start._shape)


def _observed(name: str, values: ArrayLike | None, shape: tuple[int, ...]) -> Observed:
    """Check the shape of observed moments. None stands for all missing."""
    if values is None:
        return np.full(shape, np.nan)
    values = np.array(real_array(name, values), float)
    if values.shape != shape and (1, *values.shape) != shape:
        raise ValueError(
            f"{name} must have shape {shape}, that of the times and then of the state, but has "
            f"shape {values.shape}. Write NaN for what was not observed."
        )
    if np.isinf(values).any():
        raise ValueError(f"{name} holds an infinity. Write NaN for what was not observed.")
    return values.reshape(shape)


def _scales(means: Observed, variances: Observed, x0: np.ndarray) -> Observed:
    """Return the unit of each miss: the observed standard deviation, or a stand-in for it.

    The stand-in is the first of these that is above 0: the component's largest standard deviation,
    its mean's largest move from `x0`, its largest mean, and 1.
    """
    deviations = np.sqrt(np.nan_to_num(variances))
    values = np.where(np.isnan(means), x0[None], means)
    scales = deviations
    for other in deviations, np.abs(values - x0[None]), np.abs(values), np.ones_like(values):
        scales = np.where(scales > 0, scales, other.max(axis=0, keepdims=True))
    return scales


def _residuals(sol: Solution, means: Observed, variances: Observed, scales: Observed) -> Array:
    """Return the misses of the observed means and standard deviations, in their units."""
    # Of n Gaussian draws, the mean scatters by s/√n and the standard deviation by s/√(2n). So the
    # second has √2 times the weight.
    pairs = (sol.mean, means, 1), (sol.std, np.sqrt(variances), np.sqrt(2))
    parts = []
    for model, observed, weight in pairs:
        seen = ~np.isnan(observed)
        parts.append(weight * (model[seen] - observed[seen]) / scales[seen])
    return jnp.concatenate(parts)
