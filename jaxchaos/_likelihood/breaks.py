"""Where a model jumps or has a pulse in t between two observations, by the solver's own scan."""

import jax
import numpy as np
from jax.core import eval_context
from jaxtyping import Float

from .._model.breaks import STOP_ULPS, find_breaks
from .._model.traced_model import TracedModel
from .._support.checks import concrete_tree, concrete_value
from .kalman import varies
from .series import Series

WINDOW = 16  # Intervals that are scanned together.
PULSE = 1 / 12  # Of a step. What is shorter may fall between the times that a whole step reads.

Times = Float[np.ndarray, " times"]


def breaks_of(model: TracedModel, series: Series) -> Float[np.ndarray, " breaks"]:
    """Rising places among the times: i + u is the share u of the way from time i to the next.

    There are none where the inputs cannot be read.
    """
    plain = concrete_tree((model, series.ts)) if varies(model.structure) else None
    if plain is None:
        return np.zeros(0)
    model, ts, found = *plain, [np.zeros(0)]
    for own in np.split(np.arange(len(ts)), np.flatnonzero(series.first)[1:]):
        for first in own[:-1:WINDOW]:
            window = np.asarray(ts[first : min(first + WINDOW, own[-1]) + 1], float)
            found.append(first + np.interp(_within(model, window), window, range(len(window))))
    return np.concatenate(found)


def _within(model: TracedModel, ts: Times) -> Float[np.ndarray, " breaks"]:
    """The times of those that are not at one of `ts`."""
    dtype, length = model.structure.dtype, ts[-1] - ts[0]
    with eval_context():
        found = find_breaks(model, np.asarray(ts[0], dtype), np.array([length], dtype))
    stops, jumps = jax.tree.map(np.asarray, found)
    stops = stops[stops < 1]
    times = ts[0] + length * stops.astype(float)
    if jumps is not None:  # A stop is rounded, and may lie on the wrong side of its jump.
        piece = np.minimum(np.searchsorted(jumps.ends, stops), len(jumps.first) - 1)
        times = np.where(jumps.ends[piece] == stops, jumps.first[piece], times)
    rounding = np.finfo(dtype).eps * (STOP_ULPS * length + 4 * np.abs(times))
    return np.unique(times[np.abs(times[:, None] - ts[None]).min(axis=1) > rounding])


def needs_filter(model: TracedModel, series: Series) -> bool:
    """For an exactly observed scalar, whose own steps cannot be cut where the model breaks.

    Refinement serves a single jump, but may miss a pulse. Kalman's filter is exact at both.
    """
    places = breaks_of(model, series)
    if model.structure.gaussian or not len(places):
        return len(places) > 0
    xs = concrete_value(series.xs)
    seen = np.arange(len(series.ts)) if xs is None else np.flatnonzero(~np.isnan(xs.ravel()))
    return bool((np.diff(np.interp(places, seen, range(len(seen)))) < PULSE).any())


def has_new_pulse(before: TracedModel, after: TracedModel, series: Series) -> bool:
    """Whether other parameters put a pulse where the first ones cut no interval."""
    old, new = (breaks_of(model, series) for model in (before, after))
    pulses, old = new[1:][np.diff(new) < PULSE], np.concatenate([[-np.inf], old, [np.inf]])
    i = np.searchsorted(old, pulses)
    return bool((np.minimum(pulses - old[i - 1], old[i] - pulses) > PULSE / 2).any())
