"""`log_likelihood`: the density of each observation of a series, given those before."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, ArrayLike, Float

from .._model.sde import SDE
from .._model.traced_model import TracedModel
from .._support.checks import concrete_tree, is_concrete, warn, whole_number
from .._support.chunks import map_chunks
from .._support.derivatives import nan_where
from .._support.numerics import cast, full_precision
from .._support.progress import activity
from .._support.types import Args, Coefficient
from . import refinement, resolution
from .breaks import breaks_of, broken_steps, crossed_jumps, moving_jumps, reaches_jumps
from .digits import FOR_A_VALUE, check_digits
from .observed import (
    FirstState,
    Noise,
    Observation,
    check_densities,
    check_start,
    is_filtered,
    is_linear,
)
from .refinement import Refinement, chunk_size, in_chunks, log_density
from .rounding import moved, needs_float64
from .series import Label, Series, Steps, checked_series, one_series

MAX_SUBSTEPS = 256
STABLE = 16  # With fewer steps, a filter's NaN may be their fault.
# The work that refinement may take, in whole steps, and the error that earns a warning.
BUDGET, DOUBTFUL = 600_000, 0.05
SLIGHT = 0.2  # The height of a jump in t that substeps follow as well as the filter does.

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

    It works under `jit`, `vmap` and every derivative. Where the inputs can be read (in a plain
    call, or under `grad` without `jit`), it checks its own resolution and refines it. Under `jit`
    or `vmap` nothing is checked, and data that the model cannot have give NaN.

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
        substeps: Cut every step into so many, unchecked. This is the way to long steps under `jit`.

    Raises:
        ValueError: For bad input, data outside the model's domain, or data in float32 whose steps
            are lost in its rounding. Traced data of that kind give NaN.

    Warns:
        AccuracyWarning: If refinement leaves the result inaccurate.

    Example:
        >>> import jaxchaos as jc
        >>> args = {"kappa": 0.5, "theta": 0.06, "sigma": 0.15}
        >>> values = log_likelihood(jc.models.cir.sde, [0, 1 / 12], [0.05, 0.06], args, substeps=1)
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

    def of(model: TracedModel, series: Series, given: Observation) -> Logs:
        if not (is_concrete(model, series.ts, series.xs) and needs_float64(model, series)):
            return _of_series(*moved(model, series, given), given, substeps)
        with eval_context(), jax.enable_x64(True):
            model = given.model(sde, args, series, [series.xs])
            logs = np.asarray(_of_series(model, series, given, substeps))
        return jnp.asarray(logs, np.float32)

    if given.exact(series) and len(broken := broken_steps(model, series, SLIGHT)):
        (rest, part), exactly = series.parted(broken), Observation().through_filter()
        filtered = of(exactly.model(sde, args, part, list(arrays)), part, exactly)
        logs = of(model, rest, given).at[broken[:, 1] - 1].set(filtered[~part.first[1:]])
    else:
        logs = of(model, series, given)
    logs += moving_jumps(model, cast(series.ts, logs.dtype))
    return functools.reduce(nan_where, lost, logs)


def _of_series(
    model: TracedModel, series: Series, given: Observation, substeps: int | None
) -> Logs:
    if is_filtered(model.structure):
        return _by_filter(model, series, given.observe is None, substeps)
    steps, ends, label = series.steps()
    logs = jnp.zeros(len(series.ts), model.structure.dtype)
    if len(ends):
        steps = Steps(*(cast(column, logs.dtype) for column in steps))
        missed = crossed_jumps(model, *steps.extents())
        logs = logs.at[ends].set(_by_steps(model, steps, label, substeps) + missed)
    return jnp.where(jnp.isnan(series.columns[1:, 0]), 0, logs[1:])


def _by_filter(model: TracedModel, series: Series, whole: bool, substeps: int | None) -> Logs:
    structure = model.structure
    intervals, ends = series.intervals(breaks_of(model, series.ts, series.first))
    intervals = intervals.cast(structure.dtype)
    setting = resolution.default_setting(structure, substeps)
    traced = functools.partial(resolution.traced_logs, model, intervals)
    if (plain := concrete_tree((model, intervals, series.ts, series.xs))) is None:
        return jnp.asarray(traced(setting))[ends[1:]]
    concrete, (model, intervals, ts, xs) = is_concrete(model, intervals), plain
    series = series._replace(ts=ts, xs=xs)
    with eval_context():  # A call on constants inside `jit` is checked too.
        check_start(model, series, whole)

    def known(setting: resolution.Setting) -> np.ndarray:
        found = resolution.filtered(model, intervals, setting)
        if substeps or is_linear(structure) or setting.steps >= STABLE:
            check_densities(found, series, np.asarray(ends))
        return np.asarray(found.logs)

    doubts = []
    if substeps is None:
        with activity() as show:
            count = len(intervals.t)
            found = resolution.resolve(structure, count, known, show, None if concrete else traced)
        logs, doubts = found.logs, resolution.doubts(structure, found, series, ends)
    else:
        logs = (known if concrete else traced)(setting)
    for doubt in doubts:
        warn(doubt)
    return jnp.asarray(logs[ends[1:]], structure.dtype)


def _by_steps(model: TracedModel, steps: Steps, label: Label, substeps: int | None) -> Logs:
    if (plain := concrete_tree((model, steps))) is None:
        return densities(model, steps, substeps or 1)
    with eval_context():
        groups, result = _resolve(plain[0], plain[1], label, substeps)
    if is_concrete(model, steps):
        return jnp.asarray(result)
    parts = [densities(model, steps.take(which), n) for n, which in groups]
    return jnp.concatenate(parts)[np.argsort(np.concatenate([which for _, which in groups]))]


@functools.partial(jax.jit, static_argnums=2)
@full_precision
def densities(model: TracedModel, steps: Steps, substeps: int) -> Float[Array, " step"]:
    """Every step's log-density. Memory is that of one chunk, in the gradient too."""
    each = jax.vmap(lambda step: log_density(model, step, substeps))
    return map_chunks(each, steps, chunk_size(substeps))


def _resolve(
    model: TracedModel, steps: Steps, label: Label, substeps: int | None
) -> tuple[list[tuple[int, refinement.Indices]], np.ndarray]:
    """The steps grouped by their substeps, and their log-densities."""
    refinement.check_domain(model, steps, label)
    compute = functools.partial(in_chunks, log_density, model, steps)
    every = np.arange(len(steps.x))
    values = compute(every, substeps or 1)
    if substeps is not None:
        return [(substeps, every)], values
    with activity() as show:
        plan: Refinement = refinement.refine(compute, values, compute(every, 0), BUDGET, 0, show)
    fine = (plan.errors <= DOUBTFUL + refinement.SHARE * np.abs(plan.values)).all()
    # At a jump in x substeps gain little, and the errors of many steps add up.
    rough = refinement.total_error(plan) > 2 * DOUBTFUL
    if not fine or (rough and reaches_jumps(model, *steps.extents())):
        warn(refinement.advice(plan, label))
    return plan.groups(), plan.values
