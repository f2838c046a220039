"""A model together with what is seen of it: `observe`, `noise` and `x0`, traced as one.

A start or data that this model cannot have are refused here too.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jaxprs.degree import degree
from .._model.problem import traced_model
from .._model.sde import SDE
from .._model.start import Normal, Points, Start
from .._model.traced_model import Structure, TracedModel
from .._steps.nodes import Nodes
from .._support.checks import is_concrete, real_array
from .._support.numerics import einsum, safe_sqrt
from .._support.types import AnyArray, Args, Coefficient, State, Time
from .series import Series

MAX_POINTS = 20_000  # The most in a start. Each is a cell until the first regrouping.
NEEDS_X0 = (
    "Give the state at the first time as x0: a value, a Start such as Start.normal(mean, "
    "std=...), or a function of args that returns one."
)

Noise: TypeAlias = Coefficient | ArrayLike | None
FirstState: TypeAlias = ArrayLike | Start | Callable[[Args], ArrayLike | Start] | None


class Observation(NamedTuple):
    """The arguments `observe`, `noise` and `x0`, as the caller gave them."""

    observe: Coefficient | None = None
    noise: Noise = None
    x0: FirstState = None

    def exact(self, series: Series) -> bool:
        """Tell whether the series is one state as it is, so that nothing is hidden."""
        silent = self.noise is None or (isinstance(self.noise, int | float) and self.noise == 0)
        plain = self.observe is None and silent and series.columns.shape[1] == 1
        firsts = series.columns[series.first]
        return plain and (self.x0 is None or (is_concrete(firsts) and not np.isnan(firsts).any()))

    def through_filter(self) -> "Observation":
        """Return an equivalent of an `exact` observation that takes the filter."""
        return self._replace(noise=np.zeros(()))

    def model(self, sde: SDE, args: Args, series: Series, others: list[AnyArray]) -> TracedModel:
        """Trace the model, with "observe", "noise" and the start unless the series is `exact`."""
        self._check(sde, series)
        if self.x0 is None:
            return self._from_first_value(sde, args, series, others)
        start = self._start(args)
        if self.exact(series) and math.prod(start._shape) == 1:
            return traced_model(sde, args, start._shape, others)
        more = functools.partial(self._functions, series.columns.shape[1])
        return traced_model(sde, args, start._shape, others, more)

    def _check(self, sde: SDE, series: Series) -> None:
        if isinstance(sde, SDE) and (sde.lower or sde.upper):
            raise ValueError(
                "The likelihood of a series takes no walls: it would need the law of paths that "
                "touch one between two observations. Leave them out if the series stays far from "
                "them, or use fit_moments, or fit with a loss on sol.exit_density."
            )
        if self.observe is not None and not callable(self.observe):
            raise ValueError(
                "observe must be a function of (t, x, args), such as lambda t, x, args: x[0], but "
                f"got {self.observe!r:.200}."
            )
        if self.noise is not None and not callable(self.noise):
            noise = real_array("noise", self.noise)
            if is_concrete(noise) and not (np.isfinite(noise) & (np.asarray(noise) >= 0)).all():
                raise ValueError(f"noise must be finite and not negative, but is {noise}.")
        firsts = series.columns[series.first]
        if self.x0 is None and is_concrete(firsts) and np.isnan(firsts).any():
            i = np.flatnonzero(series.first)[np.isnan(firsts).any(axis=1)][0]
            raise ValueError(f"{series.name(i)} is missing, so drop it. Or else: {NEEDS_X0}")

    def _from_first_value(
        self, sde: SDE, args: Args, series: Series, others: list[AnyArray]
    ) -> TracedModel:
        """Trace a model without `x0`, whose state has the shape of one observation."""
        count = series.columns.shape[1]
        if len(states := getattr(sde, "states", None) or ()) > count:
            raise ValueError(
                f"The model has {len(states)} states, and the series shows {count} number(s) at a "
                f"time. {'Say which with observe. ' * (self.observe is None)}{NEEDS_X0}"
            )
        more = None if self.exact(series) else functools.partial(self._functions, count)
        errors = []
        for shape in [(count,)] if count > 1 else [(), (1,)][: series.xs.ndim]:
            try:
                model = traced_model(sde, args, shape, others, more)
            except ValueError as error:
                errors.append(error)
                continue
            if more and degree(model.structure.jaxprs["observe"]) != 1:
                raise ValueError(f"Only an affine observe tells the first state. {NEEDS_X0}")
            return model
        if "shape" not in str(errors[0]):
            raise errors[0]
        raise ValueError(
            f"{errors[0]} The state was taken to have the shape of one observation. If it has "
            f"another, say what is seen with observe. {NEEDS_X0}"
        ) from errors[0]

    def _start(self, args: Args) -> Start:
        x0: Any = self.x0
        try:
            x0 = x0(args) if callable(x0) else x0
        except (TypeError, KeyError, IndexError) as error:
            raise ValueError(
                f"Calling x0(args) failed with {type(error).__name__}: {error}. It must be a jnp "
                "function of this one argument, and args must hold all that it reads."
            ) from error
        if not isinstance(x0, Start):
            value = real_array("x0", x0)
            if is_concrete(value) and not np.isfinite(np.asarray(value)).all():
                raise ValueError(f"x0 must be finite, but is {value}.")
            x0 = Normal(value, np.zeros(value.shape), None)
        if len(x0._shape) > 1 or 0 in x0._shape:
            raise ValueError(
                f"x0 must be a number or a vector, but has shape {x0._shape}. All series share it."
            )
        if isinstance(x0, Points) and len(x0.values) > MAX_POINTS:
            raise ValueError(f"A likelihood starts from at most {MAX_POINTS:,} points. Give fewer.")
        return x0

    def _functions(self, count: int, t: Time, x: Array, args: Args) -> dict[str, Array]:
        """Evaluate all that is traced beside the drift and the diffusion, by name."""
        seen = _called("observe", self.observe, t, x, args, x)
        noise = _called("noise", self.noise, t, x, args, 0.0)
        if seen.size != count or seen.ndim > 1:
            source = "The state has" if self.observe is None else "observe returns the"
            raise ValueError(
                f"{source} shape {seen.shape}, but the series has {count} number(s) at each time. "
                "Make observe return one for each column, such as lambda t, x, args: x[0]."
            )
        if noise.size not in (1, count) or noise.ndim > 1:
            raise ValueError(
                f"noise has shape {noise.shape}, but must be one standard deviation, or one for "
                f"each of the {count} column(s)."
            )
        values = {"observe": seen.reshape(count), "noise": jnp.broadcast_to(noise, (count,))}
        if self.x0 is None:
            return values
        mean, start = self._start(args)._flat(x.dtype)
        values["mean"] = jnp.where(start._valid(), mean, jnp.nan)
        if isinstance(start, Normal):
            values["root"] = start.offsets(np.eye(len(mean), dtype=x.dtype))
        else:
            values["offsets"], values["masses"] = start._points(0)
        return values


def _called(name: str, given: Any, t: Time, x: Array, args: Args, default: ArrayLike) -> Array:
    """Evaluate an argument that may be a function, a constant or None."""
    try:
        value = given(t, x, args) if callable(given) else default if given is None else given
        return jnp.asarray(value, x.dtype)
    except (TypeError, KeyError, IndexError) as error:
        raise ValueError(
            f"Calling {name}(t, x, args) with x of shape {x.shape} failed with "
            f"{type(error).__name__}: {error}. It must be a jnp function of these three "
            "arguments, and args must hold all that it reads."
        ) from error


def is_linear(structure: Structure) -> bool:
    """Tell whether states and observations are jointly Gaussian."""
    seen, noise = (degree(structure.jaxprs[name]) for name in ("observe", "noise"))
    return structure.gaussian and seen <= 1 and noise == 0 and "masses" not in structure.jaxprs


def first_gaussian(
    model: TracedModel, t: Time, y: Float[Array, " k"]
) -> tuple[State, Float[Array, "d d"]]:
    """Return the mean of the start and a root of its covariance.

    Without `x0`, the first observation y = Hx + h + noise · ε is solved for x. That gives the mean
    H⁻¹(y − h) and the root H⁻¹ diag(noise).
    """
    size = model.structure.size
    zero = jnp.zeros(size, y.dtype)
    if "mean" in model.structure.jaxprs:
        return model.more("mean", t, zero), model.more("root", t, zero).reshape(size, size)
    observe = functools.partial(model.more, "observe", t)
    inverse = jnp.linalg.inv(jax.jacfwd(observe)(zero))
    mean = einsum("dk,k->d", inverse, y - observe(zero))
    return mean, inverse * model.more("noise", t, mean)[None]


class Filtered(NamedTuple):
    """What a filter finds in each interval."""

    logs: Float[AnyArray, "*step"]  # The log-density of what is seen, or NaN if it has none.
    below: Float[AnyArray, "*step k"]  # The cdf at each column, given those before it too.
    mean: Float[AnyArray, "*step d"]
    covariance: Float[AnyArray, "*step d d"]
    quantiles: Float[AnyArray, "*step k quantiles"]  # Of each column, given the earlier times.
    last: Nodes | None = None  # After the last interval, unless the law is Gaussian.

    @property
    def std(self) -> Float[Array, "*step d"]:
        return safe_sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))


def check_start(model: TracedModel, series: Series, whole: bool) -> None:
    """Refuse a start or data that the model cannot have. If `whole`, the data are the state."""
    dtype = model.structure.dtype
    ts, ys = np.asarray(series.ts, dtype), np.asarray(series.columns, dtype)
    firsts = np.flatnonzero(series.first)
    means, inside, expected = map(np.asarray, _starts(model, ts[firsts], ys[firsts]))
    given = "mean" in model.structure.jaxprs
    if not given and not np.isfinite(means).all():
        raise ValueError(f"The first observation does not tell the whole state. {NEEDS_X0}")
    if given and not inside.all():
        raise ValueError(
            f"x0 is {means[0]}, where the drift or the diffusion is not finite. Start inside the "
            "model's domain."
        )
    scale = np.nan_to_num(np.abs(ys)).max(axis=0, keepdims=True)
    if len(wrong := np.argwhere(np.abs(expected - ys[firsts]) > 1e-5 * scale)):
        i, column = wrong[0]
        first = int(firsts[i])
        raise ValueError(
            f"{series.name(first)} is {ys[first, column]:g} and has no noise, but x0 makes "
            f"it {expected[i, column]:g}. Match them, or give x0 a spread with Start.normal."
        )
    if whole and (outside := np.asarray(_outside(model, ts, ys))).any():
        i = int(np.argmax(outside))
        raise ValueError(
            f"{series.name(i)} is {ys[i]}, outside the model's domain with these parameters: the "
            "drift or the diffusion is not finite there. Change the parameters or the model, "
            "leave such values out, or give their noise."
        )


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _starts(model: TracedModel, t: Array, y: Array) -> tuple[Array, Bool[Array, ""], Array]:
    """Return the start's mean, whether it is in the domain, and the values it fixes, or NaN."""
    if "masses" in model.structure.jaxprs:
        zero = jnp.zeros(model.structure.size, t.dtype)
        mean, root = (
            model.more("mean", t, zero),
            model.more("offsets", t, zero).reshape(len(zero), -1),
        )
    else:
        mean, root = first_gaussian(model, t, y)
    observe = functools.partial(model.more, "observe", t)
    others = jax.vmap(observe, 1)(mean[:, None] + root)
    fixed = (others == observe(mean)[None]).all(axis=0) & (model.more("noise", t, mean) == 0)
    return mean, model.defined(t, mean), jnp.where(fixed, observe(mean), jnp.nan)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _outside(model: TracedModel, t: Array, y: Float[Array, " k"]) -> Bool[Array, ""]:
    """Tell whether an observation of the whole state has no noise and is outside the domain."""
    exact = ~jnp.isnan(y).any() & (model.more("noise", t, y) == 0).all()
    return exact & ~model.defined(t, y)


def check_densities(law: Filtered, series: Series, ends: np.ndarray) -> None:
    """Refuse a value that has no density although the filter's law is finite there."""
    lacking = np.isnan(law.logs[ends]) & ~series.first
    if lacking.any() and np.isfinite(law.covariance[ends[i := int(np.argmax(lacking))]]).all():
        raise ValueError(
            f"{series.name(i)} has no density: no noise of the model reaches it, or not each of "
            "its columns apart. Give the noise of the measurement, or observe fewer components."
        )
