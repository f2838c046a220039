"""Moving a series that lies far from 0 to the origin, so that float32 can tell its values apart.

A concrete call computes such a series in float64 instead. `digits` judges what rounding has lost.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.traced_model import TracedModel
from .._support.checks import is_concrete
from .._support.types import AnyArray, State, Time
from .digits import FOR_A_VALUE, has_lost_steps
from .observed import Observation
from .series import Series

# A series is moved if its distance from 0 is so many times its range. A lower figure keeps more
# digits, and more models pay for a derivative at each evaluation.
FAR = 16.0


class Moved(TracedModel):
    """A model whose states count from `origin`, and whose observations count from `level`."""

    origin: Float[AnyArray, " d"]
    level: Float[AnyArray, " k"]

    def _run(self, runner: Callable[..., Array], name: str, t: Time, x: State) -> Array:
        """Evaluate one of the model's functions f at origin + x, without losing the digits of x.

        The sum is rounded to `near`. While x is smaller than the origin, near − origin is exact,
        and so is the part that was lost, r = x − (near − origin). Then

            f(origin + x) ≈ f(near) + f′(near) · r

        A value that is itself far from 0 has its zero taken off before the small term is added. The
        barriers keep XLA from simplifying r to 0 or reordering that sum. Derivatives in x pass
        through `near` alone.
        """

        def plain(state: State) -> Array:
            return TracedModel._run(self, runner, name, t, state)

        near = jax.lax.optimization_barrier(self.origin + x)
        value, slope = jax.jvp(plain, (near,), (jax.lax.stop_gradient(x - (near - self.origin)),))
        return jax.lax.optimization_barrier(value - self._zero(name)) + slope

    def _zero(self, name: str) -> AnyArray | int:
        """Return the value from which the function of this name counts."""
        return {"observe": self.level, "mean": self.origin}.get(name, 0)


def needs_float64(model: TracedModel, series: Series) -> bool:
    """Tell whether float32 would round away some of a concrete series, or of times that matter."""
    if model.structure.dtype != np.float32:
        return False
    timed = model.structure.reads_time and _loses_steps(series.ts, True)
    return timed or _far_levels(model, series) is not None or _loses_steps(series.xs, False)


def _loses_steps(array: AnyArray, are_times: bool) -> bool:
    return is_concrete(array) and bool(
        has_lost_steps(np.asarray(array, np.float32), are_times, FOR_A_VALUE)
    )


def _far_levels(model: TracedModel, series: Series) -> Float[np.ndarray, " k"] | None:
    """Return the middle of each column that is far from 0, and 0 for others, or None if none is."""
    if model.structure.dtype != np.float32 or not is_concrete(series.xs):
        return None
    columns = np.ma.masked_invalid(series.columns)
    low, high = columns.min(axis=0).filled(0), columns.max(axis=0).filled(0)
    far = (np.abs(low) > FAR * (high - low)) & (high > low)
    return np.where(far, (low + high) / 2, 0).astype(np.float32) if far.any() else None


def moved(model: TracedModel, series: Series, given: Observation) -> tuple[TracedModel, Series]:
    """Move a model and its series to 0 if they are far from it. Refuse steps lost even then."""
    level = _far_levels(model, series)
    if level is not None and not model.structure.possible_jumps("drift"):
        model, series = _moved(model, series, given, level)
    if model.structure.dtype == np.float32 and _loses_steps(series.xs, False):
        raise ValueError(
            "The steps of xs are too small beside its values for float32. Enable float64, with "
            "jax.config.update('jax_enable_x64', True)."
        )
    return model, series


def _moved(
    model: TracedModel, series: Series, given: Observation, level: Float[np.ndarray, " k"]
) -> tuple[TracedModel, Series]:
    structure = model.structure
    if given.observe is None:
        origin = level
    elif given.x0 is not None:
        t, zero = jnp.asarray(series.ts[0], level.dtype), jnp.zeros(structure.size, level.dtype)
        origin = jax.lax.stop_gradient(model.more("mean", t, zero))
    else:
        origin = 0 * level
    xs = (series.columns - level[None]).reshape(series.xs.shape)
    return Moved(model.constants, model.args, structure, origin, level), series._replace(xs=xs)
