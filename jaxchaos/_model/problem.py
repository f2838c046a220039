"""The inputs of a solve, checked and brought to one form."""

import dataclasses
import enum
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, Real

from .._support.checks import is_concrete, real_array
from .._support.chunks import map_chunks
from .._support.derivatives import tangent_only
from .._support.numerics import cast
from .._support.pytrees import is_array
from .._support.types import AnyArray, Args
from .breaks import CELLS, Breaks, find_breaks
from .clock import Clock
from .sde import SDE
from .start import Normal, Points, Start
from .traced_model import Structure, TracedModel
from .tracing import More, trace


class Status(enum.IntEnum):
    """How a solve ended. Where several things went wrong, the highest is the cause."""

    OK = 0
    STEPS_EXHAUSTED = 1
    NOT_FINITE = 2
    LEFT_DOMAIN = 3
    BAD_INPUT = 4
    # There is no long-run law: paths run off to infinity, or they spread without end, or an affine
    # model does not forget its start.
    ESCAPES = 5
    SPREADS = 6
    UNSTABLE = 7


class InitialValueProblem(eqx.Module):
    """A traced model, its start and the output times."""

    model: TracedModel
    x0: Float[AnyArray, " d"]  # The mean, if there is a random `start`.
    t0: Float[AnyArray, ""]
    ts: Float[AnyArray, " time"]
    elapsed: Float[AnyArray, " time"]  # ts − t0, taken before either was rounded.
    # Whether a derivative may be taken in the output times, or in the time of a jump.
    times_vary: bool = eqx.field(static=True)
    breaks: Breaks | None = None
    start: Start | None = None
    states: tuple[str, ...] | None = eqx.field(static=True, default=None)  # A vector's names.
    endless: int = eqx.field(static=True, default=0)  # How many of the last times are infinite.

    @property
    def horizon(self) -> Float[Array, ""]:
        return jnp.asarray(self.elapsed[-1])

    @property
    def clock(self) -> Clock:
        return Clock(jnp.asarray(self.t0), self.horizon, self.breaks)

    @property
    def needs_steps(self) -> bool:
        """Whether a random start or a wall rules out a single expansion."""
        return self.start is not None or bool(self.model.structure.sides)

    def with_times(self, rows: slice) -> "InitialValueProblem":
        """Return the problem with only these outputs, which must be finite."""
        return dataclasses.replace(self, ts=self.ts[rows], elapsed=self.elapsed[rows], endless=0)

    def refuse_long_run(self, method: str) -> None:
        if self.endless:
            raise ValueError(
                f"{method} cannot reach ts = inf. Leave out the method, or use Auto()."
            )

    def scanned(self) -> "InitialValueProblem":
        """Return the problem with the model's breaks in time, which every method needs."""
        if self.breaks is not None or not self.model.structure.reads_time:
            return self
        breaks = find_breaks(self.model, self.t0, self.elapsed, self.x0)
        return dataclasses.replace(
            self, breaks=breaks.trimmed() if is_concrete(self, breaks) else breaks
        )

    def for_check(self) -> "InitialValueProblem":
        """Return the problem for a solve that estimates the error. It has no derivatives.

        A model that reads t starts one rounding later, so that the check sees what that changes.
        """
        fixed = self if is_concrete(self) else jax.lax.stop_gradient(self)
        if not self.model.structure.reads_time:
            return fixed
        eps = np.finfo(self.t0.dtype).eps
        return dataclasses.replace(fixed, t0=cast(fixed.t0 + eps * abs(fixed.t0), self.t0.dtype))

    def valid(self) -> Bool[Array, ""]:
        """Tell whether the inputs can be solved, since traced ones cannot raise an error."""
        gaps = jnp.diff(jnp.pad(self.elapsed[: len(self.ts) - self.endless], (1, 0)))
        ordered = (gaps >= 0).all() & jnp.isfinite(gaps).all() & jnp.isfinite(self.x0).all()
        if self.breaks is not None:
            ordered &= ~self.breaks.unplaced.any()
        if self.model.structure.reads_time:
            ordered &= ~self.ends_at_pole()
        if self.start is not None:
            ordered &= self.start._valid()
        if self.model.structure.sides:
            ordered &= self.starts_between_walls() & ~self.walls_cross()[1].any()
        if isinstance(self.start, Points):
            return ordered & (self.start_outside() == 0)
        return ordered & self.model.defined(jnp.asarray(self.t0), jnp.asarray(self.x0))

    def ends_at_pole(self) -> Bool[Array, ""]:
        """Tell whether the model at x0 is finite just before the last time, but not at it."""
        last, x0 = jnp.asarray(self.ts)[-1], jnp.asarray(self.x0)
        return self.model.defined(last - 1e-4 * self.horizon, x0) & ~self.model.defined(last, x0)

    def first_levels(self) -> Float[Array, " walls"]:
        return self.model.levels(jnp.asarray(self.t0))

    def starts_between_walls(self) -> Bool[Array, ""]:
        """Tell whether the start is between the walls. Of a Gaussian only the mean must be."""
        i, signs = self._across_walls()
        x = self.start.values[:, i] if isinstance(self.start, Points) else self.x0[i, None]
        return jnp.all(signs[None] * (x[:, None] - self.first_levels()[None]) >= 0)

    def walls_cross(self) -> tuple[Float[Array, " times"], Bool[Array, " times"]]:
        """Return some times, and at which of them the walls are out of order.

        Two walls that absorb may come to meet.
        """
        structure, signs = self.model.structure, self._across_walls()[1]
        count = CELLS + 1 if "levels" in structure.timed else 1
        ts = self.horizon * np.linspace(0, 1, count, dtype=self.x0.dtype) + self.t0
        levels = jax.vmap(self.model.levels)(ts)
        wrong = ~jnp.isfinite(levels).all(axis=1)
        if len(signs) == 1:
            return ts, wrong
        slack = 8 * jnp.finfo(ts.dtype).eps * jnp.abs(levels).max() * (structure.absorbing == 2)
        gaps = levels[:, 1] - levels[:, 0]
        return ts, wrong | (gaps <= -slack).at[0].set(gaps[0] <= 0)

    def _across_walls(self) -> tuple[int, Float[np.ndarray, " walls"]]:
        """Return the component that the walls bound, and the way in from each."""
        sides = self.model.structure.sides
        return sides[0].component, np.array([side.sign for side in sides], self.x0.dtype)

    def start_outside(self) -> Float[Array, ""]:
        """Return the probability that a random start is outside the domain or the walls."""
        structure, beyond = self.model.structure, jnp.zeros((), self.x0.dtype)
        if structure.sides and isinstance(self.start, Normal):
            (i, signs), variance = self._across_walls(), self.start._variance()
            gaps = signs * (self.x0[i] - self.first_levels())
            tails = jax.lax.erfc(gaps * jax.lax.rsqrt(2 * variance[i])) / 2
            beyond = jax.lax.stop_gradient(jnp.where(variance[i] > 0, tails.sum(), 0))
        if self.start is None or structure.highest_degree < math.inf:
            return beyond
        x, masses = self.start._points(max(2**22 // (structure.size * structure.noises), 16))
        x = self.start.values if isinstance(self.start, Points) else self.x0[None] + x.T
        defined = jax.vmap(functools.partial(self.model.defined, jnp.asarray(self.t0)))
        inside = map_chunks(defined, jnp.asarray(x), 4096)
        return beyond + jnp.sum(masses, where=~inside)


def make_problem(
    sde: SDE, x0: ArrayLike | Start, ts: ArrayLike, args: Args, t0: ArrayLike
) -> InitialValueProblem:
    """Check the inputs as far as they are concrete, and trace the model."""
    if isinstance(x0, Start):
        given, shape, numbers = x0, x0._shape, [real_array("x0", a) for a in jax.tree.leaves(x0)]
    else:
        given = real_array("x0", x0)
        shape, numbers = given.shape, [given]
    ts, t0 = real_array("ts", ts), real_array("t0", t0)
    if len(shape) > 1 or 0 in shape:
        raise ValueError(
            f"x0 must be a number or a vector, but has shape {shape}. Flatten the state, or "
            "use solve_batch for many starts."
        )
    if ts.ndim > 1 or ts.size == 0 or t0.ndim > 0:
        raise ValueError(
            f"ts must be a time or a vector of times and t0 one time, but their shapes are "
            f"{ts.shape} and {t0.shape}."
        )
    ts = ts.reshape(-1)
    for a in numbers:
        if is_concrete(a) and not np.isfinite(np.asarray(a)).all():
            raise ValueError(f"x0 must be finite, but is {a}.")
    if is_concrete(ts, t0):
        _check_times(np.asarray(ts), np.asarray(t0))
    model = traced_model(sde, args, shape, [*numbers, ts, t0])
    endless = int(np.isposinf(np.asarray(ts)).sum()) if is_concrete(ts) else 0
    if endless:
        _check_long_run(model.structure)
    dtype = model.structure.dtype
    elapsed = cast(_elapsed(ts, t0, dtype), dtype)
    times_vary = not is_concrete(ts, t0) or may_move_jumps(model, model)
    (mean, start), t0, ts = flat_start(given, dtype), cast(t0, dtype), cast(ts, dtype)
    states = sde.states if len(sde.states or ()) == len(mean) > 1 else None
    return InitialValueProblem(
        model, mean, t0, ts, elapsed, times_vary, None, start, states, endless
    )


def flat_start(x0: AnyArray | Start, dtype: DTypeLike) -> tuple[AnyArray, Start | None]:
    """Return the start's mean as a vector, and the start itself if it is random."""
    return x0._flat(dtype) if isinstance(x0, Start) else (cast(x0.reshape(-1), dtype), None)


def may_move_jumps(model: TracedModel, parameters: PyTree) -> bool:
    """Tell whether the model can jump in time, and these parameters may be differentiated."""
    structure = model.structure
    return structure.reads_time and not is_concrete(parameters) and structure.switches.may_jump


def _elapsed(ts: AnyArray, t0: AnyArray, dtype: DTypeLike) -> AnyArray:
    """Return ts − t0. A concrete time keeps all its digits, also where the other is traced.

    It is split into a high part in the traced time's precision and the low part that is left, and
    the two are subtracted separately.
    """
    floats = [np.finfo(a.dtype).eps for a in (ts, t0) if a.dtype.kind == "f"]
    rounding = max(4 * np.finfo(float).eps, float(max(floats, default=0)) / 2)
    elapsed: Any
    if is_concrete(ts, t0):
        xp, elapsed = np, np.asarray(ts, float) - np.asarray(t0, float)
    else:
        coarse = jnp.result_type(*(a for a in (ts, t0) if not is_concrete(a)))
        high = [np.asarray(a).astype(coarse) if is_concrete(a) else a for a in (ts, t0)]
        low = [
            np.asarray(a, float) - b if is_concrete(a) else 0
            for a, b in zip((ts, t0), high, strict=True)
        ]
        # XLA would add the two constants first.
        gap = jax.lax.optimization_barrier(cast(high[0] - high[1], dtype))
        xp, elapsed = jnp, gap + np.asarray(low[0] - low[1], dtype)
    # An output that is t0 but for its rounding is t0.
    start = xp.abs(xp.asarray(t0, elapsed.dtype))
    same = (xp.abs(elapsed) < rounding * start) & (elapsed < 1e-3 * xp.abs(elapsed[-1]))
    return xp.where(same, 0 if xp is np else tangent_only(elapsed), elapsed)


def traced_model(
    sde: SDE,
    args: Args,
    state_shape: tuple[int, ...],
    others: list[AnyArray],
    more: More | None = None,
) -> TracedModel:
    """Trace the model in the precision that its arrays and the `others` ask for."""
    if not isinstance(sde, SDE):
        raise ValueError(f"sde must be a jaxchaos.SDE(drift, diffusion), but got {sde!r}.")
    args = jax.tree.map(_parameter, args)
    arrays = list(filter(is_array, jax.tree.leaves((args, sde))))
    if any(map(_holds_nan, arrays)):
        leaves = jax.tree.leaves_with_path(args)
        names = [f"args{jax.tree_util.keystr(path)}" for path, a in leaves if _holds_nan(a)]
        raise ValueError(f"{', '.join(names) or 'The SDE'} holds NaN. Give finite parameters.")
    dtype = _precision([*others, *arrays])

    def typed(leaf: PyTree) -> PyTree:
        weak = is_array(leaf) and getattr(leaf, "weak_type", False) and leaf.dtype.kind == "f"
        return cast(leaf, dtype) if weak else leaf

    model = trace(sde, jax.tree.map(typed, args), state_shape, dtype, more)
    if model.structure.reads_time and (opaque := model.structure.switches.opaque):
        raise ValueError(
            f"The model passes t through {opaque}, in which its jumps and pulses cannot be found. "
            "Tabulate that function of time and read it with jnp.interp, or write it with array "
            "operations or a loop of a fixed length."
        )
    return model


def _parameter(leaf: PyTree) -> PyTree:
    """Turn a Python number, a whole one too, into a float that is traced."""
    if isinstance(leaf, float | int):
        return leaf if isinstance(leaf, bool) else real_array("args", leaf)
    if getattr(leaf, "weak_type", False) and leaf.dtype.kind == "i":
        return leaf * 1.0
    return leaf


def _holds_nan(leaf: PyTree) -> bool:
    floating = getattr(getattr(leaf, "dtype", None), "kind", None) == "f"
    return floating and is_concrete(leaf) and bool(np.isnan(np.asarray(leaf)).any())


def _precision(arrays: list[AnyArray]) -> np.dtype:
    """Return JAX's default precision, or float32 where every float array is that or less."""
    sizes = [
        a.dtype.itemsize
        for a in arrays
        if not getattr(a, "weak_type", False) and jnp.issubdtype(a.dtype, jnp.floating)
    ]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(sizes, default=8) <= 4 else np.float64)


def _check_times(ts: Real[np.ndarray, " time"], t0: Real[np.ndarray, ""]) -> None:
    if not (ts > -np.inf).all() or not np.isfinite(t0):
        raise ValueError(
            f"The times must be finite, or end in inf for the long run, but t0 is {t0} and ts is "
            f"{ts}."
        )
    if (ts[1:] < ts[:-1]).any():
        i = int(np.argmax(ts[1:] < ts[:-1]))
        raise ValueError(
            f"ts must be increasing, but ts[{i + 1}] = {ts[i + 1]:g} follows {ts[i]:g}. Sort them."
        )
    if _elapsed(ts, t0, float)[0] < 0:
        raise ValueError(
            f"ts starts at {ts[0]:.15g}, before t0 = {t0:.15g}. Give times from t0 on, or lower t0."
        )


def _check_long_run(structure: Structure) -> None:
    if structure.reads_time:
        raise ValueError(
            "The model or a wall reads t, so there is no long-run law for ts = inf. Give a late "
            "finite time."
        )
    if structure.size > 1 and (structure.sides or not structure.gaussian):
        raise ValueError(
            "The long-run law, ts = inf, is known for a scalar state, and for a vector with an "
            "affine drift, additive noise and no walls. For this model give a late finite time."
        )
