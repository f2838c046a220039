"""`log_likelihood`: the density of each observation of a series, given those before."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, ArrayLike, Float

from .._model.sde import SDE
from .._model.traced_model import Structure
from .._support.checks import is_concrete, whole_number
from .._support.derivatives import add_nans, nan_where
from .._support.numerics import cast
from .._support.types import Args, Coefficient
from .breaks import moving_jumps
from .digits import FOR_A_VALUE, check_digits
from .exact.likelihood import ExactLikelihood
from .filters.likelihood import FilterLikelihood
from .likelihood import Likelihood
from .observed import (
    FirstState,
    Noise,
    Observation,
)
from .recentring import moved, needs_float64
from .series import checked_series, one_series

MAX_SUBSTEPS = 256

Logs = Float[Array, " step"]


def log_likelihood(
    sde: SDE,
    ts: ArrayLike,
    xs: ArrayLike,
    args: Args = None,
    *,
    observe: Coefficient | None = None,
    noise: Noise = None,
    x0: FirstState = None,
    substeps: int | None = None,
) -> Logs:
    """The log-density of each observation after the first, given those before it.

    It works under `jit`, `vmap` and every derivative, and there too it checks each step and refines
    it. A step that cannot be resolved is NaN. Under `jit` or `vmap`, so are data that the model
    cannot have.

    Args:
        sde: The equation, without walls. Its coefficients may depend on the time.
        ts: Strictly increasing times. The steps need not be equal.
        xs: A number or a row of numbers for each time. NaN is a missing value, which counts 0.
        args: Any PyTree, passed to the drift, the diffusion and the three below.
        observe: What is measured, as a function of `(t, x, args)`. The default is the state.
        noise: The standard deviation of a measurement's Gaussian error: a number, one for each
            column, or a function of `(t, x, args)`. The default is none.
        x0: The state at `ts[0]`: a value, a `Start`, or a function of `args` that gives one. It is
            needed where the first observation does not show the whole state.
        substeps: The steps of a filter between two observations, unchecked. For an exactly
            observed scalar, 1 takes each step as a short one, which compiles several times faster.

    Raises:
        ValueError: For bad input, data outside the model's domain, or data in float32 whose steps
            are lost in its rounding. Traced data of that kind give NaN.

    Warns:
        AccuracyWarning: If a step cannot be resolved, or a filter stays inaccurate.

    Example:
        >>> import jaxchaos as jc
        >>> args = {"kappa": 0.5, "theta": 0.06, "sigma": 0.15}
        >>> values = log_likelihood(jc.models.cir.sde, [0, 1 / 12], [0.05, 0.06], args)
        >>> print(f"{values[0]:.3f}")
        3.136
        >>> walk = jc.SDE.from_formulas("0", "3")
        >>> print(f"{log_likelihood(walk, [0, 1], [np.nan, 5], noise=4, x0=0)[0]:.3f}")
        -3.028
    """
    if substeps is not None and whole_number("substeps", substeps, 1) > MAX_SUBSTEPS:
        raise ValueError(f"substeps may be at most {MAX_SUBSTEPS}, but got {substeps}.")
    given, arrays = Observation(observe, noise, x0), checked_series(ts, xs)
    lost, series = check_digits(*arrays, FOR_A_VALUE), one_series(*arrays)
    model = given.model(sde, args, series, list(arrays))

    terms = kind_of(model.structure).of_model
    if is_concrete(model, series.ts, series.xs) and needs_float64(model, series):
        with eval_context(), jax.enable_x64(True):
            logs = terms(given.model(sde, args, series, [series.xs]), series, given, substeps)
        logs = jnp.asarray(np.asarray(logs), np.float32)
    else:
        logs = terms(*moved(model, series, given), given, substeps)
    logs = add_nans(logs, moving_jumps(model, cast(series.ts, logs.dtype)))
    return functools.reduce(nan_where, lost, logs)


def kind_of(structure: Structure) -> type[Likelihood]:
    """Pick the likelihood for a model that was traced together with what is seen of it."""
    return FilterLikelihood if "observe" in structure.jaxprs else ExactLikelihood
