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
from .._support.derivatives import nan_where
from .._support.numerics import cast
from .._support.progress import activity
from .._support.types import Args, Coefficient
from . import exact, resolution
from .breaks import crossed_jumps, moving_jumps, with_stops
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
from .rounding import moved, needs_float64
from .series import Label, Series, Steps, checked_series, one_series

MAX_SUBSTEPS = 256
STABLE = 16  # With fewer steps, a filter's NaN may be their fault.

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

    if is_concrete(model, series.ts, series.xs) and needs_float64(model, series):
        with eval_context(), jax.enable_x64(True):
            logs = _of_series(given.model(sde, args, series, [series.xs]), series, given, substeps)
        logs = jnp.asarray(np.asarray(logs), np.float32)
    else:
        logs = _of_series(*moved(model, series, given), given, substeps)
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
        steps = with_stops(model, jax.tree.map(lambda a: cast(a, logs.dtype), steps))
        logs = logs.at[ends].set(_by_steps(model, steps, label, substeps))
    return jnp.where(jnp.isnan(series.columns[1:, 0]), 0, logs[1:])


def _by_filter(model: TracedModel, series: Series, whole: bool, substeps: int | None) -> Logs:
    structure = model.structure
    intervals, ends = series.intervals()
    intervals = with_stops(model, intervals.cast(structure.dtype))
    setting = resolution.default_setting(structure, substeps)
    traced = functools.partial(resolution.traced_logs, model, intervals)
    if (plain := concrete_tree((model, intervals, series.ts, series.xs))) is None:
        logs = traced(setting) if substeps else resolution.checked_logs(model, intervals)
        return jnp.asarray(logs)[ends[1:]]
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
    ways = exact.ways_for(model.structure)
    unchecked = substeps == 1 and steps.stops is None
    if (plain := concrete_tree((model, steps))) is None:
        if unchecked:
            logs = exact.where_wanted(ways[0], False, model, steps, None).logs
            return jnp.asarray(logs + crossed_jumps(model, *steps.extents()))
        return exact.traced_logs(ways, model, steps)
    with eval_context():
        exact.check_domain(plain[0], plain[1], label)
        plan = exact.planned(ways[:1] if unchecked else ways, *plain)
        lost = np.asarray(exact.unresolved(plain[0], plain[1], plan)) & (not unchecked)
        numbers, (logs, _, errors) = jax.tree.map(np.asarray, plan)
    if lost.any():
        count = f"{lost.sum():,} of {len(lost):,} steps cannot be resolved, and are NaN."
        warn(f"{count} {exact.advice(np.where(lost, errors, 0), label)}")
    if not is_concrete(model, steps):
        logs = jnp.zeros_like(logs)
        for number in np.unique(numbers[~lost]):
            logs += exact.logs_where(ways[number], model, steps, (numbers == number) & ~lost)
    return nan_where(jnp.asarray(logs), jnp.asarray(lost))
