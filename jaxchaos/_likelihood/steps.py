"""A series as the likelihood sees it: steps from one observation to the next, checked."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import Float

from .._model.arrays import real_array
from .._support.checks import is_concrete
from .._support.types import AnyArray

Column = Float[AnyArray, "*step"]
# Names the observation at the start of a step, or at its end.
Label = Callable[[int, bool], str]
# The times or the values of one series, or a list of those of several.
SeriesLike: TypeAlias = npt.ArrayLike | Sequence[npt.ArrayLike]


class Steps(NamedTuple):
    """From x at the time t to y at the time t + dt."""

    t: Column
    dt: Column
    x: Column
    y: Column

    def take(self, which: np.ndarray) -> "Steps":
        return Steps(*(column[which] for column in self))


def checked_series(ts: Any, xs: Any, suffix: str = "") -> tuple[AnyArray, AnyArray]:
    """One series as two arrays, checked as far as they are concrete."""
    if np.ma.is_masked(xs):
        xs = xs.astype(float).filled(np.nan)
    ts, xs = real_array(f"ts{suffix} (dates as years, say)", ts), real_array(f"xs{suffix}", xs)
    if xs.ndim != 1:
        raise ValueError(
            f"xs{suffix} must be a vector, one number for each time, but has shape {xs.shape}. "
            "The likelihood is for scalar models: fit a vector model with fit_moments or fit, "
            "and give several series to fit_series as lists."
        )
    if ts.shape != xs.shape or len(xs) < 2:
        raise ValueError(
            f"ts{suffix} and xs{suffix} must be vectors of one length, at least 2, but their "
            f"shapes are {ts.shape} and {xs.shape}. Give the time of each value."
        )
    for name, values in ("ts", ts), ("xs", xs):
        if is_concrete(values) and not (finite := np.isfinite(np.asarray(values))).all():
            i = int(np.argmin(finite))
            raise ValueError(
                f"{name}{suffix}[{i}] is {values[i]}. Drop missing values together with their "
                "times: the steps need not be equal."
            )
    if is_concrete(ts) and not (rising := np.diff(np.asarray(ts, float)) > 0).all():
        i = int(np.argmin(rising))
        cure = " or count from the first, which float32 can tell apart" * (ts.dtype == np.float32)
        raise ValueError(
            f"ts{suffix} must be strictly increasing, but ts{suffix}[{i + 1}] = {ts[i + 1]:g} "
            f"follows {ts[i]:g}. Sort the series and drop repeated times{cure}."
        )
    return ts, xs


def steps_of(ts: AnyArray, xs: AnyArray) -> Steps:
    """The steps of one checked series. Concrete ones are taken in float64, on the host."""
    ts, xs = (np.asarray(a, float) if is_concrete(a) else a for a in (ts, xs))
    return Steps(ts[:-1], ts[1:] - ts[:-1], xs[:-1], xs[1:])


def joined_steps(ts: Any, xs: Any) -> tuple[Steps, Label]:
    """The steps of one concrete series or of lists of several, and how to name their ends."""
    if not is_concrete(ts, xs):
        raise ValueError("A fit cannot run under jit, vmap or grad. Use log_likelihood there.")
    several = _nested(xs)
    if not several:
        ts, xs = [ts], [xs]
    elif not _nested(ts):
        ts = [ts] * len(xs)
    if len(ts) != len(xs):
        raise ValueError(f"ts holds {len(ts)} series and xs {len(xs)}. Give the times of each.")
    suffixes = [f"[{i}]" * several for i in range(len(xs))]
    parts = [steps_of(*checked_series(*series)) for series in zip(ts, xs, suffixes, strict=True)]
    starts = np.cumsum([0, *(len(part.t) for part in parts)])

    def label(step: int, end: bool) -> str:
        series = np.searchsorted(starts, step, side="right") - 1
        return f"xs{suffixes[series]}[{step - starts[series] + end}]"

    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts), label


def _nested(values: object) -> bool:
    return isinstance(values, list | tuple) and len(values) > 0 and np.ndim(values[0]) > 0
