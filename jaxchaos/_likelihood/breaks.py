"""A model's jumps and pulses between two observations, and NaN for derivatives that miss one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Bool, Float, Int

from .._model.breaks import STOP_ULPS, find_breaks
from .._model.clock import Clock
from .._model.state_jumps import Search, nan_at_breaks, reaches_jump, searches
from .._model.traced_model import TracedModel
from .._restart.step import follows_jumps
from .._support.checks import concrete_tree, concrete_value
from .._support.compilation import compiled
from .._support.derivatives import Probe, nan_derivative, zero_valued
from .._support.numerics import safe_norm
from .._support.types import AnyArray
from .kalman import varies
from .series import Series
from .transition import diffusion, drift

WINDOW = 16  # Intervals that are scanned together.
PULSE = 1 / 12  # Of a step. What is shorter may fall between the times that a whole step reads.
REACH = 4.0  # In standard deviations of a step's noise and of the state.

Places = Float[np.ndarray, " breaks"]
Times = Float[AnyArray, " times"]
States = Float[AnyArray, "step d"]


def breaks_of(model: TracedModel, ts: AnyArray, starts: Bool[np.ndarray, " times"]) -> Places:
    """Rising places among the times: i + u is the share u of the way from time i to the next.

    `starts` marks the first time of each series. There are none where the inputs cannot be read.
    """
    plain = concrete_tree((model, ts)) if varies(model.structure) else None
    if plain is None:
        return np.zeros(0)
    model, ts, found = *plain, [np.zeros(0)]
    for own in np.split(np.arange(len(ts)), np.flatnonzero(starts)[1:]):
        for first in own[:-1:WINDOW]:
            window = np.asarray(ts[first : min(first + WINDOW, own[-1]) + 1], float)
            found.append(first + np.interp(_within(model, window), window, range(len(window))))
    return np.concatenate(found)


def _within(model: TracedModel, ts: Times) -> Float[np.ndarray, " breaks"]:
    """The times of those that are not at one of `ts`."""
    dtype, length = model.structure.dtype, ts[-1] - ts[0]
    with eval_context():
        found = find_breaks(model, np.asarray(ts[0], dtype), np.array([length], dtype))
    stops, jumps, _ = jax.tree.map(np.asarray, found)
    stops = stops[stops < 1]
    times = ts[0] + length * stops.astype(float)
    if jumps is not None:  # A stop is rounded, and may lie on the wrong side of its jump.
        piece = np.minimum(np.searchsorted(jumps.ends, stops), len(jumps.first) - 1)
        times = np.where(jumps.ends[piece] == stops, jumps.first[piece], times)
    rounding = np.finfo(dtype).eps * (STOP_ULPS * length + 4 * np.abs(times))
    return np.unique(times[np.abs(times[:, None] - ts[None]).min(axis=1) > rounding])


def broken_steps(model: TracedModel, series: Series, least: float) -> Int[np.ndarray, "step 2"]:
    """The two observations of each step of an exact scalar that needs the filter.

    Its even substeps may miss a pulse, and follow a jump only to first order. So a jump counts if
    its height is above `least`. Kalman's filter is exact at any break.
    """
    plain = concrete_tree((model, series.ts)) if varies(model.structure) else None
    if plain is None:
        return np.zeros((0, 2), int)
    (model, ts), xs = plain, concrete_value(series.xs)
    seen = np.arange(len(ts)) if xs is None else np.flatnonzero(~np.isnan(xs.ravel()))
    first = np.diff(np.cumsum(series.first)[seen], prepend=0) > 0
    places = breaks_of(model, ts[seen], first)  # A step passes over missing values.
    if len(places) and not model.structure.gaussian:
        gaps = np.diff(places, prepend=-np.inf, append=np.inf)
        tall = xs is None or _heights(model, ts[seen], xs[seen], places) > least
        places = places[tall | (np.minimum(gaps[:-1], gaps[1:]) < PULSE)]
    steps = np.unique(places.astype(int))
    if xs is None and len(steps):  # Any value may be missing, so the series is not parted.
        steps = np.flatnonzero(~first[1:])
    return np.stack([seen[steps], seen[steps + 1]], axis=1)


def _heights(model: TracedModel, ts: Times, xs: np.ndarray, places: Places) -> Places:
    """The jump of b dt in units of the step's noise, or that of log₂ σ² if it is larger."""
    steps, dtype = places.astype(int), model.structure.dtype
    reach = np.minimum(PULSE / 8, np.stack([places - steps, steps + 1 - places]) / 2)
    times = np.interp(places + reach * [[-1], [1]], range(len(ts)), ts).astype(dtype)
    with eval_context():
        b, square = np.asarray(_sides(model, times, xs.ravel()[steps].astype(dtype)), float)
    with np.errstate(divide="ignore", invalid="ignore"):
        moved = np.abs(b[1] - b[0]) * np.sqrt(np.diff(ts)[steps] / square.mean(axis=0))
        return np.maximum(moved, np.abs(np.log2(square[1] / square[0])))


@compiled
def _sides(model: TracedModel, times: Array, xs: Array) -> Float[Array, "2 2 breaks"]:
    """b and σ², before and after each break."""
    each = (jax.vmap(functools.partial(f, model)) for f in (drift, diffusion))
    b, sigma = (jax.vmap(f, (0, None))(times, xs) for f in each)
    return jnp.stack([b, sigma * sigma])


def has_new_pulse(before: TracedModel, after: TracedModel, series: Series) -> bool:
    """Whether other parameters put a pulse where the first ones cut no interval."""
    old, new = (breaks_of(model, series.ts, series.first) for model in (before, after))
    pulses, old = new[1:][np.diff(new) < PULSE], np.concatenate([[-np.inf], old, [np.inf]])
    i = np.searchsorted(old, pulses)
    return bool((np.minimum(pulses - old[i - 1], old[i] - pulses) > PULSE / 2).any())


def moving_jumps(model: TracedModel, ts: Times) -> Float[Array, ""] | float:
    """0, with NaN derivatives in what moves a jump in t between the ends of these times."""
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
    """0, with NaN derivatives if the steps reach a break in x that the short step misses."""
    if not searches(model, follows_jumps(model)):
        return 0.0
    return zero_valued(_crossings, jnp.asarray(t), model, *map(jnp.asarray, (t, dt, x, spread)))


def _crossings(probe: Probe, model: TracedModel, t: Array, *rest: Array) -> Float[Array, " step"]:
    inputs, wanted = (model, t, *rest), searches(model, follows_jumps(model))
    return nan_at_breaks(wanted, _region(*jax.lax.stop_gradient(inputs)), inputs, probe, t)


def reaches_jumps(
    model: TracedModel, t: Times, dt: Times, x: States, spread: States, followed: bool = False
) -> Bool[Array, ""] | bool:
    """Whether steps from about `x`, give or take `spread`, reach a jump that is not `followed`."""
    wanted = tuple(search for search in searches(model, followed) if search.order == 1)
    return _reaches(wanted, model, t, dt, x, spread) if wanted else False


@functools.partial(jax.jit, static_argnums=0)
def _reaches(wanted: tuple[Search, ...], model: TracedModel, *steps: Array) -> Bool[Array, ""]:
    _, *box = _region(model, *steps)
    return jnp.stack([reaches_jump(model, search, *box) for search in wanted]).any()


def _region(model: TracedModel, t: Array, dt: Array, x: Array, spread: Array) -> tuple:
    noise = safe_norm(jax.vmap(model.diffusion)(t, x), 2) * jnp.sqrt(dt)[:, None]
    return model, t, x, REACH * (noise + spread)
