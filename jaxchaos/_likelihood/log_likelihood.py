"""`log_likelihood`: the transition densities of a series."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, ArrayLike, Float

from .._model.problem import traced_model
from .._model.sde import SDE
from .._model.traced_model import TracedModel
from .._support.checks import concrete_value, is_concrete, warn, whole_number
from .._support.chunks import map_chunks
from .._support.numerics import cast, full_precision
from .._support.progress import activity
from .._support.types import AnyArray, Args
from . import refinement
from .refinement import Refinement, chunk_size, in_chunks, log_density
from .steps import Steps, checked_series, steps_of

MAX_SUBSTEPS = 256
# The work that refinement may take, in single expansions, and the error that earns a warning.
BUDGET, DOUBTFUL = 600_000, 0.05


def log_likelihood(
    sde: SDE, ts: ArrayLike, xs: ArrayLike, args: Args = None, *, substeps: int | None = None
) -> Float[Array, " step"]:
    """The log transition density of each step of a series, for a scalar model.

    It works under `jit`, `vmap` and every derivative. Where the inputs can be read (in a plain
    call, or under `grad` without `jit`), steps that are too long for one expansion are found and
    cut into substeps. Under `jit` or `vmap` nothing is checked: every step is one expansion, and
    a step outside the model's domain gives NaN.

    Args:
        sde: The equation. Its coefficients may depend on the time.
        ts: Strictly increasing times. The steps need not be equal.
        xs: The value at each time.
        args: Any PyTree, passed to the drift and the diffusion.
        substeps: Cut every step into so many, unchecked. This is the way to long steps under `jit`.

    Raises:
        ValueError: For bad input, or data outside the model's domain.

    Warns:
        AccuracyWarning: If refinement leaves some step inaccurate.

    Example:
        >>> import jaxchaos as jc
        >>> args = {"kappa": 0.5, "theta": 0.06, "sigma": 0.15}
        >>> values = log_likelihood(jc.models.cir.sde, [0, 1 / 12], [0.05, 0.06], args, substeps=1)
        >>> print(f"{values[0]:.3f}")
        3.136
    """
    if substeps is not None and whole_number("substeps", substeps, 1) > MAX_SUBSTEPS:
        raise ValueError(f"substeps may be at most {MAX_SUBSTEPS}, but got {substeps}.")
    times, values = checked_series(ts, xs)
    model = scalar_model(sde, args, [times, values])
    steps = Steps(*(cast(column, model.structure.dtype) for column in steps_of(times, values)))
    leaves, treedef = jax.tree.flatten((model, steps))
    plain = [concrete_value(leaf) for leaf in leaves]
    if any(leaf is None for leaf in plain):
        return densities(model, steps, substeps or 1)
    # A call on constants inside `jit` is checked too.
    with eval_context():
        groups, result = _resolve(*treedef.unflatten(plain), substeps=substeps)
    if is_concrete(leaves):
        return jnp.asarray(result)
    parts = [densities(model, steps.take(which), n) for n, which in groups]
    return jnp.concatenate(parts)[np.argsort(np.concatenate([which for _, which in groups]))]


def scalar_model(sde: SDE, args: Args, others: list[AnyArray]) -> TracedModel:
    """The model of a scalar state, or why the equation has none."""
    if isinstance(sde, SDE) and (sde.lower or sde.upper):
        raise ValueError(
            "The likelihood of a series takes no walls. Leave them out if the series stays far "
            "from them, or use fit_moments, or fit with a loss on sol.exit_density."
        )
    try:
        return traced_model(sde, args, (), others)
    except ValueError as error:
        if "shape" not in str(error):
            raise
        raise ValueError(
            f"{error} The likelihood is for scalar models: fit a vector model with fit_moments "
            "or fit."
        ) from error


@functools.partial(jax.jit, static_argnums=2)
@full_precision
def densities(model: TracedModel, steps: Steps, substeps: int) -> Float[Array, " step"]:
    """Every step's log-density. Memory is that of one chunk, in the gradient too."""
    each = jax.vmap(lambda step: log_density(model, step, substeps))
    return map_chunks(each, steps, chunk_size(substeps))


def _resolve(
    model: TracedModel, steps: Steps, substeps: int | None
) -> tuple[list[tuple[int, refinement.Indices]], np.ndarray]:
    """The steps grouped by their substeps, and their log-densities."""

    def label(step: int, end: bool) -> str:
        return f"xs[{step + end}]"

    refinement.check_domain(model, steps, label)
    compute = functools.partial(in_chunks, log_density, model, steps)
    every = np.arange(len(steps.x))
    values = compute(every, substeps or 1)
    if substeps is not None:
        return [(substeps, every)], values
    with activity() as show:
        plan: Refinement = refinement.refine(compute, values, compute(every, 0), BUDGET, 0, show)
    if not (plan.errors <= DOUBTFUL + refinement.SHARE * np.abs(plan.values)).all():
        warn(refinement.advice(plan, label))
    return plan.groups(), plan.values
