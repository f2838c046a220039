"""A model's jumps and pulses between two observations, and NaN for derivatives that miss one."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Bool, Float, Int

from .._model.breaks import STOP_ULPS, find_breaks
from .._model.clock import Clock
from .._model.state_jumps import Region, nan_at_breaks, reaches_jump, searches
from .._model.traced_model import TracedModel
from .._steps.step import follows_jumps
from .._support.checks import concrete_tree
from .._support.chunks import chunk_rows, when
from .._support.compilation import compiled
from .._support.derivatives import Probe, nan_derivative, zero_valued
from .._support.numerics import cast, power_above, safe_divide, safe_norm
from .._support.types import AnyArray
from .gaussian import varies
from .series import Intervals, Series, Steps

# So many steps are scanned together. More make fewer scans, each of which sees less detail. A first
# scan of 16 such windows spares those that are smooth.
WINDOW = 16
MOST_STOPS = 64  # The room for breaks in one step of traced code, which cannot count them.
# Two breaks within this share of a step count as a pulse, which may fall between the times that a
# short step reads. A larger share makes more fits warn of a new one.
PULSE = 1 / 12

Times = Float[AnyArray, " times"]
States = Float[AnyArray, "step d"]
Stepwise = TypeVar("Stepwise", Steps, Intervals)


def with_stops(model: TracedModel, steps: Stepwise) -> Stepwise:
    """Return the steps with the model's jumps, kinks and narrow pulses in time as their `stops`."""
    if not varies(model.structure) or not len(steps.t):
        return steps
    t, dt = (cast(a, model.structure.dtype) for a in (steps.t, steps.dt))
    if (plain := concrete_tree((model, t, dt))) is None:
        return steps._replace(stops=_stops(MOST_STOPS, *jax.lax.stop_gradient((model, t, dt)))[0])
    model, t, dt = plain
    order = np.argsort(t, kind="stable")  # Series may overlap in time.
    with eval_context():
        stops, most = _stops(MOST_STOPS, model, t[order], dt[order])
        room = power_above(max(int(most), 1))
        stops = stops if room <= MOST_STOPS else _stops(room, model, t[order], dt[order])[0]
    stops = np.asarray(stops)[np.argsort(order), :room]
    return steps._replace(stops=None if (stops == 1).all() else stops)


@functools.partial(compiled, static=(0,))
def _stops(room: int, model: TracedModel, t: Times, dt: Times) -> tuple[Array, Int[Array, ""]]:
    """Return the `Stops` of each step, and the most that any step has."""

    def scanned(rows: Array) -> tuple[Array, Array, Array]:
        """Return the breaks' rising times, their rounding, and whether a pulse is unplaced."""
        start = t[rows].min()
        length = (t[rows] + dt[rows]).max() - start
        stops, jumps, unplaced = find_breaks(model, start, length[None])
        times = start + length * stops
        if jumps is not None:  # A stop is rounded, and may lie on the wrong side of its jump.
            piece = jnp.searchsorted(jumps.ends, stops).clip(max=len(jumps.first) - 1)
            times = jnp.where(jumps.ends[piece] == stops, jumps.first[piece], times)
        rounding = STOP_ULPS * length + 4 * (jnp.abs(start) + length)
        return (
            jnp.where(stops < 1, times, jnp.inf),
            jnp.finfo(t.dtype).eps * rounding,
            unplaced.any(),
        )

    def window(rows: Array) -> tuple[Array, Array]:
        times, close, lost = scanned(rows)
        first, last = (
            jnp.searchsorted(times, a) for a in (t[rows] + close, (t + dt)[rows] - close)
        )
        places = first[:, None] + np.arange(room)[None]
        shares = safe_divide(times[places] - t[rows, None], dt[rows, None])
        shares, counts = jnp.where(places < last[:, None], shares, 1), last - first
        return jnp.where((lost | (counts > room))[:, None], jnp.nan, shares), counts.max()

    def block(rows: Array) -> tuple[Array, Array]:
        none = jnp.ones((*rows.shape, room), t.dtype), jnp.zeros(len(rows), jnp.int32)
        times, _, lost = scanned(rows.ravel())
        return when((times[0] < jnp.inf) | lost, lambda _: jax.lax.map(window, rows), none)

    if len(t) <= WINDOW**2:
        stops, counts = jax.lax.map(window, chunk_rows(len(t), WINDOW))
    else:
        stops, counts = jax.lax.map(
            block, chunk_rows(len(t), WINDOW**2).reshape(-1, WINDOW, WINDOW)
        )
    return stops.reshape(-1, room)[: len(t)], counts.max()


def has_new_pulse(before: TracedModel, after: TracedModel, series: Series) -> bool:
    """Tell whether the later parameters put a pulse where the first ones cut no interval."""

    def places(model: TracedModel) -> np.ndarray:
        stops = with_stops(model, series.intervals()[0]).stops
        stops = np.ones((1, 1)) if stops is None else np.asarray(stops)
        return (np.arange(len(stops))[:, None] + stops)[stops < 1]

    old, new = places(before), places(after)
    pulses, old = new[1:][np.diff(new) < PULSE], np.concatenate([[-np.inf], old, [np.inf]])
    i = np.searchsorted(old, pulses)
    return bool((np.minimum(pulses - old[i - 1], old[i] - pulses) > PULSE / 2).any())


def moving_jumps(model: TracedModel, ts: Times) -> Float[Array, ""] | float:
    """Return 0, with NaN derivatives in whatever moves a jump in t within these times."""
    if not varies(model.structure) or not model.structure.switches.may_jump:
        return 0.0
    start, end = jax.lax.stop_gradient((jnp.asarray(ts[0]), jnp.asarray(ts[-1])))
    return zero_valued(_moves, start, model, start, end - start)


def _moves(_: Probe, model: TracedModel, start: Array, length: Array) -> Float[Array, ""]:
    breaks = find_breaks(model, start, length[None])
    clock = Clock(start, length, breaks).following(model, smooth=False)
    assert clock.jumps is not None and clock.moves is not None
    return nan_derivative(clock.moves[1:], clock.jumps.ends[1:] < 1).sum()


def crossed_jumps(
    model: TracedModel, t: Times, dt: Times, x: States, spread: States
) -> Float[Array, " step"] | float:
    """Return 0, with NaN derivatives if the steps reach a break in x that a short step misses."""
    if not searches(model, follows_jumps(model)):
        return 0.0
    return zero_valued(_crossings, jnp.asarray(t), model, *map(jnp.asarray, (t, dt, x, spread)))


def _crossings(probe: Probe, model: TracedModel, t: Array, *rest: Array) -> Float[Array, " step"]:
    region = _region(*jax.lax.stop_gradient((model, t, *rest)))
    return nan_at_breaks(region, follows_jumps(model), (model, t, *rest), probe, t)


@functools.partial(jax.jit, static_argnums=0)
def reaches_jumps(followed: bool, model: TracedModel, *steps: AnyArray) -> Bool[Array, ""]:
    """Tell whether steps, given as for `crossed_jumps`, reach a jump that is not `followed`."""
    return reaches_jump(_region(model, *map(jnp.asarray, steps)), followed)


def _region(model: TracedModel, t: Array, dt: Array, x: Array, spread: Array) -> Region:
    """Return the states that the steps may visit: each x, give or take its noise and `spread`."""
    noise = safe_norm(jax.vmap(model.diffusion)(t, x), 2) * jnp.sqrt(dt)[:, None]
    return Region(model, t, x, noise + spread)
